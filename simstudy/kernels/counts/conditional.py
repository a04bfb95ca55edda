"""Likelihoods of tables from which the baseline has been removed, under normal random effects.

Given its log odds ratio theta, a table has a log-concave likelihood of one of three kinds: that of
the treated's events given all events, exactly or as binomial (Stijnen, Hamza and Özdemir 2010), or
that with a uniform control risk integrated out. theta = eta + tau z is integrated out by the
trapezoidal rule, outwards from the mode, for the reason that `odds` gives.
"""

from __future__ import annotations

import math

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.counts.odds import (
    ETA,
    ETA_ETA,
    ETA_TAU,
    MU_MU,
    TAU,
    TAU_TAU,
    VALUE,
    mode_of,
    risks_of,
)
from simstudy.kernels.vector.compiler import helper, kernel, plain

BINOMIAL, HYPERGEOMETRIC, TABULATED = range(3)
_PER_WIDTH, _PER_LOG_ODDS = 0.85, 0.5  # the nodes' spacing is within these
_NEGLIGIBLE = 1e-11  # of the height at the mode
_FEW = 100  # events, whose powers cannot overflow
_HUGE = 1e100
_KNOTS, _REACH = 129, 40.0  # of a tabulated likelihood, which is straight that far out
_NO_TABLES = np.empty((1, 3, 0))


@helper
def arm(events: float, others: float, log_odds: float) -> tuple[float, float, float]:
    """A binomial log-likelihood, its slope in the log odds, and the negative of its curvature."""
    small = math.exp(-abs(log_odds))
    large, size = 1 / (1 + small), events + others
    value, information = size * math.log(large), size * small * large * large
    if log_odds > 0:
        return value - others * log_odds, (events * small - others) * large, information
    return value + events * log_odds, (events - others * small) * large, information


@helper
def _powers(x: float, a: int, y: float, c: int) -> float:
    """x to the a, times y to the c."""
    product = 1.0
    while a | c:
        product *= (x if a & 1 else 1.0) * (y if c & 1 else 1.0)
        x, y, a, c = x * x, y * y, a >> 1, c >> 1
    return product


@helper
def _hypergeometric(
    a: float, b: float, c: float, d: float, theta: float
) -> tuple[float, float, float]:
    """Sums the other tables with these margins, each from its neighbour, relative to this one."""
    total, first, second, scale, own = 1.0, 0.0, 0.0, 0.0, 1.0
    ratio = math.exp(min(max(theta, -200.0), 200.0))
    for sign in (1.0, -1.0):
        term, j = own, 0.0
        while j < min(b, c) and term > 0:
            factor = ratio * (b - j) * (c - j) / ((a + j + 1) * (d + j + 1))
            term, j = term * factor, j + 1
            total, first, second = total + term, first + sign * j * term, second + j * j * term
            if total > _HUGE:
                term, first, second, own = term / total, first / total, second / total, own / total
                total, scale = 1.0, scale + math.log(total)
            if factor < 1 and term < 1e-17 * total:
                break
        a, b, c, d, ratio = b, a, d, c, 1 / ratio
    mean = first / total
    return -scale - math.log(total), -mean, max(0.0, second / total - mean * mean)


@helper
def _interpolated(table: Array, theta: float) -> tuple[float, float, float]:
    """Hermite's cubic through the knots, values and slopes in the rows of the table."""
    low, high = 0, table.shape[1] - 1
    if not table[0, low] < theta < table[0, high]:
        end = low if theta <= table[0, low] else high
        return table[1, end] + table[2, end] * (theta - table[0, end]), table[2, end], 0.0
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if table[0, middle] < theta else (low, middle)
    inverse, way = 1 / (table[0, high] - table[0, low]), theta - table[0, low]
    chord, slope = (table[1, high] - table[1, low]) * inverse, table[2, low]
    square = (3 * chord - 2 * slope - table[2, high]) * inverse
    cube = (slope + table[2, high] - 2 * chord) * inverse * inverse * way
    value = table[1, low] + way * (slope + way * (square + cube))
    return value, slope + way * (2 * square + 3 * cube), max(0.0, -2 * square - 6 * cube)


@helper
def _given(kind: int, cells: Array, table: Array, theta: float) -> tuple[float, float, float]:
    if kind == BINOMIAL:
        return arm(cells[0], cells[2], theta)
    if kind == HYPERGEOMETRIC:
        return _hypergeometric(cells[0], cells[1], cells[2], cells[3], theta)
    return _interpolated(table, theta)


