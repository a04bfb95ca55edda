"""Maximum likelihood in the binomial-normal model, with a fixed baseline for each trial.

For a given tau, the log-likelihood is concave in the baselines and the coefficients, and Newton's
method finds their maximum. What is left is a function of tau that may have several peaks. So tau
climbs a geometric grid, each peak that it passes is refined, and the highest stands.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.least_squares import least_squares
from simstudy.kernels.logistic_normal import table_likelihoods

_GRID_RATIO = 1.5
_MAX_TAU = 25.0  # the maximum is taken to lie at infinity beyond this,
_MAX_LOG_ODDS_RATIO = 25.0  # and likewise beyond this
_MAX_STEPS = 100
_TOLERANCE = 1e-6  # of a last Newton step, which leaves about its square


@dataclass
class _Point:
    """For each replicate, the best baselines and coefficients at some tau."""

    tau: Array
    mu: Array
    beta: Array
    value: Array  # the profile log-likelihood, NaN if it was not found
    slope: Array  # its derivative in tau
    curvature: Array  # the negative of its second derivative
    variance: Array  # of beta, were tau known
    mu_drift: Array  # the derivatives of mu and beta in tau
    beta_drift: Array

    def __getitem__(self, rows: Array) -> _Point:
        return _Point(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __setitem__(self, rows: Array, other: _Point) -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)

    def moved(self, tau: Array) -> _Point:
        """A copy to start from at another tau."""
        point, change = self[np.arange(len(tau))], (tau - self.tau)[:, None]
        point.tau = tau.copy()
        point.mu += change * self.mu_drift
        point.beta += change * self.beta_drift
        return point


@dataclass(frozen=True)
class _Tables:
    """A batch of meta-analyses. Trials that are not `used` have rows of zeros in `x`."""

    cells: Array
    x: Array
    used: Array
    coding: float

    def __getitem__(self, rows: Array) -> _Tables:
        return _Tables(self.cells[rows], self.x[rows], self.used[rows], self.coding)

    def predict(self, beta: Array) -> Array:
        return (self.x * beta[:, None, :]).sum(axis=-1)


def fit_binomial_normal(cells: Array, x: Array, coding: float) -> tuple[Array, Array, Array]:
    """tau2 (n,), the coefficients and their standard errors (n, p), from tables (n, k, 4).

    All are NaN for a replicate whose likelihood has no finite maximum.
    """
    a, b, c, d = np.moveaxis(cells, -1, 0)
    used = (a + c > 0) & (b + d > 0)
    tables = _Tables(cells, x * used[..., None], used, coding)
    with np.errstate(all="ignore"):  # a fit that breaks down ends as NaN
        best = _highest_peak(tables)
        through_tau = np.where(best.tau > 0, 1 / best.curvature, 0.0)
        se = np.sqrt(best.variance + best.beta_drift**2 * through_tau[:, None])
    found = np.where(np.isfinite(best.value) & (through_tau >= 0), 1.0, np.nan)
    return found * best.tau**2, found[:, None] * best.beta, found[:, None] * se


def _highest_peak(tables: _Tables) -> _Point:
    a, b, c, d = np.moveaxis(tables.cells + 0.5, -1, 0)
    y = np.log(a * d / (b * c)) * tables.used
    weights = tables.used / (1 / a + 1 / b + 1 / c + 1 / d)
    least_se = weights.max(axis=-1) ** -0.5
    beta = least_squares(y, tables.x, weights)[0]
    mu = np.log((a + c) / (b + d)) - tables.predict(beta) * (a + b) / (a + b + c + d)
    blanks = (np.zeros(like.shape) for like in (least_se, least_se, least_se, beta, mu, beta))
    last = _maximised(tables, _Point(np.zeros(len(y)), mu, beta, *blanks))

    best = last[np.arange(len(y))]
    rising = last.curvature < 0  # the likelihood is even in tau, so its slope at zero is zero
    best.value[rising] = -np.inf
    rows = np.flatnonzero(np.isfinite(last.value))
    last, rising = last[rows], rising[rows]
    while len(rows):
        tau = np.maximum(_GRID_RATIO * last.tau, least_se[rows] / 2)
        point = _maximised(tables[rows], last.moved(tau))
        if (passed := rising & (point.slope <= 0)).any():
            peak = _refined(tables[rows[passed]], last.tau[passed], point[passed])
            higher = (peak.value > best.value[rows[passed]]) | np.isnan(peak.value)
            best[rows[passed][higher]] = peak[higher]
        rising = point.slope > 0
        best.value[rows[np.isnan(point.value) | (rising & (tau > _MAX_TAU))]] = np.nan
        # Once tau exceeds every residual, each trial's likelihood falls with it.
        widest = np.abs(y[rows] - tables[rows].predict(point.beta)).max(axis=-1)
        widest = np.minimum(widest, np.ptp(y[rows], axis=-1))
        go_on = (rising | (tau < np.minimum(widest, _MAX_TAU))) & ~np.isnan(best.value[rows])
        rows, last, rising = rows[go_on], point[go_on], rising[go_on]
    return best


def _refined(tables: _Tables, low: Array, point: _Point) -> _Point:
    """The peak between tau = low and the point, by Newton's steps inside a bracket."""
    high, tolerance = point.tau.copy(), _TOLERANCE * point.tau
    rows = np.arange(len(low))
    for _ in range(_MAX_STEPS):
        old = point[rows]
        # Newton's step in tau2, where the slope has no root at zero to be drawn to.
        square = old.tau**2 + 2 * old.tau * old.slope / (old.curvature + old.slope / old.tau)
        tau = np.sqrt(square)
        tau = np.where((low[rows] <= tau) & (tau <= high[rows]), tau, (low + high)[rows] / 2)
        point[rows] = new = _maximised(tables[rows], old.moved(tau))
        low[rows] = np.where(new.slope > 0, tau, low[rows])
        high[rows] = np.where(new.slope > 0, high[rows], tau)
        rows = rows[(np.abs(tau - old.tau) > tolerance[rows]) & ~np.isnan(new.value)]
        if not len(rows):
            break
    point.value[rows] = np.nan
    return point


