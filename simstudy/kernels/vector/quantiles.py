"""Empirical quantiles, without sorting.

A rising function deals a row's numbers into 254 buckets. Counting finds the few that hold a
wanted rank, and only those are put in order. The function's shape affects the speed alone.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from simstudy.core.data import Array
from simstudy.kernels.vector.compiler import helper, kernel, plain
from simstudy.kernels.vector.simd import aligned, padded

PILOT = 18  # numbers from which the centre and the scale are judged
BEYOND = 127  # the bucket of NaN, and of the padding. The others are the signed bytes below it.
WORD = 64  # bytes, each of which gives one bit
BLOCK = 16 * WORD

_BYTES = ir.VectorType(ir.IntType(8), WORD)


class Selection(NamedTuple):
    """The quantiles that are wanted of rows of one length, and room to find them."""

    length: int  # of a row, without its padding
    ranks: Array  # those that are needed, ascending
    ends: Array  # (2, quantiles): each quantile's two among the ranks
    shares: Array  # of the upper one
    buckets: Array  # of each number
    places: Array  # (2, ranks): each rank's bucket, and the count of numbers in those before it
    members: Array  # (2, words): where in `buckets` a bucket has members, and their bits
    spare: Array
    picked: Array  # the numbers at the ranks


def selection(probabilities: Array, length: int) -> Selection:
    ranks, ends, shares = _places(tuple(probabilities.tolist()), length)
    buckets = aligned(padded(length, BLOCK), dtype=np.int8)
    buckets.fill(BEYOND)
    whole = np.empty((2, len(ranks)), np.int64), np.empty((2, len(buckets) // WORD), np.uint64)
    reals = np.empty(max(length, PILOT)), np.empty(len(ranks))
    return Selection(length, ranks, ends, shares, buckets, *whole, *reals)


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
def _assign_buckets(row: Array, length: int, buckets: Array, spare: Array) -> None:
    """Each step keeps the order even when rounded."""
    for i in range(PILOT):
        spare[i] = row[min(i, length - 1)]
    centre, mean = _ninther(spare[PILOT // 2 :]), 0.0
    centre = centre if math.isfinite(centre) else 0.0
    for i in range(PILOT):
        spare[i] = abs(spare[i] - centre)
        mean += spare[i] * (1 / PILOT)
    scale = 2 * (_ninther(spare) or mean)
    inverse_scale = 1 / scale if 1e-300 < scale < 1e300 else 1.0
    half, beyond = np.float32(BEYOND - 0.5), np.float32(2 * BEYOND)  # which divide faster
    for i in range(length):
        distance = np.float32((row[i] - centre) * inverse_scale)
        reach = half - half / (abs(distance) + np.float32(1))
        place = half + math.copysign(reach, distance)
        buckets[i] = np.int32(place if place >= 0 else beyond) - BEYOND


@helper
def _count(buckets: Array, bucket: int) -> int:
    """The numbers in the buckets before one."""
    count = 0
    for start in range(0, len(buckets), BLOCK):
        count += count_below(buckets, start, bucket)
    return count


@helper
def _locate(work: Selection) -> None:
    """Bisect for all the ranks in step, so that neighbours share their counts."""
    bucket, before = work.places[0], work.places[1]
    for j in range(len(bucket)):
        bucket[j], before[j] = -BEYOND - 1, 0
    for bit in range(7, -1, -1):
        counted, count = BEYOND + 1, 0
        for j in range(len(bucket)):
            middle = bucket[j] + (1 << bit)
            if middle != counted:
                counted, count = middle, _count(work.buckets, middle)
            higher = count <= work.ranks[j]
            bucket[j] += higher << bit
            before[j] = max(before[j], higher * count)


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
def _gather(row: Array, bucket: int, work: Selection) -> Any:
    """Put a bucket's numbers into `spare`. Gives their count, and the least."""
    starts, bits, words = work.members[0], work.members[1], np.uint64(0)
    for start in range(0, work.length, WORD):
        starts[words] = start
        bits[words] = own = equal_bits(work.buckets, start, bucket)
        words += np.uint64(own != 0)
    size, least = np.uint64(0), math.inf
    for word in range(words):
        own = bits[word]
        while own:
            work.spare[size] = value = row[starts[word] + trailing_zeros(own)]
            size, least = size + np.uint64(1), min(least, value)
            own &= own - np.uint64(1)
    return np.int64(size), least


@helper
def _pick(row: Array, work: Selection) -> None:
    bucket, before, spare = work.places[0], work.places[1], work.spare
    for j in range(len(bucket)):
        if j == 0 or bucket[j] != bucket[j - 1]:
            size, least = _gather(row, bucket[j], work)
            others = 0  # those tied at the least need no sorting, and may be many
            for i in range(size):
                spare[np.uint64(others)] = value = spare[i]
                others += value > least
            _sort(spare, others)
        within = work.ranks[j] - before[j] - (size - others)
        work.picked[j] = spare[within] if within >= 0 else least


@helper
def select(rows: Array, work: Selection, out: Array) -> None:
    """For kernels: the quantiles of each row, or NaN if it holds any."""
    for r in range(len(rows)):
        _assign_buckets(rows[r], work.length, work.buckets, work.spare)
        whole = _count(work.buckets, BEYOND) == work.length
        if whole:
            _locate(work)
            _pick(rows[r], work)
        for j in range(len(work.shares)):
            low, high = work.picked[work.ends[0, j]], work.picked[work.ends[1, j]]
            out[r, j] = low + work.shares[j] * (high - low) if whole else math.nan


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


def _compared(context: Any, builder: Any, given: Any, arguments: Any, how: str, word: int) -> Any:
    array, start, byte = arguments
    first = builder.gep(context.make_array(given[0])(context, builder, array).data, [start])
    address = builder.gep(builder.bitcast(first, _BYTES.as_pointer()), [cgutils.intp_t(word)])
    one = builder.insert_element(_BYTES(None), builder.trunc(byte, _BYTES.element), start.type(0))
    everywhere = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), WORD)(None))
    return builder.icmp_signed(how, builder.load(address, align=1), everywhere)


@intrinsic
def count_below(typing: Any, array: Any, start: Any, byte: Any) -> Any:
    """How many of the `BLOCK` bytes from `start` on are less than the byte."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counts = _BYTES(None)
        for word in range(BLOCK // WORD):
            below = _compared(context, builder, signature.args, arguments, "<", word)
            counts = builder.add(counts, builder.zext(below, _BYTES))
        wide = builder.zext(counts, ir.VectorType(ir.IntType(32), WORD))
        kind = ir.FunctionType(ir.IntType(32), [wide.type])
        add = cgutils.get_or_insert_function(builder.module, kind, "llvm.vector.reduce.add.v64i32")
        return builder.call(add, [wide])

    return types.uint32(array, types.intp, types.intp), emit


@intrinsic
def equal_bits(typing: Any, array: Any, start: Any, byte: Any) -> Any:
    """A bit for each of the `WORD` bytes from `start` on, set where it is the byte."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        equal = _compared(context, builder, signature.args, arguments, "==", 0)
        return builder.bitcast(equal, ir.IntType(WORD))

    return types.uint64(array, types.intp, types.intp), emit
