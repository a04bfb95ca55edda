"""Tails of the t and chi-squared distributions, on the log scale.

Large trials that disagree have p-values below the least float, and those must still be weighed
against each other.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from simstudy.core.data import Array

# Below this log probability, expansions take over. It lies 30 or more standard deviations out,
# so a few terms give full precision.
FAR = -500.0
_TERMS = 10
_MOST_STEPS = 100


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
