"""The search over tau for the maximum of a likelihood.

With the coefficients and the other parameters `mu`, such as baselines, at their best, what is left
is a function of tau that may have several peaks. So tau climbs a geometric grid, each peak that it
passes is refined, and the highest stands.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np

from simstudy.core.data import Array

MAX_EFFECT = 25.0  # the maximum is taken to lie at infinity beyond this,
_MAX_TAU = 25.0  # and likewise beyond this
MAX_STEPS = 100
TOLERANCE = 1e-6  # of a last Newton step, which leaves about its square
_GRID_RATIO = 1.5


@dataclass
class Point:
    """For each replicate, the best `mu` and coefficients at some tau."""

    tau: Array
    mu: Array
    beta: Array
    value: Array  # the profile log-likelihood, NaN if it was not found
    slope: Array  # its derivative in tau
    curvature: Array  # the negative of its second derivative
    variance: Array  # of beta, were tau known
    mu_drift: Array  # the derivatives of mu and beta in tau
    beta_drift: Array

    @classmethod
    def start(cls, tau: Array, mu: Array, beta: Array) -> Point:
        blanks = (np.zeros(like.shape) for like in (tau, tau, tau, beta, mu, beta))
        return cls(tau, mu, beta, *blanks)

    def __getitem__(self, rows: Array) -> Point:
        return Point(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __setitem__(self, rows: Array, other: Point) -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)

    def moved(self, tau: Array) -> Point:
        """A copy to start from at another tau."""
        point, change = self[np.arange(len(tau))], (tau - self.tau)[:, None]
        point.tau = tau.copy()
        point.mu += change * self.mu_drift
        point.beta += change * self.beta_drift
        return point

    def estimates(self) -> tuple[Array, Array, Array]:
        """tau2, the coefficients, and their standard errors from the observed information."""
        through_tau = np.where(self.tau > 0, 1 / self.curvature, 0.0)
        se = np.sqrt(self.variance + self.beta_drift**2 * through_tau[:, None])
        found = np.where(np.isfinite(self.value) & (through_tau >= 0), 1.0, np.nan)
        return found * self.tau**2, found[:, None] * self.beta, found[:, None] * se


class Tables(Protocol):
    """A batch of meta-analyses."""

    @property
    def x(self) -> Array: ...

    def __getitem__(self, rows: Array) -> Tables: ...

    def maximised(self, point: Point) -> Point:
        """The point, moved to the maximum over mu and beta."""


def predict(x: Array, beta: Array) -> Array:
    return (x * beta[:, None, :]).sum(axis=-1)


def highest_peak(tables: Tables, start: Point, y: Array, least_se: Array) -> Point:
    """The start's tau is zero, or stands for it. `y` holds rough estimates of the effects."""
    last = tables.maximised(start)
    # No good fit misses by more than the intercept alone would, or without one than zero would.
    has_intercept = ((tables.x[..., 0] == 1) | ~tables.x.any(axis=-1)).all(axis=-1)
    reach = np.where(has_intercept, np.ptp(y, axis=-1), np.abs(y).max(axis=-1))
    best = last[np.arange(len(y))]
    best.tau[:] = 0
    # The likelihood is even in tau, so its slope at zero is zero.
    rising = np.where(last.tau > 0, last.slope > 0, last.curvature < 0)
    best.value[rising] = -np.inf
    rows = np.flatnonzero(np.isfinite(last.value))
    last, rising = last[rows], rising[rows]
    while len(rows):
        tau = np.maximum(_GRID_RATIO * last.tau, least_se[rows] / 2)
        point = tables[rows].maximised(last.moved(tau))
        if (passed := rising & (point.slope <= 0)).any():
            peak = _refined(tables[rows[passed]], last.tau[passed], point[passed])
            higher = (peak.value > best.value[rows[passed]]) | np.isnan(peak.value)
            best[rows[passed][higher]] = peak[higher]
        rising = point.slope > 0
        best.value[rows[np.isnan(point.value) | (rising & (tau > _MAX_TAU))]] = np.nan
        # Once tau exceeds every residual, each trial's likelihood falls with it.
        widest = np.abs(y[rows] - predict(tables.x[rows], point.beta)).max(axis=-1)
        widest = np.minimum(widest, reach[rows])
        go_on = (rising | (tau < np.minimum(widest, _MAX_TAU))) & ~np.isnan(best.value[rows])
        rows, last, rising = rows[go_on], point[go_on], rising[go_on]
    return best


def _refined(tables: Tables, low: Array, point: Point) -> Point:
    """The peak between tau = low and the point, by Newton's steps inside a bracket."""
    high, tolerance = point.tau.copy(), TOLERANCE * point.tau
    rows = np.arange(len(low))
    for _ in range(MAX_STEPS):
        old = point[rows]
        # Newton's step in tau2, where the slope has no root at zero to be drawn to.
        square = old.tau**2 + 2 * old.tau * old.slope / (old.curvature + old.slope / old.tau)
        tau = np.sqrt(square)
        tau = np.where((low[rows] <= tau) & (tau <= high[rows]), tau, (low + high)[rows] / 2)
        point[rows] = new = tables[rows].maximised(old.moved(tau))
        low[rows] = np.where(new.slope > 0, tau, low[rows])
        high[rows] = np.where(new.slope > 0, high[rows], tau)
        rows = rows[(np.abs(tau - old.tau) > tolerance[rows]) & ~np.isnan(new.value)]
        if not len(rows):
            break
    point.value[rows] = np.nan
    return point
