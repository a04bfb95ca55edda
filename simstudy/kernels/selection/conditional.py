"""The likelihood of each trial given that it is significant, or that it is not.

At a given tau2 it is concave in the mean. So the estimate, and each limit of the interval, is the
best over tau2 of a one-dimensional solution.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.optimise import minimiser
from simstudy.kernels.vector.compiler import helper, kernel, plain

_STEP = 0.6  # in log(1 + tau2 / the least variance)
_MOST_TAU2 = 1e4  # in units of the data's squared spread. Beyond it lies infinity.
_OUTSIDE = 1e12
_MEAN, _TARGET, _SIGN, _LEAST = range(4)


class _Work(NamedTuple):
    y: Array
    v: Array
    cut: Array  # the estimate at which the trial would be just significant
    state: Array


@helper
def _at(mean: float, tau2: float, work: _Work) -> tuple[float, float, float]:
    """The log-likelihood, its slope in the mean, and minus its curvature."""
    value = slope = curvature = 0.0
    product = 1.0
    for i in range(len(work.y)):
        scale = (1.0 if work.y[i] >= work.cut[i] else -1.0) / math.sqrt(work.v[i] + tau2)
        z, edge = (work.y[i] - mean) * scale, (work.cut[i] - mean) * scale
        if edge < 8:
            tail = math.erfc(edge / math.sqrt(2)) / 2
            hazard = math.exp(-edge * edge / 2) / (math.sqrt(2 * math.pi) * tail)
            excess, spread = hazard - edge, 1 - hazard * (hazard - edge)
            value, product = value - z * z / 2, product * abs(scale) / tail
        else:  # by Laplace's continued fraction, in which nothing cancels
            rest = 0.0
            for term in range(20, 1, -1):
                rest = term / (edge + rest)
            excess = 1 / (edge + rest)
            spread = excess * (rest - excess)
            value -= (work.y[i] - work.cut[i]) * scale * (z + edge) / 2
            product *= abs(scale) * math.sqrt(2 * math.pi) * (edge + excess)
        slope += scale * ((work.y[i] - work.cut[i]) * scale - excess)
        curvature += scale * scale * spread
        if not 1e-100 < product < 1e100:
            value, product = value + math.log(product), 1.0
    return value + math.log(product), slope, curvature


@helper
def _peak(tau2: float, work: _Work) -> tuple[float, float]:
    """The highest value over the mean, and minus its curvature. The mean is left in the state."""
    mean, low, high, reach = work.state[_MEAN], -math.inf, math.inf, math.sqrt(1 + tau2)
    for _ in range(200):
        value, slope, curvature = _at(mean, tau2, work)
        step = slope / curvature
        if step * slope < 1e-9:
            work.state[_MEAN] = mean + step
            return value + step * slope / 2, curvature
        low, high = (mean, high) if slope > 0 else (low, mean)
        mean, reach = mean + max(-reach, min(step, reach)), 2 * reach
        mean = mean if low < mean < high else (low + high) / 2
    return math.nan, math.nan


@helper
def _deficit(t: float, work: _Work) -> float:
    tau2 = work.state[_LEAST] * math.expm1(t)
    return math.inf if tau2 > _MOST_TAU2 else -_peak(tau2, work)[0]


@helper
def _limit(t: float, work: _Work) -> float:
    """Minus the farthest mean, in one direction, at which the likelihood reaches the target. Where
    it does not, how far it falls short, which leads the search to where it does."""
    tau2, target, sign = work.state[_LEAST] * math.expm1(t), work.state[_TARGET], work.state[_SIGN]
    if tau2 > _MOST_TAU2:
        return math.inf
    value, curvature = _peak(tau2, work)
    if not value > target:
        return _OUTSIDE * (1 + target - value)
    reach = math.sqrt(2 * (value - target) / curvature)
    mean = work.state[_MEAN] + sign * reach
    for _ in range(200):  # concave, so Newton's steps come in from outside
        value, slope, _ = _at(mean, tau2, work)
        step = (target - value) / slope
        mean += step
        if not abs(step) > 1e-6 * reach:
            break
    return -sign * mean


_best_tau2, _farthest = minimiser(_deficit, _STEP), minimiser(_limit, _STEP)


@kernel
def _fit(y: Array, v: Array, cut: Array, drops: Array, found: Array, limits: Array) -> None:
    state = np.empty(4)
    for r in range(len(y)):
        work = _Work(y[r], v[r], cut[r], state)
        state[_MEAN], state[_LEAST] = 0.0, v[r].min()
        end, edge = math.log1p(1 / state[_LEAST]), math.log1p(_MOST_TAU2 / 2 / state[_LEAST])
        far = -_deficit(edge, work)
        state[_MEAN] = 0.0
        t, lowest = _best_tau2(end, work)
        if not (t < edge and -lowest >= far):
            continue
        _deficit(t, work)
        found[r, 0], found[r, 1] = state[_MEAN], state[_LEAST] * math.expm1(t)
        for level in range(len(drops)):
            for side in range(2):
                sign = 2.0 * side - 1
                state[_MEAN], state[_TARGET], state[_SIGN] = 0.0, -lowest - drops[level], sign
                last = edge if far > state[_TARGET] else max(end, t)
                where, minus = _farthest(last, work)
                limits[r, side, level] = -sign * minus if not where > edge else sign * math.inf


def fit_conditional(y: Array, v: Array, z: float, drops: Array) -> tuple[Array, Array, Array]:
    """The mean, tau2, and the limits (n, 2, levels) at which the profile log-likelihood has fallen
    by `drops`. A trial is significant if y / sqrt(v) is at least z. NaN if the peak is at
    infinity."""
    centre = y.mean(axis=-1, keepdims=True)
    unit = np.sqrt(((y - centre) ** 2 + v).max(axis=-1, keepdims=True))
    found, limits = np.full((len(y), 2), np.nan), np.full((len(y), 2, len(drops)), np.nan)
    arrays = (y - centre) / unit, v / unit**2, (z * np.sqrt(v) - centre) / unit, drops
    _fit(*map(plain, arrays), found, limits)
    mean, tau2 = centre[:, 0] + unit[:, 0] * found[:, 0], unit[:, 0] ** 2 * found[:, 1]
    return mean, tau2, centre[..., None] + unit[..., None] * limits
