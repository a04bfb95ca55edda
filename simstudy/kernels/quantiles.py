"""Empirical quantiles, without sorting.

A rising function deals a row's numbers into many buckets, and only the few buckets that hold a
wanted rank are put in order. The function's shape affects the speed alone, never the result.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.compiler import helper, kernel, plain

PER_BUCKET = 4  # numbers, on average
MOST_BUCKETS = 2**22  # single precision counts their halves exactly
PILOT = 18  # numbers from which the centre and the scale are judged

_ONE, _LOW_HALF = np.uint64(1), np.uint64(0xFFFFFFFF)


class Selection(NamedTuple):
    """The quantiles that are wanted of rows of one length, and room to find them."""

    ranks: Array  # those that are needed, ascending
    ends: Array  # (2, quantiles): each quantile's two among the ranks
    shares: Array  # of the upper one
    picked: Array  # the numbers at the ranks
    spare: Array
    bucket: Array  # of each number
    cells: Array  # each has its bucket's size in the high half, and its last member in the low
    links: Array  # for each number, its bucket's cell before it was added
    length: int  # of a row, without its padding


def selection(probabilities: Array, length: int) -> Selection:
    ranks, ends, shares = _places(tuple(probabilities.tolist()), length)
    count = min(length // PER_BUCKET + 1, MOST_BUCKETS)
    numbers = np.empty(len(ranks)), np.empty(max(length, PILOT)), np.empty(length, np.int32)
    lists = np.empty(count + 1, np.uint64), np.empty(length, np.uint64)
    return Selection(ranks, ends, shares, *numbers, *lists, length)


@functools.lru_cache(maxsize=64)
def _places(probabilities: tuple[float, ...], length: int) -> tuple[Array, Array, Array]:
    position = np.array(probabilities) * (length - 1)
    below = position.astype(np.int64)
    ranks, ends = np.unique([below, np.minimum(below + 1, length - 1)], return_inverse=True)
    return plain(ranks, np.int64), plain(ends, np.int64), plain(position - below)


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
    for i in range(PILOT):
        spare[i] = row[min(i, len(bucket) - 1)]
    centre, mean = _ninther(spare[PILOT // 2 :]), 0.0
    centre = centre if math.isfinite(centre) else 0.0
    for i in range(PILOT):
        spare[i] = abs(spare[i] - centre)
        mean += spare[i] * (1 / PILOT)
    scale = 2 * (_ninther(spare) or mean)
    inverse_scale = 1 / scale if 1e-300 < scale < 1e300 else 1.0
    half, beyond = np.float32((count - 1) / 2), np.float32(count)  # which divide faster
    for i in range(len(bucket)):
        distance = np.float32((row[i] - centre) * inverse_scale)
        reach = half - half / (abs(distance) + np.float32(1))
        place = half + reach if distance > 0 else half - reach
        bucket[i] = np.int32(place if place >= 0 else beyond)


@helper
def _sort(values: Array, count: int) -> None:
    """Shell's method, which for the usual few numbers is plain insertion."""
    gap = 1
    while 16 * gap < count:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, count):
            value, at = values[np.uint64(i)], i
            while at >= gap and values[np.uint64(at - gap)] > value:
                values[np.uint64(at)] = values[np.uint64(at - gap)]
                at -= gap
            values[np.uint64(at)] = value
        gap //= 3


@helper
def _order_bucket(row: Array, links: Array, cell: Any, found: Array) -> None:
    size = np.int64(cell >> np.uint64(32))
    for i in range(size):
        found[i] = row[cell & _LOW_HALF]
        cell = links[cell & _LOW_HALF]
    _sort(found, size)


@helper
def _pick(row: Array, work: Selection) -> None:
    following = np.uint64(0)
    before = size = np.int64(0)
    for j in range(len(work.ranks)):
        rank = work.ranks[j]
        if rank >= before + size:
            while rank >= before + size:
                cell = work.cells[following]
                before, size = before + size, np.int64(cell >> np.uint64(32))
                following += _ONE
            _order_bucket(row, work.links, cell, work.spare)
        work.picked[j] = work.spare[rank - before]


@helper
def select(rows: Array, work: Selection, out: Array) -> None:
    """For kernels: the quantiles of each row, or NaN if it holds any."""
    cells, count = work.cells, len(work.cells) - 1
    for r in range(len(rows)):
        _assign_buckets(rows[r], count, work.bucket, work.spare)
        for b in range(count + 1):
            cells[b] = 0
        for i in range(work.length):
            own = np.uint32(work.bucket[i])
            work.links[i] = cell = cells[own]
            cells[own] = (cell | _LOW_HALF) + _ONE + np.uint64(i)
        if not cells[count]:
            _pick(rows[r], work)
        for j in range(len(work.shares)):
            low, high = work.picked[work.ends[0, j]], work.picked[work.ends[1, j]]
            out[r, j] = math.nan if cells[count] else low + work.shares[j] * (high - low)


@kernel
def _select(rows: Array, work: Selection, out: Array) -> None:
    select(rows, work, out)


def quantiles(values: Array, probabilities: Array, length: int | None = None) -> Array:
    """NumPy's default quantiles along the last axis, which they replace. NaN if any value is.

    With `length`, what comes after so many values is padding.
    """
    rows = plain(values).reshape(-1, values.shape[-1])
    out = np.empty((len(rows), len(probabilities)))
    _select(rows, selection(probabilities, length or values.shape[-1]), out)
    return out.reshape(*values.shape[:-1], -1)