@kernel
def _integrate(kind: int, cells: Array, tables: Array, eta: Array, tau: Array, out: Array) -> None:
    """The tables' rows repeat for as long as there are values of eta and tau."""
    for i in range(len(eta)):
        own, table, t = cells[i % len(cells)], tables[i % len(tables)], tau[i]
        mode, low, high, peak, curvature = 0.0, -math.inf, math.inf, math.nan, 1.0
        for _ in range(200):
            peak, score, information = _given(kind, own, table, eta[i] + t * mode)
            slope, curvature = t * score - mode, 1 + t * t * information
            step = slope / curvature
            if not slope * step > 1e-3:  # the rule needs no more than a node near the peak
                break
            low, high = (mode, high) if slope > 0 else (low, mode)
            mode += step if t * abs(step) < 3 else math.copysign(3 / t, step)
            mode = mode if low < mode < high else (low + high) / 2
        spacing = 1 / math.sqrt(curvature / _PER_WIDTH**2 + (t / _PER_LOG_ODDS) ** 2)
        peak -= mode * mode / 2
        # For few events, a node follows from its neighbour by products alone, which is far quicker.
        a, c = int(own[0]), int(own[2])
        is_few = kind == BINOMIAL and a + c <= _FEW and a == own[0] and c == own[2]
        p, q = risks_of(eta[i] + t * mode)
        growth, fall, turn = (
            math.exp(t * spacing),
            math.exp(-mode * spacing),
            math.exp(-(spacing**2) / 2),
        )
        odds, normal, factor = 1.0, 1.0, fall * turn
        mass = of_eta = of_tau = eta_eta = eta_tau = tau_tau = 0.0
        node, direction = 0, 1
        while True:
            z = mode + spacing * node
            if is_few:
                rest = 1 / (q + p * odds)
                weight, risk = normal * _powers(odds * rest, a, rest, c), p * odds * rest
                score, information = a * q * rest - c * risk, (a + c) * risk * q * rest
            else:
                value, score, information = _given(kind, own, table, eta[i] + t * z)
                weight = math.exp(value - z * z / 2 - peak)
            bend = weight * (information - score * score)  # Louis' identity
            mass, of_eta, of_tau = (
                mass + weight,
                of_eta + weight * score,
                of_tau + weight * score * z,
            )
            eta_eta, eta_tau, tau_tau = eta_eta + bend, eta_tau + bend * z, tau_tau + bend * z * z
            if _NEGLIGIBLE < weight < math.inf:
                node += direction
            elif direction > 0:
                node = direction = -1
                odds, normal, growth, factor = 1.0, 1.0, 1 / growth, turn / fall
            else:
                break
            odds, normal, factor = odds * growth, normal * factor, factor * turn * turn
        of_eta, of_tau = of_eta / mass, of_tau / mass
        out[VALUE, i] = peak + math.log(mass * spacing / math.sqrt(2 * math.pi))
        out[ETA, i], out[TAU, i], out[MU_MU, i] = of_eta, of_tau, 1.0
        out[ETA_ETA, i] = eta_eta / mass + of_eta * of_eta
        out[ETA_TAU, i] = eta_tau / mass + of_eta * of_tau
        out[TAU_TAU, i] = tau_tau / mass + of_tau * of_tau


def _integrated(kind: int, cells: Array, tables: Array, eta: Array, tau: Array) -> Array:
    out = np.zeros((TAU_TAU + 1, len(eta)))
    _integrate(kind, plain(cells), plain(tables), plain(eta), plain(tau), out)
    return out


def conditional_likelihoods(cells: Array, mu: Array, eta: Array, tau: Array, kind: int) -> Array:
    """As `odds.table_likelihoods`. The baselines `mu` have no effect."""
    if kind == BINOMIAL:
        eta = eta + np.log((cells[:, 0] + cells[:, 1]) / (cells[:, 2] + cells[:, 3]))
    return _integrated(kind, cells, _NO_TABLES, eta, tau)


@kernel
def _tabulate(cells: Array, tables: Array) -> None:
    for i in range(len(cells)):
        # On the log odds, a uniform risk is the likelihood of one event in two.
        a, b, c, d = cells[i, 0], cells[i, 1], cells[i, 2] + 1, cells[i, 3] + 1
        for j in range(tables.shape[2]):
            theta = tables[i, 0, j]
            mode = 1e3 * mode_of(a, b, c, d, theta, 0.0, 1e3, 1e3)  # so wide a normal is flat
            treated, control = arm(a, b, mode + theta), arm(c, d, mode)
            spacing = 1 / math.sqrt((treated[2] + control[2]) / _PER_WIDTH**2 + _PER_LOG_ODDS**-2)
            peak, mass, slope, node, direction = treated[0] + control[0], 0.0, 0.0, 0, 1
            while True:
                mu = mode + spacing * node
                value, score, _ = arm(a, b, mu + theta)
                weight = math.exp(value + arm(c, d, mu)[0] - peak)
                mass, slope = mass + weight, slope + weight * score
                if _NEGLIGIBLE < weight < math.inf:
                    node += direction
                elif direction > 0:
                    node = direction = -1
                else:
                    break
            tables[i, 1, j], tables[i, 2, j] = peak + math.log(mass * spacing), slope / mass


class UniformBaselines:
    """The likelihood of k tables (k, 4) whose control risks are uniform a priori."""

    def __init__(self, cells: Array) -> None:
        a, b, c, d = (cells + 0.5).T
        self.y, self.v = np.log(a * d / (b * c)), 1 / a + 1 / b + 1 / c + 1 / d
        se, steps = np.sqrt(self.v)[:, None], np.linspace(-1, 1, _KNOTS)
        self._cells, self._tables = cells, np.empty((len(cells), 3, _KNOTS))
        self._tables[:, 0] = self.y[:, None] + se * np.sinh(np.arcsinh(_REACH / se) * steps)
        _tabulate(plain(cells), self._tables)

    def __call__(self, mean: Array, tau: Array) -> Array:
        """Its logarithm, the slope of that in the mean, and the negative of the curvature."""
        (mean, tau), k = np.broadcast_arrays(mean, tau), len(self._cells)
        rows = _integrated(TABULATED, self._cells, self._tables, mean.repeat(k), tau.repeat(k))
        return np.asarray(rows[[VALUE, ETA, ETA_ETA]].reshape(3, *mean.shape, k).sum(axis=-1))
