"""Folds replicates into sums, one after another, so that a block can be resumed to the bit."""

from __future__ import annotations

import math

from simstudy.core.data import Array
from simstudy.kernels.compiler import kernel
from simstudy.performance import sums as s


@kernel
def add_points(ok: Array, value: Array, truth: Array, se: Array, out: Array) -> None:
    """Add point estimates (n, m) with their truths, and standard errors (n,) or (0,)."""
    m = value.shape[1]
    for r in range(len(ok)):
        if not ok[r]:
            continue
        error = square = 0.0
        for j in range(m):
            error += (value[r, j] - truth[r, j]) / m
            square += (value[r, j] - truth[r, j]) ** 2 / m
        if out[s.N] == 0:
            out[s.SHIFT] = error
        out[s.N] += 1
        if m == 0:
            continue
        d = error - out[s.SHIFT]
        relative = error / truth[r, 0] if truth[r, 0] != 0 else math.nan
        out[s.D1] += d
        out[s.D2] += d * d
        out[s.D3] += d * d * d
        out[s.D4] += d * d * d * d
        out[s.SQUARE] += square
        out[s.SQUARE2] += square * square
        out[s.R1] += relative
        out[s.R2] += relative * relative
        out[s.ZERO] += value[r, 0] == 0
        if len(se):
            s2 = se[r] * se[r]
            out[s.S2] += s2
            out[s.S4] += s2 * s2
            out[s.S2_D1] += s2 * d
            out[s.S2_D2] += s2 * d * d


@kernel
def add_intervals(
    ok: Array, lower: Array, upper: Array, empty: Array, truth: Array, test: bool, out: Array
) -> None:
    """Add intervals (n, L). With `test`, an interval that excludes zero counts as a rejection."""
    for r in range(len(ok)):
        if not ok[r]:
            continue
        for level in range(lower.shape[1]):
            at = s.POINT + s.LEVEL * level
            if len(empty) and empty[r, level]:
                out[at + s.EMPTY] += 1
                out[at + s.REJECT] += test
                continue
            low, high = lower[r, level], upper[r, level]
            out[at + s.COVER] += (low <= truth[r, 0]) & (truth[r, 0] <= high)
            out[at + s.MISS_LOW] += high < truth[r, 0]
            out[at + s.MISS_HIGH] += low > truth[r, 0]
            out[at + s.WIDTH] += high - low
            out[at + s.WIDTH2] += (high - low) ** 2
            out[at + s.REJECT] += test & ((low > 0) | (high < 0))


@kernel
def add_columns(ok: Array, values: Array, slot: int, out: Array) -> None:
    """Add values (n, L) to one sum of each level."""
    for r in range(len(ok)):
        if ok[r]:
            for level in range(values.shape[1]):
                out[s.POINT + s.LEVEL * level + slot] += values[r, level]
