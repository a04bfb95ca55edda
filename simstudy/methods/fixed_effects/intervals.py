"""Intervals for the precision-weighted average and spread of the effects, `beta_f` and `zeta2`."""

from __future__ import annotations

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data
from simstudy.core.decorators import method
from simstudy.core.outcome import Estimate, Estimates
from simstudy.kernels.distributions import noncentrality
from simstudy.methods.fitting import fixed_effect_fit
from simstudy.methods.fixed_effects.common import (
    ESTIMATED_VARIANCES,
    NORMAL_KURTOSIS,
    bootstrapped,
    precision_noise,
    tails,
)

_AVERAGE = ("truth=beta_f", "intercept-only")
_AVERAGE_WITH_DF = (*_AVERAGE, *ESTIMATED_VARIANCES)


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


@method("pwa", batched=True, needs=_AVERAGE)
def average_naive(data: Data, levels: Array) -> Estimates:
    """The precision-weighted average, with v taken as known (Domínguez Islas 2015, eq. 2.11).

    Its interval is the normal one.
    """
    return {"beta_f": Estimate.symmetric(_average(data), fixed_effect_fit(data).se[:, 0], levels)}


@method("pwa-lssa", batched=True, needs=_AVERAGE_WITH_DF, version=2)
def large_sample(data: Data, levels: Array, kurtosis: float = NORMAL_KURTOSIS) -> Estimates:
    """As `pwa`, but widened because the weights are estimated (Domínguez Islas 2015, eq. 2.17).

    With w = 1 / v and W = sum(w), the variance is 1 / W times
    1 + (kurtosis - 1) sum(w² (y - average)² / n) / W. For a pooled variance, n is the trial's size
    (eq. A.12), and for matched pairs their number (§A.3.3). Where each arm has its own variance,
    1 / n is the sum over the arms of their squared share of v, divided by their size (eq. A.18).

    `kurtosis` is that of one response. It is 3 for normal responses, not 2 as printed in §2.4.
    """
    return {"beta_f": Estimate.symmetric(_average(data), _lssa_se(data, kurtosis), levels)}


@method("pwa-quasi-f", batched=True, needs=_AVERAGE_WITH_DF, version=2)
def quasi_f(data: Data, levels: Array, kurtosis: float = NORMAL_KURTOSIS) -> Estimates:
    """As `pwa-lssa`, with t from a quasi-F statistic (Domínguez Islas 2015, eqs. 2.20 and 2.22).

    The non-centrality of q is estimated by max(0, q - (k - 1)). `kurtosis` is as in `pwa-lssa`.
    """
    q, df = fixed_effect_fit(data).q, data.residual_df
    centrality = np.maximum(0, q - df)
    nu = df + centrality * (centrality / (df + 2 * centrality))
    se = _lssa_se(data, kurtosis) * np.sqrt(q / (df + centrality))  # alpha nu = df + centrality
    return {"beta_f": Estimate.symmetric(_average(data), se, levels, df=nu)}


@method("pwa-boot-normal", batched=True, needs=_AVERAGE_WITH_DF, version=2)
def average_bootstrap_normal(data: Data, levels: Array, draws: int) -> Estimates:
    """As `pwa`, but with a bootstrap's standard error (Domínguez Islas 2015, eq. 2.25).

    A bootstrap sample draws each estimate from N(y, v), and each variance as v times a
    chi-squared over its degrees of freedom. Where each arm has its own variance, the two are drawn
    apart and added.
    """
    se = bootstrapped(data, levels, draws).shift.sd
    return {"beta_f": Estimate.symmetric(_average(data), se, levels)}


@method("pwa-boot-percentile", batched=True, needs=_AVERAGE_WITH_DF, version=2)
def average_bootstrap_percentile(data: Data, levels: Array, draws: int) -> Estimates:
    """Percentiles of the bootstrapped weighted average (Domínguez Islas 2015, §2.3.3, item 2)."""
    average, shift = _average(data), bootstrapped(data, levels, draws).shift
    lower, upper = np.split(average[:, None] + shift.quantiles, 2, axis=-1)
    return {"beta_f": Estimate(value=average, lower=lower, upper=upper)}


