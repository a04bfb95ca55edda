"""Empirical quantiles, without sorting.

A rising function deals a row's numbers into many buckets, and only the few buckets that hold a
wanted rank are put in order. The function's shape affects the speed alone, never the result.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.compiler import helper, kernel, plain

PER_BUCKET = 4  # numbers, on average
MOST_IN_BUCKET = 64  # besides ties at its minimum; a row with more is sorted instead
PILOT = 18  # numbers from which the centre and the scale are judged

_ONE, _LOW_HALF = np.uint64(1), np.uint64(0xFFFFFFFF)


@helper
def _median_of_three(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@helper
def _ninther(x: Array) -> float:
    """Tukey's quick median of nine numbers."""
    return _median_of_three(
        _median_of_three(x[0], x[1], x[2]),
        _median_of_three(x[3], x[4], x[5]),
        _median_of_three(x[6], x[7], x[8]),
    )


@helper
def _assign_buckets(row: Array, count: int, bucket: Array, spare: Array) -> None:
    """Each step keeps the order even when rounded. NaN goes to the bucket `count`."""
    centre, mean = _ninther(row), 0.0
    for i in range(PILOT):
        spare[i] = abs(row[PILOT - 1 - i] - centre)
        mean += spare[i] / PILOT
    scale, half = 2 * (_ninther(spare) or mean) + 1e-300, (count - 1) / 2
    for i in range(len(bucket)):
        distance = row[i] - centre
        reach = half - half * (scale / (abs(distance) + scale))
        place = half + reach if distance > 0 else half - reach
        bucket[i] = np.int32(place if place >= 0 else count)


@helper
def _ordered_bucket(row: Array, links: Array, cell: Any, found: Array) -> Any:
    """Put a bucket's numbers in order in `found`. Its minimum comes last, and once. Gives the
    count of those tied at it, or 0 if too many others are there."""
    size, least = np.int64(cell >> np.uint64(32)), np.inf
    for i in range(size):
        found[i] = row[cell & _LOW_HALF]
        least = min(least, found[i])
        cell = links[cell & _LOW_HALF]
    others = 0
    for i in range(size):
        value = found[i]
        if value > least:
            if others == MOST_IN_BUCKET:
                return 0
            at, others = others, others + 1
            while at and found[at - 1] > value:
                found[at] = found[at - 1]
                at -= 1
            found[at] = value
    found[others] = least
    return size - others


@helper
def _pick(row: Array, cells: Array, links: Array, ranks: Array, found: Array, out: Array) -> bool:
    """The numbers at ascending ranks. False if a bucket is too crowded."""
    following = ties = 0
    before = size = np.int64(0)
    for j in range(len(ranks)):
        if ranks[j] >= before + size:
            while ranks[j] >= before + size:
                before, size = before + size, np.int64(cells[following] >> np.uint64(32))
                following += 1
            ties = _ordered_bucket(row, links, cells[following - 1], found)
            if not ties:
                return False
        within = ranks[j] - before - ties
        out[j] = found[within if within >= 0 else size - ties]
    return True


@kernel
def _select(rows: Array, length: int, ranks: Array, ends: Array, shares: Array, out: Array) -> bool:
    """False if some rows are left NaN, because they hold NaN or crowd a bucket."""
    count, complete = length // PER_BUCKET, True
    bucket, found, picked = np.empty(length, np.int32), np.empty(length), np.empty(len(ranks))
    # A cell has its bucket's size in the high half, and its last member in the low half.
    cells, links = np.empty(count + 1, np.uint64), np.empty(length, np.uint64)
    for r in range(len(rows)):
        row = rows[r]
        _assign_buckets(row, count, bucket, found)
        for b in range(count + 1):
            cells[b] = 0
        for i in range(length):
            own = np.uint32(bucket[i])
            links[i] = cell = cells[own]
            cells[own] = (cell | _LOW_HALF) + _ONE + np.uint64(i)
        done = cells[count] == 0 and _pick(row, cells, links, ranks, found, picked)
        complete &= done
        for j in range(len(shares)):
            low, high = picked[ends[0, j]], picked[ends[1, j]]
            out[r, j] = low + shares[j] * (high - low) if done else np.nan
    return complete


@functools.lru_cache(maxsize=64)
def _places(probabilities: tuple[float, ...], length: int) -> tuple[Array, Array, Array]:
    """The ranks that are needed, each quantile's two among them, and the upper one's share."""
    position = np.array(probabilities) * (length - 1)
    below = position.astype(np.int64)
    ranks, ends = np.unique([below, np.minimum(below + 1, length - 1)], return_inverse=True)
    return plain(ranks, np.int64), plain(ends, np.int64), plain(position - below)


def quantiles(values: Array, probabilities: Array, length: int | None = None) -> Array:
    """NumPy's default quantiles along the last axis, which they replace. NaN if any value is.

    With `length`, what comes after so many values is padding.
    """
    rows, length = plain(values).reshape(-1, values.shape[-1]), length or values.shape[-1]
    ranks, ends, shares = _places(tuple(probabilities.tolist()), length)
    out = np.full((len(rows), len(shares)), np.nan)
    if length < PILOT or not _select(rows, length, ranks, ends, shares, out):
        left = np.isnan(out).any(axis=1)
        ordered = np.sort(rows[left, :length])
        low, high = ordered[:, ranks[ends[0]]], ordered[:, ranks[ends[1]]]
        out[left] = np.where(np.isnan(ordered[:, -1:]), np.nan, low + shares * (high - low))
    return out.reshape(*values.shape[:-1], -1)
