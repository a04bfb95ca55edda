"""The six classical estimators of the between-study variance."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array, Data, shared
from simstudy.core.decorators import heterogeneity
from simstudy.kernels.likelihood import maximise_likelihood
from simstudy.methods.fitting import fixed_effect_fit, ordinary_fit, tau2_at, weighted_fit
from simstudy.methods.projection import residual_shares


@heterogeneity("he", batched=True)
def hedges(data: Data) -> Array:
    """Hedges' moment estimator from the unweighted residuals (Möbius 2014, eq. 4.4)."""
    fit = ordinary_fit(data)
    trace = (data.v * (1 - fit.leverage)).sum(axis=-1)
    return np.maximum(0, (fit.q - trace) / data.residual_df)


@heterogeneity("dl", batched=True)
def dersimonian_laird(data: Data) -> Array:
    """DerSimonian and Laird's moment estimator (Möbius 2014, eq. 4.9)."""
    fit = fixed_effect_fit(data)
    trace = (fit.weights * residual_shares(data, fit)).sum(axis=-1)
    return np.maximum(0, (fit.q - data.residual_df) / trace)


@heterogeneity("sj", batched=True)
def sidik_jonkman(data: Data) -> Array:
    """Sidik and Jonkman's estimator, from var(y) with divisor k (Möbius 2014, eq. 4.14)."""
    start = data.y.var(axis=-1)
    return start * weighted_fit(data, start).q / data.residual_df


@heterogeneity("mp", batched=True)
def mandel_paule(data: Data) -> Array:
    """Mandel and Paule's estimator, the root of q = k - p (Möbius 2014, eq. 4.11)."""
    return tau2_at(data, data.residual_df)[:, 0]


@heterogeneity("ml", batched=True)
def maximum_likelihood(data: Data) -> Array:
    """The global maximum of the likelihood over tau2 >= 0 (Möbius 2014, §4.4)."""
    return shared(data, "ml", lambda: maximise_likelihood(data.y, data.v, data.x, restricted=False))


@heterogeneity("reml", batched=True)
def restricted_maximum_likelihood(data: Data) -> Array:
    """The global maximum of the restricted likelihood over tau2 >= 0 (Möbius 2014, §4.4)."""
    return shared(
        data, "reml", lambda: maximise_likelihood(data.y, data.v, data.x, restricted=True)
    )
