"""Quantiles of sums of independent t, or of squared t, variables, each over its variance.

The distribution function comes from the characteristic function by the formula of Gil-Pelaez
(1951). Its integral is taken along a ray below the real axis, where the integrand dies away
instead of oscillating, by the trapezoidal rule in log |s|. One grid then serves all sums and all
quantiles, so each term's characteristic function is tabulated once. Probabilities are right to
about 1e-10, except in the lower tail of thousands of squares (1e-8 at the probability 0.001).
"""

from __future__ import annotations

import functools
import math

import numpy as np

from simstudy.core.data import Array, freeze
from simstudy.kernels.brackets import bracketed_roots

_ANGLE = np.pi / 8  # the integrand is bounded between the angles 0 and pi / 4
_STEP = 0.08
_RAY = np.exp(np.arange(-34, 18, _STEP) - 1j * _ANGLE)

# Degrees of freedom need not be whole, and may all differ. So the characteristic functions are
# interpolated in log(df - pole), where the variance is infinite at the pole, panel by panel.
_POLE = {False: 2, True: 4}
_PANEL = 0.3
_ORDERS = np.arange(20)
_NODES = np.pi * (_ORDERS + 0.5) / len(_ORDERS)


def inverse_variance(df: Array, squared: bool) -> Array:
    """One over the variance of t (df > 2), or of its square (df > 4)."""
    ratio = (df - 2) / df
    return ratio**2 * (df - 4) / (2 * (df - 1)) if squared else ratio


def _characteristic(df: float, squared: bool) -> Array:
    """Of one term, on the ray. A t variable is a normal one over the root of chi-squared / df."""
    shape = df / 2
    step, reach = min(0.12, 0.5 / np.sqrt(shape)), np.sqrt(80 / shape)
    log_ratio = np.arange(-reach - 40 / shape, reach, step)
    mass = np.exp(shape * (log_ratio - np.expm1(log_ratio)))
    variance, mass = np.exp(-log_ratio[mass > 1e-17]), mass[mass > 1e-17]
    s = _RAY[:, None] * inverse_variance(np.asarray(df), squared)
    given = 1 / np.sqrt(1 - 2j * s * variance) if squared else np.exp(-(s * s / 2) * variance)
    return (given * mass).sum(axis=-1) / mass.sum()


@functools.lru_cache(maxsize=128)
def _chebyshev_series(panel: int, squared: bool) -> Array:
    dfs = _POLE[squared] + np.exp(_PANEL * (panel + (1 + np.cos(_NODES)) / 2))
    values = np.array([_characteristic(df, squared) for df in dfs])
    # Taking out a constant first keeps the values near 1 exact: thousands are multiplied.
    changes = (values - values[0]) * (2 / len(_NODES))
    series = np.array([(np.cos(n * _NODES)[:, None] * changes).sum(axis=0) for n in _ORDERS])
    series[0] = series[0] / 2 + values[0]
    return freeze(series)


@functools.lru_cache(maxsize=2048)
def _log_characteristic(df: float, squared: bool) -> Array:
    panel, place = divmod(math.log(df - _POLE[squared]) / _PANEL, 1)
    polynomials = np.cos(_ORDERS * math.acos(2 * place - 1))
    series = _chebyshev_series(int(panel), squared).view(float)
    value = np.einsum("n,ns->s", polynomials, series).view(complex)
    return freeze(np.log(np.abs(value) + 1e-300) + 1j * np.angle(value))


def _log_characteristic_of_sum(df: Array, squared: bool) -> Array:
    total = np.zeros_like(_RAY)
    for value, count in zip(*np.unique(df, return_counts=True), strict=True):
        total += count * _log_characteristic(float(value), squared)
    return total


def sum_quantiles(df: Array, probabilities: Array, squared: bool) -> Array:
    """The quantiles (n, m) for degrees of freedom (n, k). For t itself, only those above 1/2."""
    log_characteristic = np.array([_log_characteristic_of_sum(row, squared) for row in df])

    def excess(x: Array, rows: Array, p: Array) -> Array:
        integrand = np.exp(log_characteristic[rows] - 1j * _RAY * x[:, None]).imag
        return 0.5 + (_ANGLE - _STEP * integrand.sum(axis=-1)) / np.pi - p

    rows = np.repeat(np.arange(len(df)), len(probabilities))
    p = np.tile(probabilities, len(df))
    weights = inverse_variance(df, squared)
    variance = weights.sum(axis=-1)[rows]
    mean = low = np.zeros(len(rows))
    if squared:
        # The integral fails far below the mean. A sum of positive terms has a light lower tail,
        # and here each term's second moment is at most 3/2 of its variance.
        mean = (weights * df / (df - 2)).sum(axis=-1)[rows]
        low = np.maximum(0, mean - np.sqrt(-3 * variance * np.log(p)))
    high = mean + np.sqrt(variance * p / (1 - p))  # Cantelli's inequality
    return bracketed_roots(excess, low, high, rows, p, width=len(_RAY)).reshape(len(df), -1)
