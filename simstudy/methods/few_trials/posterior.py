"""The posterior of tau on a grid that closes in on its mass."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from simstudy.core.data import Array

NODES, _FINER = 56, 16
_NEGLIGIBLE = 20.0  # a fall in the log density
_LEAST = -3.0  # where tau is 1e-10 units
_ENDS = np.array([*np.ones(NODES - 3), 23 / 24, 7 / 6, 3 / 8])  # Gregory's, for a prior that stops


@functools.cache
def _refining() -> Array:
    """Takes values at the nodes to those of their cubic spline on a finer grid."""
    from scipy.interpolate import CubicSpline  # slow to import

    finer = np.linspace(0, NODES - 1, (NODES - 1) * _FINER + 1)
    return np.asarray(CubicSpline(np.arange(NODES), np.eye(NODES))(finer).T)


def _tau(unit: Array, w: Array) -> Array:
    """The density of w vanishes quickly on the left and is smooth, as the trapezoidal rule
    likes."""
    return np.asarray(unit[:, None] * np.exp(w - np.exp(-w)))


@dataclass(frozen=True)
class TauPosterior:
    """For each replicate, even nodes `w` (n, NODES), and the log density of w less its peak."""

    unit: Array
    w: Array
    heights: Array

    @classmethod
    def of(
        cls, log_density: Callable[[Array, Array], Array], unit: Array, top: Array
    ) -> TauPosterior:
        """`log_density(rows, tau)` is that of tau. It is flat far below `unit`, and ends at
        `top`."""
        reach, rows = np.log(top / unit), np.arange(len(unit))
        low, high = np.full(len(unit), _LEAST), reach + special.lambertw(np.exp(-reach)).real
        w, heights = np.empty((2, len(unit), NODES))
        for _ in range(20):
            w[rows] = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, NODES)
            tau = _tau(unit[rows], w[rows])
            found = log_density(rows, tau) + np.log(tau * (1 + np.exp(-w[rows])))
            heights[rows] = found - found.max(axis=1, keepdims=True)
            matters = heights[rows] > -_NEGLIGIBLE
            first = np.maximum(matters.argmax(axis=1) - 1, 0)
            last = NODES - 1 - np.maximum(matters[:, ::-1].argmax(axis=1) - 1, 0)
            again = last - first < 0.75 * NODES
            rows = rows[again]
            low, high = w[rows, first[again]], w[rows, last[again]]
            if not len(rows):
                break
        return cls(unit, w, heights)

    @property
    def tau(self) -> Array:
        return _tau(self.unit, self.w)

    @property
    def weights(self) -> Array:
        masses = np.exp(self.heights) * _ENDS
        return np.asarray(masses / masses.sum(axis=1, keepdims=True))

    @functools.cached_property
    def _below(self) -> Array:
        density = np.exp(np.einsum("ni,ij->nj", self.heights, _refining()))
        below = 2 * density.cumsum(axis=1) - density - density[:, :1]
        return np.asarray(below / below[:, -1:])

    def quantiles(self, probabilities: Array) -> Array:
        """Those of tau, (n, P), at probabilities (P,) or (n, P)."""
        wanted = np.broadcast_to(probabilities, (len(self.w), probabilities.shape[-1]))
        even = np.linspace(0, 1, self._below.shape[1])
        ways = [np.interp(p, below, even) for p, below in zip(wanted, self._below, strict=True)]
        w = self.w[:, :1] + (self.w[:, -1:] - self.w[:, :1]) * np.array(ways)
        return np.where(wanted == 0, 0.0, _tau(self.unit, w))


def shortest(quantiles: Callable[[Array], Array], levels: Array, shape: tuple[int, ...]) -> Array:
    """The probability below the shortest interval at each level, (*shape, L), by golden
    sections."""

    def width(tail: Array) -> Array:
        lower, upper = np.split(
            quantiles(np.concatenate([tail, tail + levels], axis=-1)), 2, axis=-1
        )
        return np.asarray(upper - lower)

    ratio = (np.sqrt(5) - 1) / 2
    near, far = np.zeros((*shape, len(levels))), (1 - levels) * np.ones((*shape, 1))
    best = near + ratio * (far - near)
    least = width(best)
    for _ in range(20):  # the best point lies nearer to `far` than to `near`
        other = far + ratio * (near - far)
        found = width(other)
        is_better = found < least
        near, far = np.where(is_better, near, far), np.where(is_better, best, other)
        best, least = np.where(is_better, other, best), np.minimum(found, least)
    return best
