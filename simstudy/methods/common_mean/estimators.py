"""Estimators of a mean that all trials share, when their variances are estimated.

Knapp (2008, chapter 2) has one sample of size n in each trial. Here his S² / n is `v` and his
n - 1 is `df`, so the formulas hold for any normal estimate with an independent, scaled
chi-squared estimate of its variance. With Satterthwaite's degrees of freedom they are approximate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simstudy.core.data import Array, Data, shared
from simstudy.core.decorators import method
from simstudy.core.outcome import Estimate, Estimates
from simstudy.kernels.sublevel import Penalty, PenaltySum
from simstudy.methods.fitting import fixed_effect_fit

NEEDS = ("intercept-only", "df")


@dataclass(frozen=True)
class Trials:
    """A batch (n, k), shifted and scaled so that its most precise trial has y = 0 and se = 1."""

    y: Array
    se: Array
    df: Array
    origin: Array
    unit: Array

    def restore(self, mu: Array) -> Array:
        """Means (n, m) on the scale of the data."""
        return self.origin + self.unit * mu


def standardised(data: Data) -> Trials:
    """The trials in units in which absolute tolerances are relative ones."""

    def compute() -> Trials:
        assert data.df is not None
        se, best = np.sqrt(data.v), data.v.argmin(axis=-1, keepdims=True)
        origin, unit = np.take_along_axis(data.y, best, -1), np.take_along_axis(se, best, -1)
        return Trials((data.y - origin) / unit, se / unit, np.array(data.df), origin, unit)

    return shared(data, "standardised trials", compute)


def deviance_slope(df: Array, t: Array) -> Array:
    """The derivative of -2 log of Student's density. It peaks at t = sqrt(df)."""
    return 2 * (df + 1) * t / (df + t * t)


def deviance_peak(df: Array, near: Array, far: Array) -> Array:
    """The most that `deviance_slope` rises to between near and far; 0 if it only falls."""
    top = np.sqrt(df)
    return np.where(near < top, deviance_slope(df, np.minimum(far, top)), 0.0)


_DEVIANCE = Penalty(
    value=lambda df, t: (df + 1) * np.log1p(t * t / df),
    slope=lambda df, t, _: deviance_slope(df, t),
    peak=lambda df, near, far, _: deviance_peak(df, near, far),
)


@method("common-ml", batched=True, needs=NEEDS)
def common_maximum_likelihood(data: Data) -> Estimates:
    """The maximum likelihood estimator of a common mean (Knapp 2008, eq. 2.6).

    It minimises the sum of (df + 1) log(df v + (y - mu)²), which can have a local minimum near
    each trial. The global one is found by branch and bound, not by iterating eq. 2.5 and 2.6.
    """
    trials = standardised(data)
    mu = PenaltySum(_DEVIANCE, trials.y, trials.se, trials.df).minimum()
    return {"beta0": Estimate(value=trials.restore(mu[:, None])[:, 0])}


def _graybill_deal(data: Data, levels: Array, divisor: Array) -> Estimates:
    fit = fixed_effect_fit(data)
    total = fit.weights.sum(axis=-1)
    shares = fit.weights / total[:, None]
    variance = (1 + 4 * (shares * (1 - shares) / divisor).sum(axis=-1)) / total
    df = 1 / (shares**2 / data.df).sum(axis=-1)
    return {"beta0": Estimate.symmetric(fit.beta[:, 0], np.sqrt(variance), levels, df=df)}


@method("gd-sinha", batched=True, needs=NEEDS, equivariant=True)
def graybill_deal_sinha(data: Data, levels: Array) -> Estimates:
    """The common mean weighted by 1 / v, with Sinha's variance (Knapp 2008, eq. 2.16).

    This is the Graybill-Deal mean. Its t interval allows for the weights being estimates.
    """
    assert data.df is not None
    return _graybill_deal(data, levels, data.df + 2)


@method("gd-meier", batched=True, needs=NEEDS, equivariant=True)
def graybill_deal_meier(data: Data, levels: Array) -> Estimates:
    """The common mean weighted by 1 / v, with Meier's variance (Knapp 2008, eq. 2.17).

    It differs from `gd-sinha` in the correction for estimated weights.
    """
    assert data.df is not None
    return _graybill_deal(data, levels, data.df)