def _maximised(tables: _Tables, point: _Point) -> _Point:
    """Move the point to the maximum over mu and beta."""
    rows = np.arange(len(point.tau))
    for _ in range(_MAX_STEPS):
        point[rows], length = _newton_step(tables[rows], point[rows])
        rows = rows[length > _TOLERANCE]
        if not len(rows):
            break
    point.value[rows] = np.nan
    return point


def _newton_step(tables: _Tables, point: _Point) -> tuple[_Point, Array]:
    """The next point, and the longest change in a log odds that the full step would make."""
    used, eta = tables.used, tables.predict(point.beta)
    taus = np.broadcast_to(point.tau[:, None], used.shape)
    parts = np.zeros((10, *used.shape))
    parts[:, used] = table_likelihoods(
        tables.cells[used], point.mu[used], eta[used], taus[used], tables.coding
    )
    value, of_mu, of_eta, of_tau, mu_mu, mu_eta, mu_tau, eta_eta, eta_tau, tau_tau = parts
    # Each baseline belongs to one trial. With it eliminated, the step is weighted least squares.
    mu_mu[~used] = 1.0
    weights = eta_eta - mu_eta**2 / mu_mu

    def solved(for_mu: Array, for_eta: Array) -> tuple[Array, Array, Array, Array]:
        response = np.where(weights != 0, (for_eta - mu_eta * for_mu / mu_mu) / weights, 0.0)
        in_beta, cov = least_squares(response, tables.x, weights)[:2]
        in_eta = tables.predict(in_beta)
        return (for_mu - mu_eta * in_eta) / mu_mu, in_eta, in_beta, cov

    mu_step, eta_step, beta_step, cov = solved(of_mu, of_eta)
    mu_drift, eta_drift, beta_drift, _ = solved(-mu_tau, -eta_tau)
    length = np.maximum(np.abs(mu_step), np.abs(mu_step + eta_step)).max(axis=-1)
    length[np.abs(eta).max(axis=-1) > _MAX_LOG_ODDS_RATIO] = np.nan
    # A logistic likelihood's curvature changes by at most e to the length of a step.
    damping = np.where(length > 0.5, np.log1p(length) / length, 1.0)[:, None]
    gain = (of_mu * mu_step + of_eta * eta_step) / 2
    return _Point(
        tau=point.tau,
        mu=point.mu + damping * mu_step,
        beta=point.beta + damping * beta_step,
        value=np.where(np.isfinite(length), (value + gain).sum(axis=-1), np.nan),
        slope=(of_tau - mu_tau * mu_step - eta_tau * eta_step).sum(axis=-1),
        curvature=(tau_tau + mu_tau * mu_drift + eta_tau * eta_drift).sum(axis=-1),
        variance=np.diagonal(cov, axis1=-2, axis2=-1),
        mu_drift=mu_drift,
        beta_drift=beta_drift,
    ), length
