"""The measures that a study may add, which are functions of the estimates.

The built-in ones are written as a plugin's would be.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from simstudy.core.catalogue import Part
from simstudy.core.data import Array
from simstudy.core.decorators import measure
from simstudy.core.errors import ContractError
from simstudy.core.estimands import traits_of

Rows = Mapping[str, Array]  # the columns of `simstudy.estimates`, with a row for each replicate


FELL_BACK = "fell_back"


class MeasureValue(NamedTuple):
    value: float
    mcse: float
    n: int  # the replicates behind it
    contributions: Array  # of each batch to its error, as in `batches.contributions`


def needs_null(measure: Part) -> bool:
    return measure.builtin and measure.function is power_adjusted


def needs_fallback(measure: Part) -> bool:
    return measure.builtin and measure.name == FELL_BACK


def figure_of(
    measure: Part, entries: Sequence[Rows], batch: Array, batches: int
) -> MeasureValue | None:
    """The measure, averaged over the entries of a vector. None if it does not apply.

    `batch` says to which of the `batches` each row belongs.
    """
    if needs_null(measure):
        return measure.function(SimpleNamespace(**entries[0], batch=batch, batches=batches))  # type: ignore[no-any-return]
    numbers = _numbers(measure, entries, slice(None))
    if (missing := np.isnan(numbers)).all():
        return None
    if numbers.ndim == 0:
        return _jackknife(measure, entries, float(numbers), batch, batches)
    numbers, n = numbers[~missing], int((~missing).sum())
    value = float(numbers.mean())
    mcse = float(numbers.std(ddof=1)) / math.sqrt(n) if n > 1 else math.nan
    return MeasureValue(value, mcse, n, np.bincount(batch[~missing], numbers - value, batches) / n)


def _jackknife(
    measure: Part, entries: Sequence[Rows], value: float, batch: Array, batches: int
) -> MeasureValue:
    """The error of one number in all, from leaving out each batch in turn."""
    share = np.bincount(batch, minlength=batches) / len(batch)
    if (concentration := share @ share) == 1 or not math.isfinite(value):
        return MeasureValue(value, math.nan, len(batch), np.full(batches, math.nan))
    parts = np.zeros(batches)
    for b in np.flatnonzero(share):
        parts[b] = (value - _numbers(measure, entries, batch != b).mean()) * (1 - share[b])
    parts -= share * parts.sum()
    return MeasureValue(value, math.sqrt(parts @ parts / (1 - concentration)), len(batch), parts)


def _numbers(measure: Part, entries: Sequence[Rows], rows: slice | Array) -> Array:
    chosen = ({name: column[rows] for name, column in entry.items()} for entry in entries)
    answers = np.broadcast_arrays(*(_answer(measure, columns) for columns in chosen))
    return np.asarray(np.mean(answers, axis=0))


def _answer(measure: Part, columns: dict[str, Array]) -> Array:
    if measure.builtin:  # they need no DataFrame, which costs more than they do
        return np.asarray(measure.function(SimpleNamespace(**columns)), dtype=float)
    import pandas as pd  # slow to import, and most workers never need it

    typed: dict[str, Any] = {
        "covered": pd.arrays.BooleanArray(columns["covered"] == 1, np.isnan(columns["covered"])),
        "error": pd.array(columns["error"], dtype="string"),
    }
    frame = pd.DataFrame(columns | typed).drop(columns=FELL_BACK, errors="ignore")
    index, given = frame.index, measure.function(frame)
    try:
        if isinstance(given, pd.Series):
            if given.index.is_unique and given.index.isin(index).all():
                given = given.reindex(index)  # it may have been sorted or filtered
            given = given.to_numpy(dtype=float, na_value=np.nan)
        answer = np.asarray(None if given is pd.NA else given, dtype=float)
    except (TypeError, ValueError):
        raise ContractError(f"returned {type(given).__name__}, but must return numbers") from None
    if answer.shape not in ((), index.shape):
        raise ContractError(
            f"returned the shape {answer.shape}, but must return one number, "
            f"or one for each of the {len(index)} rows"
        )
    return answer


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
    is_variance = traits_of(estimates.estimand[0]).unit == "variance"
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


@measure(FELL_BACK)
def fell_back(estimates: Any) -> Array:
    """Share of a variant's answers that its fallback gave."""
    return np.asarray(estimates.fell_back)


@measure("power_adjusted", per_level=True)
def power_adjusted(estimates: Any) -> MeasureValue | None:
    """Power at the critical value that gives the nominal size in the matching null configuration.

    The error has a part from each of the two. That of the critical value is scaled by the slope of
    power against size, from sizes a little above and below.
    """
    p, null, size = estimates.p_value, estimates.null_p_value, 1 - estimates.level[0]
    if np.isnan(p).any() or np.isnan(null).any() or min(len(p), len(null)) < 2:
        return None
    rejects, false = _rejections(p, null, size), _rejections(null, null, size)
    step = min(size / 2, (1 - size) / 2, 0.3 * len(null) ** (-1 / 3))
    rise = _rejections(p, null, size + step) - _rejections(p, null, size - step)
    slope, power = rise.mean() / (2 * step), float(rejects.mean())
    if np.array_equal(p, null):
        return MeasureValue(power, 0.0, len(p), np.zeros(estimates.batches))
    own, theirs = (rejects - power) / len(p), slope * (size - false) / len(null)
    parts = np.bincount(estimates.batch, own, estimates.batches)
    parts += np.bincount(estimates.null_batch, theirs, estimates.batches)
    return MeasureValue(power, math.sqrt(own @ own + theirs @ theirs), len(p), parts)


def _rejections(p: Array, null: Array, size: float) -> Array:
    """The chance that each p-value rejects. At the critical value itself it is such that the size
    is exact, since the p-values of a permutation test are often equal."""
    critical = np.sort(null)[min(int(size * len(null) + 1e-9), len(null) - 1)]
    at_critical = (size - np.mean(null < critical)) / np.mean(null == critical)
    return np.asarray((p < critical) + max(0.0, at_critical) * (p == critical))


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
