"""Intervals for `zeta2`, the precision-weighted spread of fixed, unequal effects."""

from __future__ import annotations

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data
from simstudy.core.decorators import method
from simstudy.core.estimate import Estimate, Estimates
from simstudy.kernels.noncentrality import noncentrality
from simstudy.methods.fitting import fixed_effect_fit
from simstudy.methods.fixed_effects.common import ESTIMATED_VARIANCES, bootstrapped, tails

_NEEDS = ("truth=zeta2", "intercept-only")
_NEEDS_DF = (*_NEEDS, *ESTIMATED_VARIANCES)


def _unbiased(data: Data) -> Array:
    """Eq. 2.6, which may be negative."""
    fit = fixed_effect_fit(data)
    return (fit.q - data.residual_df) * fit.cov[:, 0, 0]


def _truncated(
    data: Data, bounds: Array, se: Array | None = None, empty: Array | None = None
) -> Estimates:
    """Eq. 2.7, with bounds in the order of `tails` that are likewise kept at zero or more."""
    lower, upper = np.split(np.maximum(0, bounds), 2, axis=-1)
    value = np.maximum(0, _unbiased(data))
    return {"zeta2": Estimate(value=value, se=se, lower=lower, upper=upper, empty=empty)}


def _normal(data: Data, levels: Array, se: Array) -> Estimates:
    bounds = _unbiased(data)[:, None] + se[:, None] * special.ndtri(tails(levels))
    return _truncated(data, bounds, se)


@method("zeta-normal", batched=True, needs=_NEEDS)
def normal(data: Data, levels: Array) -> Estimates:
    """Normal interval around the moment estimate (Domínguez Islas 2015, eqs. 2.6, 2.7 and 2.9).

    With W = sum(1 / v), the interval is centred at (q - (k - 1)) / W. Putting the estimates for
    the effects in eq. 2.9 gives the variance (4 q + 2 (k - 1)) / W². The estimate and the bounds
    are then truncated at zero.
    """
    fit = fixed_effect_fit(data)
    return _normal(data, levels, np.sqrt(4 * fit.q + 2 * data.residual_df) * fit.cov[:, 0, 0])


@method("zeta-ncx2", batched=True, needs=_NEEDS, version=2)
def noncentral(data: Data, levels: Array) -> Estimates:
    """Inverts the non-central chi-squared law of q (Domínguez Islas 2015, eq. 2.10).

    It is exact if the variances are known. The set is empty where q lies below the lower
    quantile of the central chi-squared distribution.
    """
    fit, df = fixed_effect_fit(data), data.residual_df
    roots = [noncentrality(fit.q, df, probability) for probability in 1 - tails(levels)]
    bounds = np.column_stack(roots) * fit.cov[:, 0]
    return _truncated(data, bounds, empty=fit.q[:, None] < special.chdtri(df, (1 + levels) / 2))


@method("zeta-boot-normal", batched=True, needs=_NEEDS_DF, version=2)
def bootstrap_normal(data: Data, levels: Array, draws: int) -> Estimates:
    """Normal interval with the bootstrap's standard error (Domínguez Islas 2015, eq. 2.28).

    It is centred and truncated as `zeta-normal` is, and has the samples of `pwa-boot-normal`.
    """
    return _normal(data, levels, bootstrapped(data, levels, draws).zeta2.sd)


@method("zeta-boot-percentile", batched=True, needs=_NEEDS_DF, version=2)
def bootstrap_percentile(data: Data, levels: Array, draws: int) -> Estimates:
    """Percentiles of the bootstrapped moment estimate (Domínguez Islas 2015, eq. 2.28).

    The estimate and the bounds are truncated at zero.
    """
    return _truncated(data, bootstrapped(data, levels, draws).zeta2.quantiles)
