"""Sums over small batches of replicates, from which paired errors come.

All methods cut their replicates into the same batches, so that the spread of their differences
from batch to batch shows the error of a difference. The cut is part of the stored formats.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from simstudy.core.data import Array, freeze
from simstudy.core.streams import BLOCK
from simstudy.performance import sums as s

# Later blocks are cut less finely. From 1,000 replicates on, that keeps the degrees of freedom
# of a paired error near 40 or above, at a cost in bytes that is bounded.
_CUTS = (20, 20, 10, 10, *[5] * 4, *[2] * 12)
_RUN = 5  # consecutive replicates that go to one batch
_LATE_BATCHES = 40  # among which the blocks that are not cut are dealt out
_FIRSTS = np.cumsum([0, *_CUTS])

POINT_REALS = {"error": s.D1, "deviation2": s.D2, "error2": s.SQUARE, "relative": s.R1, "se2": s.S2}
POINT_COUNTS = {"n": s.N, "zero": s.ZERO}
LEVEL_REALS = {"width": s.WIDTH}
LEVEL_COUNTS = {
    "coverage": s.COVER,
    "miss_low": s.MISS_LOW,
    "miss_high": s.MISS_HIGH,
    "empty": s.EMPTY,
    "rejection": s.REJECT,
}


def count_in(block: int, replicates: int) -> int:
    """The batches that a record keeps beside its sums. None if its block is not cut."""
    return min(_CUTS[block], -(-replicates // _RUN)) if block < len(_CUTS) else 0


@functools.lru_cache(maxsize=256)
def batch_of(replicates: range) -> Array:
    """The batch of each of some replicates of one block, counted within that block."""
    cuts = max(1, count_in(replicates.start // BLOCK, BLOCK))
    return freeze(np.arange(replicates.start, replicates.stop) % BLOCK // _RUN % cuts)


def first_of(block: Array) -> Array:
    """The place of a block's first batch among all the batches of a configuration."""
    late = np.maximum(block - len(_CUTS), 0) % _LATE_BATCHES
    return np.asarray(_FIRSTS[np.minimum(block, len(_CUTS))] + late)


def block_starts(replicates: int) -> Array:
    """The places at which a block's batches begin, and last the number of batches."""
    blocks = min(-(-replicates // BLOCK), len(_CUTS) + _LATE_BATCHES)
    starts, last = first_of(np.arange(blocks)), min(BLOCK, replicates - (blocks - 1) * BLOCK)
    return np.append(starts, starts[-1] + max(1, count_in(blocks - 1, last)))


@functools.lru_cache(maxsize=4096)
def kept_slots(layout: str, levels: int) -> tuple[Array, Array]:
    """The places among a record's sums of the real sums and the counts that batches have."""
    reals: list[int] = []
    counts: list[int] = []
    at = 0
    for _, flags in s.parse_layout(layout):
        end = at + s.length(flags, levels)
        firsts = range(at + s.POINT, end, s.LEVEL)
        for found, point, level in (
            (reals, POINT_REALS, LEVEL_REALS),
            (counts, POINT_COUNTS, LEVEL_COUNTS),
        ):
            found += [at + slot for slot in point.values()]
            found += [first + slot for first in firsts for slot in level.values()]
        at = end
    return np.array(reals, dtype=int), np.array(counts, dtype=int)


def pack(batches: Array, layout: str, levels: int) -> bytes:
    """Batches (m, sums) as the upper four bytes of each real sum, then a byte for each count."""
    reals, counts = kept_slots(layout, levels)
    by_slot = batches.T
    upper = (np.ascontiguousarray(by_slot[reals]).view(np.uint64) >> np.uint64(32)).astype("<u4")
    return upper.tobytes() + by_slot[counts].astype(np.uint8).tobytes()


def unpack(packed: Array, layout: str, levels: int) -> tuple[Array, Array]:
    """From records' bytes (records, bytes), the real sums and counts, each (records, slots, m)."""
    reals, counts = map(len, kept_slots(layout, levels))
    m = packed.shape[1] // (4 * reals + counts)
    upper = np.ascontiguousarray(packed[:, : 4 * reals * m]).view("<u4").astype(np.uint64)
    real_sums = (upper << np.uint64(32)).view(float).reshape(-1, reals, m)
    return real_sums, packed[:, 4 * reals * m :].reshape(-1, counts, m)


def shortened(values: Array) -> Array:
    """Rounded to the 21 bits that batches keep, so that they compress."""
    bits = np.ascontiguousarray(values).view(np.uint64) + np.uint64(2**31)
    return np.asarray((bits & np.uint64(2**64 - 2**32)).view(float))


def contributions(measure: str, read: Callable[[str], Array]) -> Array:
    """What each batch adds to the Monte Carlo error of a measure, to first order (cells, batches).

    `read` gives the batches' sums by the names above.
    """
    n = read("n")
    total = n.sum(axis=1, keepdims=True)

    def mean(name: str) -> tuple[Array, Array]:
        sums = read(name)
        value = sums.sum(axis=1, keepdims=True) / total
        return value, (sums - n * value) / total

    def root(name: str) -> tuple[Array, Array]:
        square, parts = mean(name)
        return np.sqrt(square), np.where(square > 0, parts / (2 * np.sqrt(square)), parts)

    roots = {"rmse": "error2", "emp_se": "deviation2", "model_se": "se2"}
    means = {"bias": "error", "mean": "error", "mse": "error2", "relative_bias": "relative"}
    with np.errstate(all="ignore"):
        if measure == "se_error":
            (claimed, above), (actual, below) = root("se2"), root("deviation2")
            return np.asarray((above - claimed / actual * below) / actual)
        return (root(roots[measure]) if measure in roots else mean(means.get(measure, measure)))[1]
