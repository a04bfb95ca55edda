"""Maximum likelihood in the binomial-normal model of log odds ratios, with normal baselines.

With u and z standard normal, the log odds are mu + sigma u - tau z / 2 among the controls, and
mu + eta + sigma u + tau z / 2 among the treated. The plane of u and z is turned so that its second
axis, t, moves the treated alone, and is summed by the trapezoidal rule outwards from the mode.
"""

from __future__ import annotations

import math

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.counts.conditional import arm
from simstudy.kernels.counts.newton import chained, coefficients_of, maximised, standardised
from simstudy.kernels.vector.compiler import helper, kernel, plain

_PER_WIDTH, _PER_LOG_ODDS = 0.9, 0.55  # the nodes' spacing is within these
_NEGLIGIBLE = 1e-10  # of the height at the mode


@helper
def _mode(
    cells: Array, mu: float, eta: float, by_c: float, by_s: float, by_t: float
) -> tuple[float, float, float, float, float, float]:
    """s, t, the log integrand, and the negatives of its curvatures in s, in both and in t."""
    s = t = 0.0
    for _ in range(200):
        value_t, score_t, info_t = arm(cells[0], cells[1], mu + eta + by_s * s + by_t * t)
        value_c, score_c, info_c = arm(cells[2], cells[3], mu + by_c * s)
        of_s, of_t = by_s * score_t + by_c * score_c - s, by_t * score_t - t
        ss, st, tt = (
            1 + by_s**2 * info_t + by_c**2 * info_c,
            by_s * by_t * info_t,
            1 + by_t**2 * info_t,
        )
        determinant = ss * tt - st * st
        ds, dt = (tt * of_s - st * of_t) / determinant, (ss * of_t - st * of_s) / determinant
        if not of_s * ds + of_t * dt > 1e-3:
            return s, t, value_t + value_c - (s * s + t * t) / 2, ss, st, tt
        length = max(abs(by_s * ds + by_t * dt), abs(by_c * ds))
        damping = math.log1p(length) / length if length > 0.5 else 1.0
        s, t = s + damping * ds, t + damping * dt
    return s, t, math.nan, 1.0, 0.0, 1.0


@kernel
def _integrate(cells: Array, at: Array, value: Array, gradient: Array, information: Array) -> None:
    """For tables (m, 4) at their eta, mu, sigma and tau (m, 4)."""
    for i in range(len(cells)):
        eta, mu, sigma, half = at[i, 0], at[i, 1], at[i, 2], at[i, 3] / 2
        by_c = math.hypot(sigma, half)
        cos, sin = (sigma / by_c, half / by_c) if by_c > 0 else (1.0, 0.0)
        by_s, by_t = sigma * cos - half * sin, sigma * sin + half * cos
        mode_s, mode_t, peak, ss, st, tt = _mode(cells[i], mu, eta, by_c, by_s, by_t)
        gap_s = 1 / math.sqrt((ss - st * st / tt) / _PER_WIDTH**2 + (by_c / _PER_LOG_ODDS) ** 2)
        gap_t = 1 / math.sqrt(tt / _PER_WIDTH**2 + (by_t / _PER_LOG_ODDS) ** 2)
        mass, line, way = 0.0, 0, 1
        while True:
            s, before = mode_s + gap_s * line, mass
            value_c, score_c, info_c = arm(cells[i, 2], cells[i, 3], mu + by_c * s)
            centre, base = mode_t - st / tt * gap_s * line, value_c - s * s / 2 - peak
            node, direction, last, first = 0, 1, 0.0, 0.0
            while True:
                t = centre + gap_t * node
                own, score, info = arm(cells[i, 0], cells[i, 1], mu + eta + by_s * s + by_t * t)
                height = base + own - t * t / 2
                weight = math.exp(height)
                u, z = cos * s + sin * t, (cos * t - sin * s) / 2
                treated, control = (1.0, 1.0, u, z), (0.0, 1.0, u, -z)
                mass += weight
                for j in range(4):
                    slope = score * treated[j] + score_c * control[j]
                    gradient[i, j] += weight * slope
                    of_t = weight * (info * treated[j] - slope * score)  # Louis' identity
                    of_c = weight * (info_c * control[j] - slope * score_c)
                    for m in range(j + 1):
                        information[i, j, m] += of_t * treated[m] + of_c * control[m]
                first = height if node == 0 else first
                if (weight > _NEGLIGIBLE or node == 0 or height > last) and weight < math.inf:
                    node, last = node + direction, height
                elif direction > 0:
                    node, direction, last = -1, -1, first
                else:
                    break
            if mass - before > _NEGLIGIBLE:
                line += way
            elif way > 0:
                line = way = -1
            else:
                break
        value[i] = peak + math.log(mass * gap_s * gap_t / (2 * math.pi))
        for j in range(4):
            gradient[i, j] /= mass
            for m in range(j + 1):
                entry = information[i, j, m] / mass + gradient[i, j] * gradient[i, m]
                information[i, j, m] = information[i, m, j] = entry


def fit_random_baselines(cells: Array, x: Array) -> tuple[Array, Array, Array]:
    """tau2 (n,), the coefficients and their standard errors (n, p), from tables (n, k, 4)."""
    (n, k, p), (x, back) = x.shape, standardised(x)
    jacobian = np.zeros((n, k, 4, p + 3))
    jacobian[..., 0, :p], jacobian[..., 1:, p:] = x, np.eye(3)

    def likelihood(rows: Array, at: Array) -> tuple[Array, Array, Array]:
        inner, m = (jacobian[rows] @ at[:, None, :, None]).reshape(-1, 4), len(rows) * k
        out = np.zeros(m), np.zeros((m, 4)), np.zeros((m, 4, 4))
        _integrate(plain(cells[rows].reshape(m, 4)), plain(inner), *out)
        value, gradient, information = (a.reshape(len(rows), k, *a.shape[1:]) for a in out)
        return value.sum(axis=1), *chained(gradient, information, jacobian[rows])

    a, b, c, d = np.moveaxis(cells + 0.5, -1, 0)
    y, baselines = np.log(a * d / (b * c)), np.log((a + c) / (b + d))
    spreads = np.maximum(0.5, [baselines.std(axis=1), y.std(axis=1) * 0.7])
    start = np.column_stack([(x * y[..., None]).mean(axis=1), np.log(c / d).mean(axis=1), *spreads])
    at, cov = maximised(likelihood, start)
    return at[:, -1] ** 2, *coefficients_of(at, cov, back)
