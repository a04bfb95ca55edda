"""The built-in measures that a study may add. They are written as a plugin's would be."""

from __future__ import annotations

from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.core.decorators import measure


@measure("median_bias")
def median_bias(estimates: Any) -> Array | float:
    """Median of the estimate minus the truth."""
    return _median(np.asarray(estimates.value - estimates.truth))


@measure("median_width", per_level=True)
def median_width(estimates: Any) -> Array | float:
    """Median width of the interval, or volume of the region."""
    return _median(np.asarray(estimates.width))


@measure("interval_score", per_level=True)
def interval_score(estimates: Any) -> Array | None:
    """Mean width, plus 2 / (1 - level) times the distance by which the truth is missed.

    This is the score of Gneiting and Raftery (2007). An empty set is scored as a single point: zero
    for a variance, and otherwise the estimate. If there is none, its score is infinite.
    """
    lower, upper, truth = map(np.asarray, (estimates.lower, estimates.upper, estimates.truth))
    if (empty := np.isnan(lower)).all():
        return None
    is_variance = estimates.estimand[0] in ("tau2", "zeta2")
    point = 0.0 if is_variance else np.where(np.isnan(estimates.value), np.inf, estimates.value)
    miss = np.where(empty, np.abs(point - truth), np.abs(np.clip(truth, lower, upper) - truth))
    return np.asarray(estimates.width + 2 / (1 - estimates.level) * miss)


@measure("coverage_unbiased", per_level=True)
def coverage_unbiased(estimates: Any) -> Array | None:
    """Share of intervals that contain the truth plus the bias.

    This is the bias-eliminated coverage of Morris, White and Crowther (2019). Where the truth is
    fixed or unknown, the target is the mean estimate.
    """
    truth = np.nan_to_num(estimates.truth)
    target = truth + np.mean(np.asarray(estimates.value - truth))
    if np.isnan(target).any() or np.isnan(estimates.lower).all():
        return None
    return np.asarray((estimates.lower <= target) & (target <= estimates.upper))


def _median(x: Array) -> Array | float:
    """The median plus each replicate's influence on it, so that the mean of these is the median
    and their standard error is the median's. The density is estimated from two order statistics,
    with the bandwidth of Hall and Sheather (1988)."""
    n, ordered, median = len(x), np.sort(x), float(np.median(x))
    low = max(0, round((n - 1) / 2 - 0.97 * n ** (2 / 3)))
    gap = ordered[n - 1 - low] - ordered[low]
    if n < 2 or not np.isfinite(gap):
        return median
    above = 1.0 * (x > median)
    return np.asarray(median + (above - above.mean()) * gap * (n + 1) / (n - 1 - 2 * low))
