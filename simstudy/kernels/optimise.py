"""What kernels need to maximise a likelihood: small linear systems, and a search along a line."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from simstudy.core.data import Array
from simstudy.kernels.vector.compiler import helper

_NEAR_ZERO = 1e-6  # a point that shows whether the function starts downwards
_TOLERANCE = 2e-7
_MOST_STEPS = 400
_GOLDEN = (3 - math.sqrt(5)) / 2


@helper
def cholesky(a: Array, size: int) -> None:
    """Puts its factor in place of the lower triangle of a[:size, :size], or NaN if it has none."""
    for j in range(size):
        for i in range(j, size):
            rest = a[i, j]
            for m in range(j):
                rest -= a[i, m] * a[j, m]
            a[i, j] = math.sqrt(rest) if i == j else rest / a[j, j]


@helper
def solve_lower(factor: Array, size: int, b: Array) -> None:
    """b becomes the inverse of the factor times b."""
    for i in range(size):
        for m in range(i):
            b[i] -= factor[i, m] * b[m]
        b[i] /= factor[i, i]


@helper
def solve(factor: Array, size: int, b: Array) -> None:
    """b becomes the inverse of the matrix that has this Cholesky factor, times b."""
    solve_lower(factor, size, b)
    for i in range(size - 1, -1, -1):
        for m in range(i + 1, size):
            b[i] -= factor[m, i] * b[m]
        b[i] /= factor[i, i]


def minimiser(objective: Callable[[float, Any], float], step: float) -> Any:
    """A helper `(end, arguments)` that gives the t >= 0 at which `objective(t, arguments)` is
    lowest, and its value. It scans in steps, to `end` and for as long as the function falls, and
    refines each dip by Brent's (1973) method. The function must not turn twice within a step."""

    @helper
    def refined(
        low: float, x: float, high: float, f_low: float, f: float, f_high: float, arguments: Any
    ) -> tuple[float, float]:
        second, f_second, third, f_third = low, f_low, high, f_high
        move = earlier = high - low
        for _ in range(_MOST_STEPS):
            middle = (low + high) / 2
            if abs(x - middle) + (high - low) / 2 <= 2 * _TOLERANCE:
                break
            a, b = (x - second) * (f - f_third), (x - third) * (f - f_second)
            vertex = ((x - second) * a - (x - third) * b) / (2 * (b - a))
            if abs(vertex) < abs(earlier) / 2 and low < x + vertex < high:
                earlier, move = move, vertex
                if min(x + move - low, high - x - move) < 2 * _TOLERANCE:
                    move = math.copysign(_TOLERANCE, middle - x)
            else:
                earlier = (low if x >= middle else high) - x
                move = _GOLDEN * earlier
            t = x + math.copysign(max(abs(move), _TOLERANCE), move)
            value = objective(t, arguments)
            if value < f:
                low, high = (x, high) if t > x else (low, x)
                third, f_third, second, f_second, x, f = second, f_second, x, f, t, value
            else:
                low, high = (low, t) if t > x else (t, high)
                if value <= f_second:
                    third, f_third, second, f_second = second, f_second, t, value
                elif value <= f_third:
                    third, f_third = t, value
        return x, f

    @helper
    def minimise(end: float, arguments: Any) -> tuple[float, float]:
        best, lowest = math.nan, math.inf
        before = last = 0.0
        f_before = f_last = math.inf
        for i in range(_MOST_STEPS):
            t = i * _NEAR_ZERO if i < 2 else (i - 1) * step
            value = objective(t, arguments)
            if math.isnan(value):
                return math.nan, math.nan
            if f_last < f_before and f_last <= value:
                x, f = last, f_last
                if last > 0:
                    x, f = refined(before, last, t, f_before, f_last, value, arguments)
                if f < lowest:
                    best, lowest = x, f
            if t > end and value >= f_last:
                break
            before, f_before, last, f_last = last, f_last, t, value
        return best, lowest

    return minimise
