"""Maximum likelihood in the binomial-normal model of log odds ratios, with fixed baselines.

For a given tau, the log-likelihood is concave in the baselines and the coefficients, and Newton's
method finds their maximum.

With z standard normal, the log odds are mu + eta + coding tau z among the treated and
mu + (coding - 1) tau z among the controls.

z is integrated out by the trapezoidal rule, outwards from the mode until nothing is left. The
integrand is smooth and log-concave, so that gives nearly full precision. Gauss-Hermite nodes do
not: an arm without events puts a cliff on one side of the mode.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.least_squares import least_squares
from simstudy.kernels.tau_search import (
    MAX_EFFECT,
    MAX_STEPS,
    TOLERANCE,
    Point,
    highest_peak,
    predict,
)
from simstudy.kernels.vector.compiler import helper, kernel, plain

# The rows of the result: the log-likelihood, its gradient, and the negative of its Hessian.
VALUE, MU, ETA, TAU, MU_MU, MU_ETA, MU_TAU, ETA_ETA, ETA_TAU, TAU_TAU = range(10)

# The nodes' spacing is within these fractions of the peak's width and of a unit of log odds.
_PER_WIDTH, _PER_LOG_ODDS = 0.7, 0.4
_ROUGH = 0.03  # a last step on the way, where the search over tau will take further ones
_NEGLIGIBLE = 1e-16  # of the height at the mode


Likelihoods = Callable[[Array, Array, Array, Array], Array]  # as `table_likelihoods`


@dataclass(frozen=True)
class _Tables:
    """A batch of meta-analyses. Trials that are not `used` have rows of zeros in `x`."""

    cells: Array
    x: Array
    used: Array
    likelihoods: Likelihoods
    enough: float  # a last step where tau > 0

    def __getitem__(self, rows: Array) -> _Tables:
        return _Tables(
            self.cells[rows], self.x[rows], self.used[rows], self.likelihoods, self.enough
        )

    def maximised(self, point: Point) -> Point:
        rows = np.arange(len(point.tau))
        for _ in range(MAX_STEPS):
            point[rows], length = _newton_step(self[rows], point[rows])
            rows = rows[length > np.where(point.tau[rows] > 0, self.enough, TOLERANCE)]
            if not len(rows):
                break
        point.value[rows] = np.nan
        return point


def fit_binomial_normal(cells: Array, x: Array, coding: float) -> tuple[Array, Array, Array]:
    """`fit_tables` for this module's model."""
    return fit_tables(cells, x, functools.partial(table_likelihoods, coding=coding), TOLERANCE)


def fit_tables(
    cells: Array, x: Array, likelihoods: Likelihoods, enough: float = _ROUGH
) -> tuple[Array, Array, Array]:
    """tau2 (n,), the coefficients and their standard errors (n, p), from tables (n, k, 4).

    All are NaN for a replicate whose likelihood has no finite maximum.
    """
    a, b, c, d = np.moveaxis(cells, -1, 0)
    used = (a + c > 0) & (b + d > 0)
    tables = _Tables(cells, x * used[..., None], used, likelihoods, enough)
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
    parts[:, used] = tables.likelihoods(tables.cells[used], point.mu[used], eta[used], taus[used])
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


@helper
def risks_of(log_odds: float) -> tuple[float, float]:
    """The risk and its complement, each to full precision."""
    small = math.exp(-abs(log_odds))
    large = 1 / (1 + small)
    return (large, small * large) if log_odds > 0 else (small * large, large)


@helper
def _moved(p: float, q: float, shift: float) -> tuple[float, float, float]:
    """The risks after a shift of the log odds, and the change in log(1 + odds).

    Working with changes keeps the weights of the nodes precise for arms of millions.
    """
    if abs(shift) < 0.01:
        growth = math.expm1(shift)
        factor, total, change = 1 + growth, 1 + p * growth, math.log1p(p * growth)
    else:
        factor = math.exp(shift)
        total = q + p * factor
        change = math.log(total)
    return p * factor / total, q / total, change


