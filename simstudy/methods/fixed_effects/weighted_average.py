"""Intervals for `beta_f`, the precision-weighted average of fixed, unequal effects."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array, Data
from simstudy.core.decorators import method
from simstudy.core.estimate import Estimate, Estimates
from simstudy.methods.fitting import fixed_effect_fit
from simstudy.methods.fixed_effects.common import (
    ESTIMATED_VARIANCES,
    NORMAL_KURTOSIS,
    bootstrapped,
    precision_noise,
)

_NEEDS = ("truth=beta_f", "intercept-only")
_NEEDS_DF = (*_NEEDS, *ESTIMATED_VARIANCES)


def _average(data: Data) -> Array:
    return fixed_effect_fit(data).beta[:, 0]


def _lssa_se(data: Data, kurtosis: float) -> Array:
    fit = fixed_effect_fit(data)
    variance = fit.cov[:, 0, 0]
    excess = (precision_noise(data, kurtosis) * (fit.weights * fit.residuals) ** 2).sum(axis=-1)
    return np.sqrt(variance * (1 + variance * excess))


def _studentised(data: Data, se: Array, quantiles: Array) -> Estimates:
    average = _average(data)
    upper, lower = np.split(average[:, None] - se[:, None] * quantiles, 2, axis=-1)
    return {"beta_f": Estimate(value=average, se=se, lower=lower, upper=upper)}


@method("pwa", batched=True, needs=_NEEDS)
def naive(data: Data, levels: Array) -> Estimates:
    """Normal interval that takes the variances as known (Domínguez Islas 2015, eq. 2.11)."""
    return {"beta_f": Estimate.symmetric(_average(data), fixed_effect_fit(data).se[:, 0], levels)}


@method("pwa-lssa", batched=True, needs=_NEEDS_DF, version=2)
def large_sample(data: Data, levels: Array, kurtosis: float = NORMAL_KURTOSIS) -> Estimates:
    """Normal interval that allows for estimated weights (Domínguez Islas 2015, eq. 2.17).

    With w = 1 / v and W = sum(w), the variance is 1 / W times
    1 + (kurtosis - 1) sum(w² (y - average)² / n) / W. For a pooled variance, n is the trial's size
    (eq. A.12), and for matched pairs their number (§A.3.3). Where each arm has its own variance,
    1 / n is the sum over the arms of their squared share of v, divided by their size (eq. A.18).

    `kurtosis` is that of one response. It is 3 for normal responses, not 2 as printed in §2.4.
    """
    return {"beta_f": Estimate.symmetric(_average(data), _lssa_se(data, kurtosis), levels)}


@method("pwa-quasi-f", batched=True, needs=_NEEDS_DF, version=2)
def quasi_f(data: Data, levels: Array, kurtosis: float = NORMAL_KURTOSIS) -> Estimates:
    """The t interval from the quasi-F statistic (Domínguez Islas 2015, eqs. 2.20 and 2.22).

    The non-centrality of q is estimated by max(0, q - (k - 1)). `kurtosis` is as in `pwa-lssa`.
    """
    q, df = fixed_effect_fit(data).q, data.residual_df
    centrality = np.maximum(0, q - df)
    nu = df + centrality * (centrality / (df + 2 * centrality))
    se = _lssa_se(data, kurtosis) * np.sqrt(q / (df + centrality))  # alpha nu = df + centrality
    return {"beta_f": Estimate.symmetric(_average(data), se, levels, df=nu)}


@method("pwa-boot-normal", batched=True, needs=_NEEDS_DF, version=2)
def bootstrap_normal(data: Data, levels: Array, draws: int) -> Estimates:
    """Normal interval with the bootstrap's standard error (Domínguez Islas 2015, eq. 2.25).

    A bootstrap sample draws each estimate from N(y, v), and each variance as v times a
    chi-squared over its degrees of freedom. Where each arm has its own variance, the two are drawn
    apart and added.
    """
    se = bootstrapped(data, levels, draws).shift.sd
    return {"beta_f": Estimate.symmetric(_average(data), se, levels)}


@method("pwa-boot-percentile", batched=True, needs=_NEEDS_DF, version=2)
def bootstrap_percentile(data: Data, levels: Array, draws: int) -> Estimates:
    """Percentiles of the bootstrapped weighted average (Domínguez Islas 2015, §2.3.3, item 2)."""
    average, shift = _average(data), bootstrapped(data, levels, draws).shift
    lower, upper = np.split(average[:, None] + shift.quantiles, 2, axis=-1)
    return {"beta_f": Estimate(value=average, lower=lower, upper=upper)}


@method("pwa-boot-t", batched=True, needs=_NEEDS_DF, version=2)
def bootstrap_t(data: Data, levels: Array, draws: int) -> Estimates:
    """Bootstrap-t interval with the standard error of `pwa` (Domínguez Islas 2015, eq. 2.26).

    The statistic is centred at the observed average, which the printed formula leaves out.
    """
    t = bootstrapped(data, levels, draws).t
    return _studentised(data, fixed_effect_fit(data).se[:, 0], t.quantiles)


@method("pwa-boot-t-lssa", batched=True, needs=_NEEDS_DF, version=2)
def bootstrap_t_large_sample(
    data: Data, levels: Array, draws: int, kurtosis: float = NORMAL_KURTOSIS
) -> Estimates:
    """Bootstrap-t interval with the standard error of `pwa-lssa` (Domínguez Islas 2015, eq. 2.27).

    The statistic is centred at the observed average, which the printed formula leaves out.
    `kurtosis` enters the standard errors only: the samples are those of normal responses.
    """
    t = bootstrapped(data, levels, draws, kurtosis).t_lssa
    return _studentised(data, _lssa_se(data, kurtosis), t.quantiles)
