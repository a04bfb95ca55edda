"""Maximum likelihood in the binomial-normal model of log risk ratios or risk differences.

With the baselines at their best, the log-likelihood at a given tau is concave in the coefficients.
At tau = 0 it has corners, where a fitted risk meets 0 or 1. So a tau far below every standard
error, which rounds the corners, stands in for zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.clipped_normal import profile_likelihoods
from simstudy.kernels.least_squares import least_squares
from simstudy.kernels.tau_search import MAX_EFFECT, MAX_STEPS, Point, highest_peak, predict

_ZERO_TAU = 1e-3  # of the least standard error
_LEAST_INFORMATION = 1e-6  # as a share of the usual: with less, the likelihood is flat
_TOLERANCE = 1e-11  # of what a last Newton step would add to the log-likelihood


@dataclass(frozen=True)
class _Tables:
    """A batch of meta-analyses. Trials that are not used have no weight, and zeros in `x`."""

    cells: Array
    x: Array
    weights: Array  # the usual large-sample ones
    log: bool

    def __getitem__(self, rows: Array) -> _Tables:
        return _Tables(self.cells[rows], self.x[rows], self.weights[rows], self.log)

    def likelihoods(self, point: Point) -> Array:
        used, eta = self.weights > 0, predict(self.x, point.beta)
        taus, parts = np.broadcast_to(point.tau[:, None], used.shape), np.zeros((7, *used.shape))
        parts[:, used] = profile_likelihoods(
            self.cells[used], point.mu[used], eta[used], taus[used], self.log
        )
        return parts

    def maximised(self, point: Point) -> Point:
        """Newton's method, with steps that are halved until the likelihood rises."""
        rows = np.arange(len(point.tau))
        point, step, gain = self._examined(point)
        for _ in range(3 * MAX_STEPS):
            rows = rows[gain[rows] > _TOLERANCE]
            if not len(rows):
                break
            tables, trial = self[rows], point[rows]
            length = np.abs(predict(tables.x, step[rows])).max(axis=-1, keepdims=True)
            step[rows] /= np.maximum(1, length)
            trial.beta += step[rows]
            trial, next_step, next_gain = tables._examined(trial)
            rounding = 1e-14 * np.abs(trial.value)
            rose = trial.value >= point.value[rows] - rounding
            step[rows[~rose]] /= 2
            risen = rows[rose]
            point[risen], step[risen], gain[risen] = trial[rose], next_step[rose], next_gain[rose]
        point.value[rows] = np.nan
        point.beta += step
        return point

    def _examined(self, point: Point) -> tuple[Point, Array, Array]:
        """The point with all its parts, Newton's step from it, and what that would gain."""
        mu, value, of_eta, of_tau, eta_eta, eta_tau, tau_tau = self.likelihoods(point)
        weights = np.maximum(eta_eta, 1e-3 * _LEAST_INFORMATION * self.weights)

        def solved(gradient: Array) -> tuple[Array, Array, Array]:
            response = np.where(weights > 0, gradient / weights, 0.0)
            in_beta, cov = least_squares(response, self.x, weights)[:2]
            return in_beta, predict(self.x, in_beta), cov

        (step, eta_step, cov), (drift, eta_drift, _) = solved(of_eta), solved(-eta_tau)
        gain = (of_eta * eta_step).sum(axis=-1) / 2
        gain[np.abs(predict(self.x, point.beta)).max(axis=-1) > MAX_EFFECT] = np.nan
        found = Point(
            tau=point.tau,
            mu=mu,
            beta=point.beta,
            value=value.sum(axis=-1) + 0 * gain,
            slope=(of_tau - eta_tau * eta_step).sum(axis=-1),
            curvature=(tau_tau + eta_tau * eta_drift).sum(axis=-1),
            variance=np.diagonal(cov, axis1=-2, axis2=-1).copy(),
            mu_drift=np.zeros_like(mu),
            beta_drift=drift,
        )
        return found, step, gain


def fit_clipped_binomial(cells: Array, x: Array, log: bool) -> tuple[Array, Array, Array]:
    """tau2 (n,), the coefficients and their standard errors (n, p), from tables (n, k, 4).

    All are NaN for a replicate whose likelihood has no single, finite maximum.
    """
    a, b, c, d = np.moveaxis(cells + 0.5, -1, 0)
    p_t, p_c = a / (a + b), c / (c + d)
    no_events, only_events = (cells[..., j::2].sum(axis=-1) == 0 for j in range(2))
    if log:
        mu, y = np.log(p_c), np.log(p_t / p_c) * ~no_events
        weights = ~no_events / ((1 - p_t) / a + (1 - p_c) / c)
    else:
        mu, y = p_c, p_t - p_c
        weights = 1 / (p_t * (1 - p_t) / (a + b) + p_c * (1 - p_c) / (c + d))
    tables = _Tables(cells, x * (weights > 0)[..., None], weights, log)
    with np.errstate(all="ignore"):  # a fit that breaks down ends as NaN
        least_se = weights.max(axis=-1) ** -0.5
        start_tau, beta = _ZERO_TAU * least_se, least_squares(y, tables.x, weights)[0]
        best = highest_peak(tables, Point.start(start_tau, mu, beta), y, least_se)
        end = best.moved(best.tau)
        end.tau = np.maximum(best.tau, start_tau)
        _, _, slope, _, information, _, _ = tables.likelihoods(end)
        # The curvature of a rounded corner is no information.
        corner = (best.tau == 0)[:, None] & (no_events | only_events)
        best.variance = _variances(tables.x, information * ~corner)
        # Nor is that of a trial which every further step the same way would fit as well.
        level = (cells[..., :2].min(axis=-1) == 0) & (slope**2 < _LEAST_INFORMATION * weights)
        shares = _variances(tables.x, weights) / _variances(tables.x, information * ~level)
        best.value[~(shares > _LEAST_INFORMATION).all(axis=-1)] = np.nan
        return best.estimates()


def _variances(x: Array, weights: Array) -> Array:
    cov = least_squares(np.zeros(weights.shape), x, weights)[1]
    return np.diagonal(cov, axis1=-2, axis2=-1)
