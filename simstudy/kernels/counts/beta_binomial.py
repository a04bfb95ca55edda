"""Maximum likelihood for arms that are independent beta-binomial counts with one dispersion.

An arm's risk has the mean m and the variance m (1 - m) t / (1 + t). The likelihood of y events in n
is the product of m + j t over j < y, and of 1 - m + j t over j < n - y, divided by that of 1 + j t
over j < n. Gamma functions would lose all precision near t = 0, where the maximum often lies.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from simstudy.core.data import Array
from simstudy.kernels.counts.newton import chained, coefficients_of, maximised, standardised
from simstudy.kernels.vector.compiler import helper, kernel, plain

_SUMMED = 16  # terms, after which Euler and Maclaurin's formula errs by 1e-9


@helper
def _primitives(j: float, t: float) -> tuple[float, float, float]:
    """What the three `_sums` gain up to the half-integer j, but for a constant."""
    u = j * t
    if u < 0.03:
        first = second = third = 0.0
        for n in range(9, -1, -1):
            first = 1 / ((n + 1) * (n + 2)) - u * first
            second, third = 1 / (n + 2) - u * second, (n + 1) / (n + 3) - u * third
        first *= u
    else:
        log = math.log1p(u)
        first, second = (1 + u) * log / u - 1, (u - log) / u**2
        third = (u + u / (1 + u) - 2 * log) / u**3
    w, c = 1 / (1 + u), 7 / 5760
    return (
        j * first - t * w / 24 + c * 2 * (t * w) ** 3,
        j**2 * second - w**2 / 24 + c * 6 * t**2 * w**4,
        j**3 * third - j * w**3 / 12 + c * 12 * t * w**4 * (2 * u * w - 1),
    )


@helper
def _sums(count: float, t: float) -> tuple[float, float, float]:
    """Those of log(1 + j t), of j / (1 + j t) and of its square, over j < count."""
    product, first, second = 1.0, 0.0, 0.0
    is_short = count <= _SUMMED and count == math.floor(count)
    for j in range(1, int(count) if is_short else _SUMMED):
        term = j / (1 + j * t)
        product, first, second = product * (1 + j * t), first + term, second + term * term
    if is_short:
        return math.log(product), first, second
    if count < _SUMMED:  # a fraction: take back the terms that bring it beyond the summed ones
        for j in range(_SUMMED):
            term = (count + j) / (1 + (count + j) * t)
            product, first, second = product / (1 + (count + j) * t), first - term, second - term**2
        count += _SUMMED
    end, begin = _primitives(count - 0.5, t), _primitives(_SUMMED - 0.5, t)
    return (
        math.log(product) + end[0] - begin[0],
        first + end[1] - begin[1],
        second + end[2] - begin[2],
    )


@kernel
def _arms(counts: Array, risks: Array, dispersion: Array, out: Array) -> None:
    """For events and non-events (n, arms, 2) with their mean risks, six rows: the log-likelihood,
    its slopes in m and t, and the negatives of its curvatures in m, in both and in t."""
    for r in range(len(counts)):
        t = dispersion[r]
        for i in range(counts.shape[1]):
            log, first, second = _sums(counts[r, i, 0] + counts[r, i, 1], t)
            out[0, r, i], out[2, r, i], out[5, r, i] = -log, -first, -second
            for side in range(2):
                count, m, sign = counts[r, i, side], risks[r, i, side], 1 - 2 * side
                u = t / m
                log, first, second = _sums(count, u)
                out[0, r, i] += count * math.log(m) + log
                out[1, r, i] += sign * (count - u * first) / m
                out[2, r, i] += first / m
                out[3, r, i] += (count - 2 * u * first + u * u * second) / m**2
                out[4, r, i] += sign * (first - u * second) / m**2
                out[5, r, i] += second / m**2


def fit_beta_binomial(cells: Array, x: Array, baseline: Array, log: bool) -> tuple[Array, Array]:
    """The coefficients of x and their standard errors, (n, p), from tables (n, k, 4).

    The controls' log odds, or `log` risk, is linear in `baseline`, and the treated's adds x beta.
    """
    (x, back), baseline = standardised(x), standardised(baseline)[0]
    counts = np.concatenate([cells[..., :2], cells[..., 2:]], axis=1)
    design = np.block([[x, baseline], [0 * x, baseline]])
    jacobian = np.zeros((*design.shape[:2], 2, design.shape[2] + 1))
    jacobian[..., 0, :-1], jacobian[..., 1, -1] = design, 1
    overall = (counts[..., 0].sum(axis=1) + 0.5) / (counts.sum(axis=(1, 2)) + 1)
    unit = overall * (1 - overall)  # t is this times the square of the spread

    def likelihood(rows: Array, at: Array) -> tuple[Array, Array, Array]:
        eta, spread = np.einsum("nij,nj->ni", design[rows], at[:, :-1]), at[:, -1:]
        m, rest = (np.exp(eta), -np.expm1(eta)) if log else special.expit([eta, -eta])
        out, own = np.zeros((6, *eta.shape)), unit[rows, None]
        _arms(
            plain(counts[rows]), plain(np.stack([m, rest], -1)), plain((own * spread**2)[:, 0]), out
        )
        value, of_m, of_t, m_m, m_t, t_t = out
        by_eta, by_spread = m if log else m * rest, 2 * own * spread
        bend, both = by_eta if log else by_eta * (rest - m), m_t * by_eta * by_spread
        second = [m_m * by_eta**2 - of_m * bend, both, both, t_t * by_spread**2 - 2 * own * of_t]
        gradient = np.stack([of_m * by_eta, of_t * by_spread], axis=-1)
        information = np.stack(second, axis=-1).reshape(*eta.shape, 2, 2)
        return value.sum(axis=1), *chained(gradient, information, jacobian[rows])

    start, level = np.zeros(jacobian.shape[::3]), np.log(overall) if log else special.logit(overall)
    start[:, x.shape[2] : -1], start[:, -1] = baseline.mean(axis=1) * level[:, None], 0.7
    return coefficients_of(*maximised(likelihood, start), back)