@method("pwa-boot-t", batched=True, needs=_AVERAGE_WITH_DF, version=2)
def average_bootstrap_t(data: Data, levels: Array, draws: int) -> Estimates:
    """Bootstrap-t interval with the standard error of `pwa` (Domínguez Islas 2015, eq. 2.26).

    The statistic is centred at the observed average, which the printed formula leaves out.
    """
    t = bootstrapped(data, levels, draws).t
    return _studentised(data, fixed_effect_fit(data).se[:, 0], t.quantiles)


@method("pwa-boot-t-lssa", batched=True, needs=_AVERAGE_WITH_DF, version=2)
def average_bootstrap_t_large_sample(
    data: Data, levels: Array, draws: int, kurtosis: float = NORMAL_KURTOSIS
) -> Estimates:
    """Bootstrap-t interval with the standard error of `pwa-lssa` (Domínguez Islas 2015, eq. 2.27).

    The statistic is centred at the observed average, which the printed formula leaves out.
    `kurtosis` enters the standard errors only: the samples are those of normal responses.
    """
    t = bootstrapped(data, levels, draws, kurtosis).t_lssa
    return _studentised(data, _lssa_se(data, kurtosis), t.quantiles)


_SPREAD = ("truth=zeta2", "intercept-only")
_SPREAD_WITH_DF = (*_SPREAD, *ESTIMATED_VARIANCES)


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


@method("zeta-normal", batched=True, needs=_SPREAD)
def spread_normal(data: Data, levels: Array) -> Estimates:
    """The fixed effects' spread, by moments (Domínguez Islas 2015, eqs. 2.6, 2.7 and 2.9).

    With W = sum(1 / v), the interval is centred at (q - (k - 1)) / W. Putting the estimates for
    the effects in eq. 2.9 gives the variance (4 q + 2 (k - 1)) / W². The estimate and the bounds
    are then truncated at zero.
    """
    fit = fixed_effect_fit(data)
    return _normal(data, levels, np.sqrt(4 * fit.q + 2 * data.residual_df) * fit.cov[:, 0, 0])


@method("zeta-ncx2", batched=True, needs=_SPREAD, version=2)
def spread_noncentral(data: Data, levels: Array) -> Estimates:
    """The `zeta2` at which q passes as non-central chi-squared (Domínguez Islas 2015, eq. 2.10).

    It is exact if the variances are known. The set is empty where q lies below the lower
    quantile of the central chi-squared distribution.
    """
    fit, df = fixed_effect_fit(data), data.residual_df
    roots = [noncentrality(fit.q, df, probability) for probability in 1 - tails(levels)]
    bounds = np.column_stack(roots) * fit.cov[:, 0]
    return _truncated(data, bounds, empty=fit.q[:, None] < special.chdtri(df, (1 + levels) / 2))


@method("zeta-boot-normal", batched=True, needs=_SPREAD_WITH_DF, version=2)
def spread_bootstrap_normal(data: Data, levels: Array, draws: int) -> Estimates:
    """As `zeta-normal`, but with a bootstrap's standard error (Domínguez Islas 2015, eq. 2.28).

    It is centred and truncated as `zeta-normal` is, and has the samples of `pwa-boot-normal`.
    """
    return _normal(data, levels, bootstrapped(data, levels, draws).zeta2.sd)


@method("zeta-boot-percentile", batched=True, needs=_SPREAD_WITH_DF, version=2)
def spread_bootstrap_percentile(data: Data, levels: Array, draws: int) -> Estimates:
    """Percentiles of the bootstrapped estimate of `zeta2` (Domínguez Islas 2015, eq. 2.28).

    The estimate and the bounds are truncated at zero.
    """
    return _truncated(data, bootstrapped(data, levels, draws).zeta2.quantiles)
