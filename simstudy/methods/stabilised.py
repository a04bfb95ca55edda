"""Standardised differences, combined on the scale that stabilises their variance."""

from __future__ import annotations

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data, Fit, shared
from simstudy.core.decorators import method
from simstudy.core.outcome import Estimate, Estimates
from simstudy.methods.fitting import weighted_fit
from simstudy.methods.tau2.estimators import dersimonian_laird

NEEDS = ("measure=smd", "arms", "intercept-only")
_SINH_LIMIT = 700.0  # just short of overflow
_MAX_STEPS = 100


@method("stabilised-wald", batched=True, needs=NEEDS)
def stabilised_wald(data: Data, levels: Array) -> Estimates:
    """`dl+wald` on a scale where the variances do not depend on the effect (Knapp 2008, §4.2, CI3).

    A trial of size n gives h(y) = √2 arcsinh(y / a) with variance 1 / n, where
    a² = 4 + 2 size_t / size_c + 2 size_c / size_t. The estimate and bounds are transformed back.

    Knapp takes all trials to have one ratio of arm sizes, and so one h. Where the ratios differ,
    we invert the weighted mean of the trials' functions h, which is what their mean estimates.
    """
    fit = _stabilised_fit(data)
    return _transformed_back(data, fit, fit.se[:, 0], np.inf, levels)


@method("stabilised-kh", batched=True, needs=NEEDS)
def stabilised_knapp_hartung(data: Data, levels: Array) -> Estimates:
    """`dl+kh` on a scale where the variances do not depend on the effect (Knapp 2008, §4.2, CI4).

    The scale, and the way back from it, are those of `stabilised-wald`.
    """
    fit = _stabilised_fit(data)
    se = fit.se[:, 0] * np.sqrt(fit.q / data.residual_df)
    return _transformed_back(data, fit, se, data.residual_df, levels)


def _scales(data: Data) -> Array:
    assert data.arms is not None
    ratio = data.arms.size_t / data.arms.size_c
    return np.sqrt(4 + 2 * ratio + 2 / ratio)


def _stabilised_fit(data: Data) -> Fit:
    """The fit to h / √2, whose variance is 1 / (2 n)."""

    def compute() -> Fit:
        assert data.arms is not None
        size = data.arms.size_t + data.arms.size_c
        stabilised = Data(np.arcsinh(data.y / _scales(data)), 1 / (2 * size), data.x)
        return weighted_fit(stabilised, dersimonian_laird(stabilised))

    return shared(data, "stabilised fit", compute)


def _transformed_back(data: Data, fit: Fit, se: Array, df: float, levels: Array) -> Estimates:
    centre, scales = fit.beta[:, 0], _scales(data)
    shares = fit.weights / fit.weights.sum(axis=-1, keepdims=True)
    interval = Estimate.symmetric(centre, se, levels, df=df)
    lower, upper = (
        np.column_stack([_inverse(bound, scales, shares) for bound in np.asarray(bounds).T])
        for bounds in (interval.lower, interval.upper)
    )
    with np.errstate(divide="ignore"):  # ties leave no spread
        t = np.divide(np.abs(centre), se, out=np.zeros_like(se), where=centre != 0)
    value, p_value = _inverse(centre, scales, shares), 2 * special.stdtr(df, -t)
    return {"beta0": Estimate(value=value, lower=lower, upper=upper, p_value=p_value)}


def _inverse(target: Array, scales: Array, shares: Array) -> Array:
    """The d at which the weighted mean of arcsinh(d / scales) is the target, (n,).

    In t = arcsinh(d / least scale) that mean is convex for t > 0, so Newton's steps fall
    to the root from any upper bound.
    """
    least = scales.min(axis=-1)
    ratios, height = least[:, None] / scales, np.abs(target)
    t = np.minimum(
        height / (shares * ratios).sum(axis=-1), height - (shares * np.log(ratios)).sum(axis=-1)
    )
    rows = np.flatnonzero((ratios < 1).any(axis=-1) & (t < _SINH_LIMIT))
    for _ in range(_MAX_STEPS):
        if not len(rows):
            break
        sinh, cosh = (ratios[rows] * f(t[rows, None]) for f in (np.sinh, np.cosh))
        excess = (shares[rows] * np.arcsinh(sinh)).sum(axis=-1) - height[rows]
        step = excess / (shares[rows] * cosh / np.hypot(1, sinh)).sum(axis=-1)
        t[rows] -= step
        rows = rows[step > 1e-12 * t[rows]]
    t[rows] = np.nan
    with np.errstate(over="ignore"):
        return np.copysign(least * np.sinh(t), target)
