"""Intervals for a common mean: exact ones from the trials' t statistics, and generalised ones."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data, freeze, seeds, shared
from simstudy.core.decorators import method
from simstudy.core.outcome import Estimate, Estimates
from simstudy.kernels.distributions import inverse_variance, sum_quantiles
from simstudy.kernels.pivots.common_mean import mean_pivot_quantiles
from simstudy.kernels.roots import bracketed_roots
from simstudy.methods.common_mean.estimators import NEEDS, standardised

# From degrees of freedom (n, k) and levels (L,) to critical values (n, L).
Quantiles: TypeAlias = Callable[[Array, Array], Array]


def _critical(quantiles: Quantiles, df: Array, levels: Array) -> Array:
    """Critical values (n, L), computed once if all replicates have the same degrees of freedom."""
    df = np.sort(df, axis=-1)
    if (df == df[0]).all():
        once = _remembered(quantiles, tuple(df[0].tolist()), tuple(levels.tolist()))
        return np.broadcast_to(once, (len(df), len(levels)))
    distinct, places = np.unique(df, axis=0, return_inverse=True)
    return quantiles(distinct, levels)[places.ravel()]


@functools.lru_cache(maxsize=256)
def _remembered(quantiles: Quantiles, df: tuple[float, ...], levels: tuple[float, ...]) -> Array:
    return freeze(quantiles(np.array([df]), np.array(levels)))


def _sidak(df: Array, level: Array, k: int) -> Array:
    """The quantile of |t| at the k-th root of the level."""
    return -special.stdtrit(df, -np.expm1(np.log(level) / k) / 2)


def _maximum_quantiles(df: Array, levels: Array) -> Array:
    def excess(c: Array, rows: Array, level: Array) -> Array:
        return np.log1p(-2 * special.stdtr(df[rows], -c[:, None])).sum(axis=-1) - np.log(level)

    n, k = df.shape
    rows, level = np.repeat(np.arange(n), len(levels)), np.tile(levels, n)
    low, high = (_sidak(end[rows], level, k) for end in (df.max(axis=-1), df.min(axis=-1)))
    return bracketed_roots(excess, 0.99 * low, 1.01 * high, rows, level, width=k).reshape(n, -1)


def _t_sum_quantiles(df: Array, levels: Array) -> Array:
    return sum_quantiles(df, (1 + levels) / 2, squared=False)


def _f_sum_quantiles(df: Array, levels: Array) -> Array:
    return sum_quantiles(df, levels, squared=True)


def _with_finite_variance(df: Array, least: int, squared: bool) -> tuple[Array, Array]:
    """Usable degrees of freedom, and one over the variance of t or t², or NaN to fail a replicate.

    Satterthwaite's degrees of freedom are random, and can fall short in single replicates.
    """
    usable = np.maximum(df, least)
    return usable, np.where(df < least, np.nan, inverse_variance(usable, squared))


def _intersection(data: Data, levels: Array, critical: Callable[[int], Array]) -> Estimates:
    """Of the trials' own intervals, given their critical values for each level in turn."""
    se = np.sqrt(data.v)
    lower, upper = np.empty((2, len(se), len(levels)))
    for j in range(len(levels)):
        half = critical(j) * se
        lower[:, j], upper[:, j] = (data.y - half).max(axis=-1), (data.y + half).min(axis=-1)
    empty = lower > upper
    lower[empty] = upper[empty] = np.nan
    return {"beta0": Estimate(lower=lower, upper=upper, empty=empty)}


@method("cohen-sackrowitz", batched=True, needs=NEEDS, equivariant=True)
def cohen_sackrowitz(data: Data, levels: Array) -> Estimates:
    """Cohen and Sackrowitz's exact interval from the largest |t| (Knapp 2008, eq. 2.21).

    It intersects the trials' t intervals, all with one critical value, and can be empty.
    """
    assert data.df is not None
    critical = _critical(_maximum_quantiles, data.df, levels)
    return _intersection(data, levels, lambda j: critical[:, j, None])


@method("tippett", batched=True, needs=NEEDS, equivariant=True)
def tippett(data: Data, levels: Array) -> Estimates:
    """The exact interval from Tippett's smallest p-value (Knapp 2008, eq. 2.22).

    It intersects the trials' t intervals at the k-th root of the level, and can be empty.
    """
    assert data.df is not None
    distinct, places = np.unique(data.df, return_inverse=True)
    critical = _sidak(distinct, levels[:, None], data.k)
    return _intersection(data, levels, lambda j: critical[j, places].reshape(data.y.shape))