@helper
def mode_of(
    a: float, b: float, c: float, d: float, at_t: float, at_c: float, by_t: float, by_c: float
) -> float:
    """The z that maximises the integrand, by Newton's steps inside a bracket."""
    high = abs(by_t) * (a + b) + abs(by_c) * (c + d) + 1
    low, z, reach = -high, 0.0, max(abs(by_t), abs(by_c))
    for _ in range(200):
        p_t, q_t = risks_of(at_t + by_t * z)
        p_c, q_c = risks_of(at_c + by_c * z)
        slope = by_t * (a * q_t - b * p_t) + by_c * (c * q_c - d * p_c) - z
        curvature = 1 + by_t**2 * (a + b) * p_t * q_t + by_c**2 * (c + d) * p_c * q_c
        step = slope / curvature
        if slope * step < 1e-12:
            return z + step
        if slope > 0:
            low = z
        else:
            high = z
        z += step if reach * abs(step) < 2 else math.copysign(2 / reach, step)
        if not low < z < high:
            z = (low + high) / 2
    return math.nan


@kernel
def _integrate(cells: Array, mu: Array, eta: Array, tau: Array, coding: float, out: Array) -> None:
    for i in range(len(cells)):
        a, b, c, d = cells[i, 0], cells[i, 1], cells[i, 2], cells[i, 3]
        by_t, by_c = coding * tau[i], (coding - 1) * tau[i]
        mode = mode_of(a, b, c, d, mu[i] + eta[i], mu[i], by_t, by_c)
        at_t, at_c = mu[i] + eta[i] + by_t * mode, mu[i] + by_c * mode
        p_t, q_t = risks_of(at_t)
        p_c, q_c = risks_of(at_c)
        curvature = 1 + by_t**2 * (a + b) * p_t * q_t + by_c**2 * (c + d) * p_c * q_c
        reach = max(abs(by_t), abs(by_c))
        spacing = 1 / math.sqrt(curvature / _PER_WIDTH**2 + (reach / _PER_LOG_ODDS) ** 2)
        node, direction = 0, 1
        while True:
            offset = spacing * node
            z = mode + offset
            risk_t, rest_t, change_t = _moved(p_t, q_t, by_t * offset)
            risk_c, rest_c, change_c = _moved(p_c, q_c, by_c * offset)
            change = (a * by_t + c * by_c) * offset - (a + b) * change_t - (c + d) * change_c
            weight = math.exp(change - offset * (mode + offset / 2))
            score_t, score_c = a * rest_t - b * risk_t, c * rest_c - d * risk_c
            info_t, info_c = (a + b) * risk_t * rest_t, (c + d) * risk_c * rest_c
            z_t, z_c = coding * z, (coding - 1) * z
            of_mu, of_tau = score_t + score_c, z_t * score_t + z_c * score_c
            out[VALUE, i] += weight
            out[MU, i] += weight * of_mu
            out[ETA, i] += weight * score_t
            out[TAU, i] += weight * of_tau
            # Louis' identity: the mean information given z, less the variance of the score.
            out[MU_MU, i] += weight * (info_t + info_c - of_mu**2)
            out[MU_ETA, i] += weight * (info_t - of_mu * score_t)
            out[MU_TAU, i] += weight * (z_t * info_t + z_c * info_c - of_mu * of_tau)
            out[ETA_ETA, i] += weight * (info_t - score_t**2)
            out[ETA_TAU, i] += weight * (z_t * info_t - score_t * of_tau)
            out[TAU_TAU, i] += weight * (z_t**2 * info_t + z_c**2 * info_c - of_tau**2)
            if weight > _NEGLIGIBLE:
                node += direction
            elif direction > 0:
                node = direction = -1
            else:
                break
        mass = out[VALUE, i]
        for row in range(MU, TAU_TAU + 1):
            out[row, i] /= mass
        row = MU_MU
        for first in range(MU, TAU + 1):
            for second in range(first, TAU + 1):
                out[row, i] += out[first, i] * out[second, i]
                row += 1
        peak = a * math.log(p_t) + b * math.log(q_t) + c * math.log(p_c) + d * math.log(q_c)
        out[VALUE, i] = peak - mode**2 / 2 + math.log(mass * spacing / math.sqrt(2 * math.pi))


def table_likelihoods(cells: Array, mu: Array, eta: Array, tau: Array, coding: float) -> Array:
    """For m tables (m, 4), the rows `VALUE` to `TAU_TAU` (10, m).

    A table is the events and non-events among the treated, then among the controls. The
    log-likelihood leaves out the binomial coefficients.
    """
    out = np.zeros((TAU_TAU + 1, len(cells)))
    _integrate(plain(cells), plain(mu), plain(eta), plain(tau), float(coding), out)
    return out
