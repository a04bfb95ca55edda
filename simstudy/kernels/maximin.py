"""Spreads a Latin hypercube by simulated annealing over swaps within columns.

The energy is the sum over pairs of distance^-POWER (Morris and Mitchell 1995), which stands in
for the smallest distance but changes with every swap.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.vector.compiler import helper, kernel, plain
from simstudy.kernels.vector.simd import WIDTH, aligned, load, padded, spread, store, where

SQUARINGS = 4  # POWER = 2^(SQUARINGS + 1)
SWAPS_PER_CELL = 300
BUDGET = 1.5e9  # swaps times cells, which bounds the time for a large design
FIRST_HEAT, LAST_HEAT = 0.1, 0.01
FAR = 1e6


@helper
def _energy(squared: Any, unit: float) -> Any:
    energy = where(squared > 0.0, unit / squared, 0.0)
    for _ in range(SQUARINGS):
        energy = energy * energy
    return energy


@helper
def _swap_effect(
    cube: Array, axis: int, i: int, j: int, unit: float, spare: Array
) -> tuple[float, float]:
    """The energy between points i, j and all others, before and after they swap on one axis."""
    before, after = spread(0.0), spread(0.0)
    a, b = cube[axis, i], cube[axis, j]
    for start in range(0, cube.shape[1], WIDTH):
        to_i, to_j = spread(0.0), spread(0.0)
        for c in range(len(cube)):
            from_i, from_j = (
                load(cube, (c, start)) - cube[c, i],
                load(cube, (c, start)) - cube[c, j],
            )
            to_i += from_i * from_i
            to_j += from_j * from_j
        other = (to_i > 0.0) & (to_j > 0.0)
        change = (load(cube, (axis, start)) * 2.0 - (a + b)) * (a - b)
        before += where(other, _energy(to_i, unit) + _energy(to_j, unit), 0.0)
        after += where(other, _energy(to_i + change, unit) + _energy(to_j - change, unit), 0.0)
    store(spare, 0, before)
    store(spare, 1, after)
    old = new = 0.0
    for lane in range(WIDTH):
        old += spare[0, lane]
        new += spare[1, lane]
    return old, new


@kernel
def _anneal(cube: Array, order: Array, uniforms: Array, unit: float, spare: Array) -> None:
    axes, points = order.shape
    swaps = len(uniforms)
    typical = 0.0
    for step in range(swaps):
        axis, rank = int(uniforms[step, 0] * axes), int(uniforms[step, 1] * points)
        # Partners are mostly near in rank: such a swap is a small move, and often a good one.
        side = 2 * uniforms[step, 2] - 1
        reach = 1 + int(abs(side) ** 3 * points / 2)
        partner = rank + reach if side > 0 else rank - reach
        if not 0 <= partner < points:
            continue
        i, j = order[axis, rank], order[axis, partner]
        old, new = _swap_effect(cube, axis, i, j, unit, spare)
        typical = min(typical + 0.005 * (old - typical), 1.01 * typical) if typical else old
        heat = FIRST_HEAT + (LAST_HEAT - FIRST_HEAT) * step / swaps
        if new - old < -math.log(1 - uniforms[step, 3]) * heat * typical / axes:
            cube[axis, i], cube[axis, j] = cube[axis, j], cube[axis, i]
            order[axis, rank], order[axis, partner] = j, i


def spread_out(design: Array, rng: np.random.Generator) -> Array:
    """A design (points, axes) with the same values in each column and its points further apart."""
    points, axes = design.shape
    cube = aligned(axes, padded(points))
    cube[:, :points], cube[:, points:] = design.T, FAR
    swaps = int(min(SWAPS_PER_CELL * design.size, BUDGET / cube.size))
    unit = float(axes / 6 * points ** (-2 / axes))  # a squared distance between neighbours
    order = np.ascontiguousarray(np.argsort(design.T, axis=1))
    _anneal(cube, order, plain(rng.random((swaps, 4))), unit, aligned(2, WIDTH))
    return cube[:, :points].T.copy()
