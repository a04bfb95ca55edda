"""Performance measures and their Monte Carlo standard errors, from sums.

The formulas are those of Morris, White and Crowther (2019, Table 6), except that the errors of
`emp_se` and `se_error` do not assume normal estimates, which those of tau2 are far from.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from simstudy.core.data import Array
from simstudy.core.estimands import traits_of
from simstudy.performance import sums as s

POINT_MEASURES = {
    "bias": "mean of the estimate minus the truth",
    "relative_bias": "bias as a fraction of the truth",
    "mse": "mean squared error",
    "rmse": "root mean squared error",
    "emp_se": "standard deviation of the estimate's error",
    "model_se": "root mean square of the reported standard error",
    "se_error": "model_se / emp_se - 1",
    "zero": "share of estimates that are exactly zero",
    "mean": "mean of an estimate that has no true value",
}
LEVEL_MEASURES = {
    "coverage": "share of intervals that contain the truth",
    "miss_low": "share of intervals wholly below the truth",
    "miss_high": "share of intervals wholly above the truth",
    "width": "mean width of the interval, or volume of the region",
    "empty": "share of confidence sets that are empty",
    "rejection": "share of tests that reject at significance 1 - level",
}
MEASURES = POINT_MEASURES | LEVEL_MEASURES
SHARES = ("zero", "coverage", "coverage_unbiased", "miss_low", "miss_high", "empty", "rejection")


class Measure(NamedTuple):
    """One measure for each of several cells. `shown` is False where it has no meaning."""

    name: str
    level: float
    value: Array
    mcse: Array
    shown: Array | bool = True


def merge(blocks: Array, starts: Array) -> Array:
    """Add up runs of rows that begin at `starts`, after moving them to a common shift."""
    sums = np.array(blocks.T)
    n = sums[s.N]
    cell = np.repeat(np.arange(len(starts)), np.diff([*starts, len(n)]))
    total = np.add.reduceat(n * sums[s.SHIFT] + sums[s.D1], starts)
    mean = total / np.maximum(np.add.reduceat(n, starts), 1)
    h = np.where(n > 0, sums[s.SHIFT] - mean[cell], 0.0)
    sums[s.D4] += h * (4 * sums[s.D3] + h * (6 * sums[s.D2] + h * (4 * sums[s.D1] + h * n)))
    sums[s.D3] += h * (3 * sums[s.D2] + h * (3 * sums[s.D1] + h * n))
    sums[s.D2] += h * (2 * sums[s.D1] + h * n)
    sums[s.D1] += h * n
    sums[s.S2_D2] += h * (2 * sums[s.S2_D1] + h * sums[s.S2])
    sums[s.S2_D1] += h * sums[s.S2]
    merged: Array = np.add.reduceat(sums, starts, axis=1)
    merged[s.SHIFT] = mean
    return merged


def measures(sums: Array, estimand: str, flags: int, levels: Sequence[float]) -> list[Measure]:
    """The measures of one estimand, from merged sums (slots, cells)."""
    with np.errstate(all="ignore"):
        found = list(_of_estimates(sums, estimand, flags)) if flags & s.VALUE else []
        if flags & (s.INTERVAL | s.TEST | s.REGION):
            for j, level in enumerate(levels):
                own = sums[s.POINT + s.LEVEL * j :][: s.LEVEL]
                found += _of_level(own, sums[s.N], flags, level)
    return found


def _mean(total: Array, squares: Array, n: Array) -> tuple[Array, Array]:
    mean = total / n
    variance = np.where(n > 1, np.maximum(squares / n - mean**2, 0) / (n - 1), np.nan)
    return mean, np.sqrt(variance)


def _share(count: Array, n: Array) -> tuple[Array, Array]:
    share = count / n
    return share, np.sqrt(share * (1 - share) / n)


def _root(square: Array, mcse: Array) -> tuple[Array, Array]:
    root = np.sqrt(square)
    return root, np.where(root > 0, mcse / (2 * root), mcse)


def _of_estimates(sums: Array, estimand: str, flags: int) -> Iterator[Measure]:
    n, nan = sums[s.N], np.nan
    offset, mcse = _mean(sums[s.D1], sums[s.D2], n)
    yield Measure("bias" if flags & s.TRUTH else "mean", nan, sums[s.SHIFT] + offset, mcse)
    if flags & s.TRUTH:
        mse = _mean(sums[s.SQUARE], sums[s.SQUARE2], n)
        yield Measure("mse", nan, *mse)
        yield Measure("rmse", nan, *_root(*mse))
    if flags & s.VECTOR:
        return
    if flags & s.TRUTH:
        yield Measure(
            "relative_bias", nan, *_mean(sums[s.R1], sums[s.R2], n), ~np.isnan(sums[s.R1])
        )
    variance = np.where(n > 1, np.maximum(sums[s.D2], 0) / (n - 1), nan)
    variance_mcse = np.sqrt(np.maximum(sums[s.D4] / n - variance**2 * (n - 3) / (n - 1), 0) / n)
    yield Measure("emp_se", nan, *_root(variance, variance_mcse))
    if traits_of(estimand).range[0] == 0:
        yield Measure("zero", nan, *_share(sums[s.ZERO], n))
    if flags & s.SE:
        claimed, claimed_mcse = _mean(sums[s.S2], sums[s.S4], n)
        yield Measure("model_se", nan, *_root(claimed, claimed_mcse))
        covariance = (sums[s.S2_D2] - claimed * sums[s.D2]) / (n * (n - 1))
        spread = (claimed_mcse / claimed) ** 2 + (variance_mcse / variance) ** 2
        spread -= 2 * covariance / (claimed * variance)
        ratio = np.sqrt(claimed / variance)
        yield Measure("se_error", nan, ratio - 1, ratio * np.sqrt(np.maximum(spread, 0)) / 2)


def _of_level(sums: Array, n: Array, flags: int, level: float) -> Iterator[Measure]:
    is_set = flags & (s.INTERVAL | s.REGION)
    if is_set and flags & s.TRUTH:
        yield Measure("coverage", level, *_share(sums[s.COVER], n))
    if flags & s.INTERVAL and flags & s.TRUTH:
        yield Measure("miss_low", level, *_share(sums[s.MISS_LOW], n))
        yield Measure("miss_high", level, *_share(sums[s.MISS_HIGH], n))
    if is_set:
        yield Measure("width", level, *_mean(sums[s.WIDTH], sums[s.WIDTH2], n))
        yield Measure("empty", level, *_share(sums[s.EMPTY], n))
    if flags & (s.INTERVAL | s.TEST):
        yield Measure("rejection", level, *_share(sums[s.REJECT], n))
