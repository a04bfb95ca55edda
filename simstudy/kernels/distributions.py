"""Tails and quantiles that SciPy lacks, or gives too slowly.

Large trials that disagree have p-values below the least float, and those must still be weighed
against each other.

The distribution function comes from the characteristic function by the formula of Gil-Pelaez
(1951). Its integral is taken along a ray below the real axis, where the integrand dies away
instead of oscillating, by the trapezoidal rule in log |s|. One grid then serves all sums and all
quantiles, so each term's characteristic function is tabulated once. Probabilities are right to
about 1e-10, except in the lower tail of thousands of squares (1e-8 at the probability 0.001).

SciPy searches for each root afresh. For given degrees of freedom and probability, the root is a
smooth function of the quantile, so it is interpolated between a few of SciPy's, to about 1e-11.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from simstudy.core.data import Array, freeze
from simstudy.kernels.roots import bracketed_roots

# Below this log probability, expansions take over. It lies 30 or more standard deviations out,
# so a few terms give full precision.
FAR = -500.0
_TERMS = 10
_MOST_STEPS = 100
_ANGLE = np.pi / 8  # the integrand is bounded between the angles 0 and pi / 4
_STEP = 0.08
_RAY = np.exp(np.arange(-34, 18, _STEP) - 1j * _ANGLE)

# Degrees of freedom need not be whole, and may all differ. So the characteristic functions are
# interpolated in log(df - pole), where the variance is infinite at the pole, panel by panel.
_POLE = {False: 2, True: 4}
_PANEL = 0.3
_ORDERS = np.arange(20)
_NODES = np.pi * (_ORDERS + 0.5) / len(_ORDERS)
DEGREE = 24  # of each polynomial, which serves while the quantile doubles
_MANY_UNIFORMS = 300


def log_t_density(df: Array, t: Array) -> Array:
    """The logarithm of Student's density."""
    constant = np.log(special.poch(df / 2, 0.5) / np.sqrt(np.pi * df))
    return constant - (df + 1) / 2 * np.log1p(t * t / df)


def log_t_tail(df: Array, t: Array) -> Array:
    """log P(T > t) for t >= 0. The arrays have one shape."""
    with np.errstate(divide="ignore"):
        log_tail: Array = np.log(special.stdtr(df, -t))
    near = t < 1e-3  # where SciPy loses half its digits if df = 1
    if near.any():
        nu, x = df[near], t[near]
        inner = np.exp(log_t_density(nu, np.zeros_like(x))) * x * (1 - (1 + 1 / nu) * x * x / 6)
        log_tail[near] = np.log(0.5 - inner)
    far = log_tail < FAR
    if far.any():
        df, t = df[far], t[far]
        series = np.ones_like(t)  # 2F1(1/2, 1; df/2 + 1; -df/t²)
        for n in range(_TERMS, 0, -1):
            series = 1 - series * (n - 0.5) / (df / 2 + n) * df / (t * t)
        log_tail[far] = log_t_density(df, t) + np.log((1 / t + t / df) * series)
    return log_tail


def normal_score(df: Array, t: Array) -> Array:
    """The standard normal quantile at Student's distribution function of t."""
    return np.copysign(special.ndtri_exp(log_t_tail(df, np.abs(t))), t)


def chisquare_score(df: Array, t: Array, gamma: Array) -> Array:
    """The chi-squared quantile, on `gamma` degrees of freedom, at the same."""
    log_tail, score = log_t_tail(df, np.abs(t)), np.empty_like(t)
    for upper, side in ((True, t > 0), (False, ~(t > 0))):
        score[side] = 2 * _gamma_quantile(gamma[side] / 2, log_tail[side], upper)
    return score


def _gamma_quantile(shape: Array, log_tail: Array, upper: bool) -> Array:
    inverse = special.gammainccinv if upper else special.gammaincinv
    x: Array = inverse(shape, np.exp(np.maximum(log_tail, FAR)))
    # Newton's method goes on from there, unless the quantile is as good as zero already.
    active = np.flatnonzero((log_tail < FAR) & (x > 1e-100))
    for _ in range(_MOST_STEPS):
        if not len(active):
            return x
        a, old = shape[active], x[active]
        rate = _upper_rate(a, old) if upper else _lower_rate(a, old)
        excess = a * np.log(old) - old - special.gammaln(a) - np.log(rate) - log_tail[active]
        step = excess / rate
        x[active] = old * (1 + step if upper else np.exp(-step))
        active = active[(np.abs(step) > 1e-9) & (x[active] > 1e-100)]
    x[active] = np.nan
    return x


def _upper_rate(a: Array, x: Array) -> Array:
    """x times the gamma density over its upper tail, by Legendre's continued fraction."""
    rest = np.zeros_like(x)
    for n in range(_TERMS, 0, -1):
        rest = n * (a - n) / (x - a + 2 * n + 1 + rest)
    return x - a + 1 + rest


def _lower_rate(a: Array, x: Array) -> Array:
    """x times the gamma density over its lower tail, by a continued fraction."""
    rest = np.zeros_like(x)
    for n in range(_TERMS, 0, -1):
        rest = n * x / (a - x + n + rest)
    return a - x + rest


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


def noncentrality(q: Array, df: int, probability: float) -> Array:
    """For each q, where P(X <= q) is the probability, or 0 if even the central law has less."""
    found = np.where(np.isnan(q), np.nan, 0.0)
    # The series behind chndtrinc is slow for a large q, whose root is by then normal with mean
    # sqrt(noncentrality + df - 1) and variance 1. That errs by under 1e-4 standard deviations.
    large = q > 2e4 * (df + 50)
    found[large] = (np.sqrt(q[large]) - special.ndtri(probability)) ** 2 - (df - 1)
    central = special.chdtri(df, 1 - probability)
    if (solved := ~large & (q > central)).any():
        fraction, doublings = np.frexp(q[solved] / central)
        pieces, piece = np.unique(doublings, return_inverse=True)
        series = np.array([_series(df, probability, central * 2.0**n) for n in pieces])
        found[solved] = chebyshev.chebval(4 * fraction - 3, series[piece].T, tensor=False)
    return np.maximum(0, found)


@functools.lru_cache(maxsize=4096)
def _series(df: int, probability: float, top: float) -> Array:
    """Chebyshev coefficients for quantiles between half of `top` and `top`."""
    return chebyshev.chebinterpolate(
        lambda x: special.chndtrinc(top * (x + 3) / 4, df, probability), DEGREE
    )


def uniform_sum_below(count: int, x: Array | float) -> Array:
    """The distribution function of a sum of uniform variates, whose density is a B-spline."""
    if count > _MANY_UNIFORMS:  # the spline costs count²; this expansion errs by less than 1e-6
        z = (x - count / 2) / np.sqrt(count / 12)
        return np.asarray(special.ndtr(z + (z**3 - 3 * z) / (20 * count)))
    return np.asarray(_uniform_sum(count)(x) - _uniform_sum(count)(0))


@functools.lru_cache(maxsize=256)
def _uniform_sum(count: int) -> Any:
    from scipy import interpolate  # slow to import

    return interpolate.BSpline.basis_element(np.arange(count + 1.0)).antiderivative()


@functools.lru_cache(maxsize=4096)
def uniform_sum_quantile(count: int, chance: float) -> float:
    from scipy import optimize  # slow to import

    if count == 1:
        return chance
    return float(optimize.brentq(lambda x: uniform_sum_below(count, x) - chance, 0, count))
