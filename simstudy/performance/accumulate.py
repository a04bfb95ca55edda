"""Folds replicates into sums, one after another, so that a block can be resumed to the bit.

`out` has the sums of all replicates. `parts` (batches, sums) has those of each batch, and `batch`
says to which one each replicate belongs. With no batches, `parts` has no rows.
"""

from __future__ import annotations

import math

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.vector.compiler import helper, kernel
from simstudy.performance import sums as s


@helper
def _add(out: Array, parts: Array, batch: int, slot: int, value: float) -> None:
    """A batch's sum is rounded at each step to the bits that are stored, so it resumes exactly."""
    out[slot] += value
    if len(parts):
        bits = np.float64(parts[batch, slot] + value).view(np.int64)
        parts[batch, slot] = np.int64((bits + 2**31) >> 32 << 32).view(np.float64)


@kernel
def add_points(
    ok: Array, value: Array, truth: Array, se: Array, out: Array, parts: Array, batch: Array
) -> None:
    """Add point estimates (n, m) with their truths, and standard errors (n,) or (0,)."""
    for r in range(len(ok)):
        if not ok[r]:
            continue
        m = value.shape[1]
        while m > 1 and math.isnan(value[r, m - 1]):  # this replicate has fewer rows than others
            m -= 1
        error = square = 0.0
        for j in range(m):
            error += (value[r, j] - truth[r, j]) / m
            square += (value[r, j] - truth[r, j]) ** 2 / m
        if out[s.N] == 0:
            out[s.SHIFT] = error
        b = batch[r]
        _add(out, parts, b, s.N, 1.0)
        if m == 0:
            continue
        d = error - out[s.SHIFT]
        relative = error / truth[r, 0] if truth[r, 0] != 0 else math.nan
        _add(out, parts, b, s.D1, d)
        _add(out, parts, b, s.D2, d * d)
        out[s.D3] += d * d * d
        out[s.D4] += d * d * d * d
        _add(out, parts, b, s.SQUARE, square)
        out[s.SQUARE2] += square * square
        _add(out, parts, b, s.R1, relative)
        out[s.R2] += relative * relative
        _add(out, parts, b, s.ZERO, 1.0 * (value[r, 0] == 0))
        if len(se):
            s2 = se[r] * se[r]
            _add(out, parts, b, s.S2, s2)
            out[s.S4] += s2 * s2
            out[s.S2_D1] += s2 * d
            out[s.S2_D2] += s2 * d * d


@kernel
def add_intervals(
    ok: Array,
    lower: Array,
    upper: Array,
    empty: Array,
    truth: Array,
    null: float,
    out: Array,
    parts: Array,
    batch: Array,
) -> None:
    """Add intervals (n, L). One that excludes `null` is a rejection, unless that is NaN."""
    test = not math.isnan(null)
    for r in range(len(ok)):
        if not ok[r]:
            continue
        b, true = batch[r], truth[r, 0]
        for level in range(lower.shape[1]):
            at = s.POINT + s.LEVEL * level
            if len(empty) and empty[r, level]:
                _add(out, parts, b, at + s.EMPTY, 1.0)
                _add(out, parts, b, at + s.REJECT, 1.0 * test)
                continue
            low, high = lower[r, level], upper[r, level]
            _add(out, parts, b, at + s.COVER, 1.0 * ((low <= true) & (true <= high)))
            _add(out, parts, b, at + s.MISS_LOW, 1.0 * (high < true))
            _add(out, parts, b, at + s.MISS_HIGH, 1.0 * (low > true))
            _add(out, parts, b, at + s.WIDTH, high - low)
            out[at + s.WIDTH2] += (high - low) ** 2
            _add(out, parts, b, at + s.REJECT, 1.0 * ((low > null) | (high < null)))


@kernel
def add_columns(
    ok: Array, values: Array, slot: int, out: Array, parts: Array, batch: Array
) -> None:
    """Add values (n, L) to one sum of each level."""
    for r in range(len(ok)):
        if ok[r]:
            for level in range(values.shape[1]):
                _add(out, parts, batch[r], s.POINT + s.LEVEL * level + slot, values[r, level])