@method("fairweather", batched=True, needs=("intercept-only", "df>=3"), equivariant=True)
def fairweather(data: Data, levels: Array) -> Estimates:
    """Fairweather's exact interval from a weighted sum of t statistics (Knapp 2008, eq. 2.24).

    The sum's quantile is computed from its characteristic function, not from the paper's
    approximation by moments. The estimate is the interval's centre.
    """
    trials = standardised(data)
    df, weights = _with_finite_variance(trials.df, 3, squared=False)
    weights = weights / trials.se
    total = weights.sum(axis=-1, keepdims=True)
    centre = (weights * trials.y).sum(axis=-1, keepdims=True) / total
    half = _critical(_t_sum_quantiles, df, levels) / total
    value, lower, upper = map(trials.restore, (centre, centre - half, centre + half))
    return {"beta0": Estimate(value=value[:, 0], lower=lower, upper=upper)}


@method("jordan-krishnamoorthy", batched=True, needs=("intercept-only", "df>=5"), equivariant=True)
def jordan_krishnamoorthy(data: Data, levels: Array) -> Estimates:
    """Jordan and Krishnamoorthy's exact interval from a weighted sum of t² (Knapp 2008, eq. 2.26).

    The constant is the sum's quantile at the level, which the paper labels 1 - alpha / 2. It is
    computed from the characteristic function, not from the paper's approximation by moments. The
    interval can be empty. The estimate is its centre, where the sum is least.
    """
    trials = standardised(data)
    df, weights = _with_finite_variance(trials.df, 5, squared=True)
    weights = weights / trials.se**2
    total = weights.sum(axis=-1, keepdims=True)
    centre = (weights * trials.y).sum(axis=-1, keepdims=True) / total
    least = (weights * (trials.y - centre) ** 2).sum(axis=-1, keepdims=True)
    room = _critical(_f_sum_quantiles, df, levels) - least
    half = np.sqrt(np.where(room < 0, np.nan, room) / total)
    value, lower, upper = map(trials.restore, (centre, centre - half, centre + half))
    return {"beta0": Estimate(value=value[:, 0], lower=lower, upper=upper, empty=room < 0)}


def _summary(data: Data, levels: Array, draws: int, pivot: int) -> Estimates:
    """Median and intervals of one of the three pivots, which are drawn from one stream."""

    def compute() -> Array:
        trials, keys = standardised(data), seeds(data, "common mean pivots")
        probabilities = np.concatenate([[0.5], (1 - levels) / 2, (1 + levels) / 2])
        return trials.restore(
            mean_pivot_quantiles(trials.y, trials.se**2, trials.df, keys, draws, probabilities)
        )

    quantiles = shared(data, ("common mean pivots", draws, *levels), compute)[pivot]
    lower, upper = np.split(quantiles[:, 1:], 2, axis=-1)
    return {"beta0": Estimate(value=quantiles[:, 0], lower=lower, upper=upper)}


@method("gci-kl", batched=True, needs=NEEDS, equivariant=True)
def krishnamoorthy_lu(data: Data, levels: Array, draws: int) -> Estimates:
    """Krishnamoorthy and Lu's simulated interval for a common mean (Knapp 2008, eq. 2.37).

    It averages the trials' t pivots, with random weights that are independent of them.
    """
    return _summary(data, levels, draws, 0)


@method("gci-ll", batched=True, needs=NEEDS, equivariant=True)
def lin_lee(data: Data, levels: Array, draws: int) -> Estimates:
    """An interval for a common mean that averages over drawn variances (Knapp 2008, eq. 2.39).

    Each draw of Lin and Lee's pivot is the mean under those variances, plus a normal error.
    """
    return _summary(data, levels, draws, 1)


@method("gci-t", batched=True, needs=NEEDS, equivariant=True)
def studentised_pivot(data: Data, levels: Array, draws: int) -> Estimates:
    """As `gci-ll`, with an error scaled by the spread between trials (Knapp 2008, eq. 2.42).

    It rests on a t variable with k - 1 degrees of freedom, so it is very wide for two trials.
    """
    return _summary(data, levels, draws, 2)
