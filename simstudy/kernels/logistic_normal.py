"""The likelihood of a 2 x 2 table whose log odds ratio has a normal random effect.

With z standard normal, the log odds are mu + eta + coding tau z among the treated and
mu + (coding - 1) tau z among the controls.

z is integrated out by the trapezoidal rule, outwards from the mode until nothing is left. The
integrand is smooth and log-concave, so that gives nearly full precision. Gauss-Hermite nodes do
not: an arm without events puts a cliff on one side of the mode.
"""

from __future__ import annotations

import math

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.compiler import helper, kernel, plain

# The rows of the result: the log-likelihood, its gradient, and the negative of its Hessian.
VALUE, MU, ETA, TAU, MU_MU, MU_ETA, MU_TAU, ETA_ETA, ETA_TAU, TAU_TAU = range(10)

# The nodes' spacing is within these fractions of the peak's width and of a unit of log odds.
_PER_WIDTH, _PER_LOG_ODDS = 0.7, 0.4
_NEGLIGIBLE = 1e-16  # of the height at the mode


@helper
def _risks(log_odds: float) -> tuple[float, float]:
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
def _mode(
    a: float, b: float, c: float, d: float, at_t: float, at_c: float, by_t: float, by_c: float
) -> float:
    """The z that maximises the integrand, by Newton's steps inside a bracket."""
    high = abs(by_t) * (a + b) + abs(by_c) * (c + d) + 1
    low, z, reach = -high, 0.0, max(abs(by_t), abs(by_c))
    for _ in range(200):
        p_t, q_t = _risks(at_t + by_t * z)
        p_c, q_c = _risks(at_c + by_c * z)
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
        mode = _mode(a, b, c, d, mu[i] + eta[i], mu[i], by_t, by_c)
        at_t, at_c = mu[i] + eta[i] + by_t * mode, mu[i] + by_c * mode
        p_t, q_t = _risks(at_t)
        p_c, q_c = _risks(at_c)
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
