"""Maximum likelihood in the binomial-normal model of log odds ratios, with fixed baselines.

For a given tau, the log-likelihood is concave in the baselines and the coefficients, and Newton's
method finds their maximum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.least_squares import least_squares
from simstudy.kernels.logistic_normal import table_likelihoods
from simstudy.kernels.tau_search import (
    MAX_EFFECT,
    MAX_STEPS,
    TOLERANCE,
    Point,
    highest_peak,
    predict,
)


@dataclass(frozen=True)
class _Tables:
    """A batch of meta-analyses. Trials that are not `used` have rows of zeros in `x`."""

    cells: Array
    x: Array
    used: Array
    coding: float

    def __getitem__(self, rows: Array) -> _Tables:
        return _Tables(self.cells[rows], self.x[rows], self.used[rows], self.coding)

    def maximised(self, point: Point) -> Point:
        rows = np.arange(len(point.tau))
        for _ in range(MAX_STEPS):
            point[rows], length = _newton_step(self[rows], point[rows])
            rows = rows[length > TOLERANCE]
            if not len(rows):
                break
        point.value[rows] = np.nan
        return point


def fit_binomial_normal(cells: Array, x: Array, coding: float) -> tuple[Array, Array, Array]:
    """tau2 (n,), the coefficients and their standard errors (n, p), from tables (n, k, 4).

    All are NaN for a replicate whose likelihood has no finite maximum.
    """
    a, b, c, d = np.moveaxis(cells, -1, 0)
    used = (a + c > 0) & (b + d > 0)
    tables = _Tables(cells, x * used[..., None], used, coding)
    with np.errstate(all="ignore"):  # a fit that breaks down ends as NaN
        a, b, c, d = np.moveaxis(cells + 0.5, -1, 0)
        y = np.log(a * d / (b * c)) * used
        weights = used / (1 / a + 1 / b + 1 / c + 1 / d)
        beta = least_squares(y, tables.x, weights)[0]
        mu = np.log((a + c) / (b + d)) - predict(tables.x, beta) * (a + b) / (a + b + c + d)
        start = Point.start(np.zeros(len(y)), mu, beta)
        return highest_peak(tables, start, y, weights.max(axis=-1) ** -0.5).estimates()


def _newton_step(tables: _Tables, point: Point) -> tuple[Point, Array]:
    """The next point, and the longest change in a log odds that the full step would make."""
    used, eta = tables.used, predict(tables.x, point.beta)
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
        in_eta = predict(tables.x, in_beta)
        return (for_mu - mu_eta * in_eta) / mu_mu, in_eta, in_beta, cov

    mu_step, eta_step, beta_step, cov = solved(of_mu, of_eta)
    mu_drift, eta_drift, beta_drift, _ = solved(-mu_tau, -eta_tau)
    length = np.maximum(np.abs(mu_step), np.abs(mu_step + eta_step)).max(axis=-1)
    length[np.abs(eta).max(axis=-1) > MAX_EFFECT] = np.nan
    # A logistic likelihood's curvature changes by at most e to the length of a step.
    damping = np.where(length > 0.5, np.log1p(length) / length, 1.0)[:, None]
    gain = (of_mu * mu_step + of_eta * eta_step) / 2
    return Point(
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
