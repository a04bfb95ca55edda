"""Solves many equations at once, each to its own convergence.

The function is scanned on a grid. A dip that stays above the limit at the grid's points is
searched to its bottom, in case it reaches the limit between them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from simstudy.core.data import Array

CHUNK_NUMBERS = 50_000  # in one temporary array
STEP = 0.2  # of the grid: the function must not turn twice within it
_NEAR_ZERO = 1e-4  # a point that shows whether the function starts downwards
_MOST_STRIDES = 8  # beyond the grid, each twice the last

Curve = Callable[[Array, Array], Array]  # of flat arrays: s, and the replicate that it is for


def in_chunks(function: Callable[..., Array], width: int, *arrays: Array) -> Array:
    """`function(*arrays)`, where each row needs temporary arrays of `width` numbers."""
    step = max(1, CHUNK_NUMBERS // width)
    starts = range(0, max(1, len(arrays[0])), step)
    return np.concatenate([function(*(a[at : at + step] for a in arrays)) for at in starts])


def bracketed_roots(
    function: Callable[..., Array], low: Array, high: Array, *arguments: Array, width: int = 1
) -> Array:
    """Roots of `function(x, *arguments)`, all flat arrays. NaN where none is bracketed.

    The roots must be in units in which 1e-12 is negligible.
    """
    from scipy.optimize.elementwise import find_root

    if not len(low):
        return np.empty(0)

    def chunked(*arrays: Array) -> Array:
        return in_chunks(function, width, *arrays)

    found = find_root(chunked, (low, high), args=arguments, tolerances={"xatol": 1e-12})
    return np.where(found.success, found.x, np.nan)


def _scan(curve: Curve, guess: Array, end: Array) -> tuple[Array, Array]:
    """Each replicate's grid and the values on it, (n, m), with NaN after its last point."""
    usable = np.isfinite(guess) & np.isfinite(end)
    end = np.where(usable, np.maximum(guess, end) + 2 * STEP, -1.0)
    regular = np.append(_NEAR_ZERO, STEP * np.arange(end.max() // STEP + 2))
    grid = np.column_stack([np.where(regular == guess[:, None], np.inf, regular), guess])
    grid = np.sort(np.where(grid <= end[:, None], grid, np.nan))
    grid = np.column_stack([grid, np.full(len(grid), np.nan)])
    values, known = grid.copy(), ~np.isnan(grid)
    values[known] = curve(grid[known], np.nonzero(known)[0])
    values[(known & np.isnan(values)).any(axis=1)] = np.nan
    return grid, values


def _deepen(curve: Curve, grid: Array, values: Array, limit: Array) -> tuple[Array, Array]:
    """The scan, with the lowest point of each dip above the limit moved to the dip's bottom."""
    from scipy.optimize.elementwise import find_minimum

    middle = values[:, 1:-1]
    dips = (middle < values[:, :-2]) & (middle < values[:, 2:]) & (middle > limit[:, None])
    # A parabola through even steps sinks by at most an eighth of the rise to the higher side.
    dips &= middle - limit[:, None] < 4 * (np.maximum(values[:, :-2], values[:, 2:]) - middle)
    rows, at = np.nonzero(dips)
    if len(rows):
        bracket = tuple(grid[rows, at + side] for side in range(3))
        bottom = find_minimum(curve, bracket, args=(rows,), tolerances={"xatol": 1e-8})
        grid, values = grid.copy(), values.copy()
        grid[rows, at + 1], values[rows, at + 1] = bottom.x, bottom.f_x
    return grid, values


def _beyond(curve: Curve, start: Array, rows: Array, limit: Array) -> Array:
    """For each start, a later point at which the function is above the limit, or NaN."""
    found, pending = np.full_like(start, np.nan), np.arange(len(start))
    for stride in 2.0 ** np.arange(1, _MOST_STRIDES + 1):
        if not len(pending):
            break
        point = start[pending] + stride
        above = curve(point, rows[pending]) > limit[pending]
        found[pending[above]] = point[above]
        pending = pending[~above]
    return found


def hull(curve: Curve, limits: Array, guess: Array, end: Array) -> tuple[Array, Array, Array]:
    """The ends of the set where `curve` is at most each of the limits (n, L), and if it is empty.

    `guess` (n,) is a point where the function is low, and beyond `end` (n,) it only rises. The
    ends are NaN where the set is empty or could not be found.
    """
    scan, replicates = _scan(curve, guess, end), np.arange(len(guess))
    inner, outer = np.empty((2, 2, *limits.shape))  # around the lower end, and the upper
    empty = np.empty(limits.shape, dtype=bool)
    for level, limit in enumerate(limits.T):
        grid, values = _deepen(curve, *scan, limit)
        inside = values <= limit[:, None]
        first, last = inside.argmax(axis=1), -1 - inside[:, ::-1].argmax(axis=1)
        some = inside.any(axis=1)
        inner[..., level] = np.where(some, grid[replicates, [first, last]], np.nan)
        outer[..., level] = grid[replicates, [first - 1, last + 1]]
        empty[:, level] = ~some & (values[:, 0] > limit)
    rows, limits = (np.broadcast_to(a, inner.shape) for a in (replicates[:, None], limits))
    crossed = ~np.isnan(inner)
    crossed[0] &= inner[0] > 0
    far = crossed & np.isnan(outer)
    outer[far] = _beyond(curve, inner[far], rows[far], limits[far])
    inner[crossed] = bracketed_roots(
        lambda s, row, limit: curve(s, row) - limit,
        *(a[crossed] for a in (np.minimum(inner, outer), np.maximum(inner, outer), rows, limits)),
    )
    return inner[0], inner[1], empty
