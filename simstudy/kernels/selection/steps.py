"""Maximum likelihood where a trial's chance to be seen is a step function of its p-value.

At a given tau, the trials that are seen form an exponential family in the coefficients and the
logarithms of the steps' weights. So that likelihood is concave, and only tau can have several
peaks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.least_squares import least_squares
from simstudy.kernels.optimise import cholesky, solve
from simstudy.kernels.tau_search import MAX_STEPS, Point, highest_peak
from simstudy.kernels.vector.compiler import helper, kernel, plain

_GAIN = 1e-9  # of a last Newton step, in twice the log-likelihood
_LONGEST_STEP = 3.0  # in the logarithm of a weight
_MOST_LOG_WEIGHT = 200.0


class _Trials(NamedTuple):
    """Of one replicate."""

    y: Array
    v: Array
    x: Array
    interval: Array  # of each one's p-value, from 0 for the smallest
    z_cuts: Array  # descending


@helper
def _derivatives(trials: _Trials, at: Array, tau2: float, parts: Array, out: Array) -> float:
    """The log-likelihood at (beta, log weights). `out` gets the lower triangle of minus its Hessian
    in those and tau2, and the gradient in its last row. `parts` (5, intervals) is for scratch."""
    (k, p), steps = trials.x.shape, len(trials.z_cuts)
    last, value, product = p + steps, 0.0, 1.0
    weights, gradient = parts[3], out[last + 1]
    for j in range(last + 2):
        for m in range(last + 1):
            out[j, m] = 0.0
    for j in range(steps + 1):
        weights[j] = math.exp(at[p + j - 1]) if j else 1.0
    for i in range(k):
        mean, se, precision = 0.0, math.sqrt(trials.v[i]), 1 / (trials.v[i] + tau2)
        for j in range(p):
            mean += trials.x[i, j] * at[j]
        scale = math.sqrt(precision)
        # The moments of the standardised estimate, from each interval's part of them.
        total = m1 = m2 = m3 = m4 = 0.0
        high, above_high, below_high, density_high = 0.0, 0.0, 1.0, 0.0
        for j in range(steps + 1):
            low, above, below, density = 0.0, 1.0, 0.0, 0.0
            if j < steps:
                low = (trials.z_cuts[j] * se - mean) * scale
                tail = math.erfc(abs(low) / math.sqrt(2)) / 2
                above, below = (tail, 1 - tail) if low > 0 else (1 - tail, tail)
                density = math.exp(-low * low / 2) / math.sqrt(2 * math.pi)
            mass = above - above_high if above < 0.5 else below_high - below
            first = density - density_high
            second = mass + low * density - high * density_high
            third = 2 * first + low**2 * density - high**2 * density_high
            fourth = 3 * second + low**3 * density - high**3 * density_high
            w = weights[j]
            parts[0, j], parts[1, j], parts[2, j] = w * mass, w * first, w * second
            total, m1, m2 = total + w * mass, m1 + w * first, m2 + w * second
            m3, m4 = m3 + w * third, m4 + w * fourth
            high, above_high, below_high, density_high = low, above, below, density
        share, z, own = 1 / total, (trials.y[i] - mean) * scale, trials.interval[i]
        m1, m2, m3, m4 = m1 * share, m2 * share, m3 * share, m4 * share
        value += (at[p + own - 1] if own else 0.0) - z * z / 2
        product *= scale * share
        if not 1e-100 < product < 1e100:
            value, product = value + math.log(product), 1.0
        for j in range(p):
            x = trials.x[i, j] * scale
            gradient[j] += x * (z - m1)
            for m in range(j + 1):
                out[j, m] += x * trials.x[i, m] * scale * (m2 - m1 * m1)
            out[last, j] += x * precision * ((m3 - m1 * m2) / 2 + z - m1)
        for j in range(1, steps + 1):
            chance, row = parts[0, j] * share, p + j - 1
            gradient[row] += (own == j) - chance
            for m in range(p):
                out[row, m] += trials.x[i, m] * scale * (parts[1, j] * share - chance * m1)
            for m in range(1, j + 1):
                out[row, p + m - 1] += chance * ((m == j) - parts[0, m] * share)
            out[last, row] += precision * (parts[2, j] * share - chance * m2) / 2
        gradient[last] += precision * (z * z - m2) / 2
        out[last, last] += precision**2 * ((m4 - m2 * m2) / 4 + z * z - m2)
    return value + math.log(product)


@kernel
def _maximise(batch: _Trials, tau: Array, found: Array, figures: Array, more: Array) -> None:
    """Newton's method from `found`. `figures` (n, 3) gets the profile's value, slope and curvature
    in tau, and `more` (n, 2, parameters) the variances and the drifts in tau."""
    size, p = found.shape[1], batch.x.shape[2]
    out, parts = np.empty((size + 2, size + 1)), np.empty((4, size - p + 1))
    step, column = np.empty(size), np.empty(size)
    for r in range(len(tau)):
        trials = _Trials(batch.y[r], batch.v[r], batch.x[r], batch.interval[r], batch.z_cuts)
        at, best, gain, length = found[r], -math.inf, math.nan, 0.0
        step[:] = 0.0
        for _ in range(MAX_STEPS):
            value = _derivatives(trials, at, tau[r] ** 2, parts, out)
            if not value > best - 1e-9:  # too far, so go half of the way back
                length /= 2
                for j in range(size):
                    at[j] -= length * step[j]
                if length < 1e-6:
                    break
                continue
            cholesky(out, size)
            for j in range(size):
                step[j] = out[size + 1, j]
            solve(out, size, step)
            best, gain, length, farthest = value, 0.0, 1.0, 0.0
            for j in range(size):
                gain += step[j] * out[size + 1, j]
                if j >= p:
                    length = min(length, _LONGEST_STEP / abs(step[j]))
                    farthest = max(farthest, abs(at[j]))
            for j in range(size):
                at[j] += length * step[j]
            if not gain > _GAIN or farthest > _MOST_LOG_WEIGHT:
                break
        if not gain <= _GAIN:
            figures[r] = math.nan
            continue
        for j in range(size):
            column[j] = out[size, j]
        solve(out, size, column)
        slope, curvature = out[size + 1, size], out[size, size]
        for j in range(size):
            slope -= out[size, j] * step[j]
            curvature -= out[size, j] * column[j]
            more[r, 1, j] = -2 * tau[r] * column[j]
        figures[r, 0], figures[r, 1] = best + gain / 2, 2 * tau[r] * slope
        figures[r, 2] = 4 * tau[r] ** 2 * curvature - 2 * slope
        for j in range(p):
            column[:] = 0.0
            column[j] = 1.0
            solve(out, size, column)
            more[r, 0, j] = column[j]


@dataclass(frozen=True)
class _Batch:
    """For `highest_peak`, whose `mu` are the logarithms of the weights."""

    y: Array
    v: Array
    x: Array
    interval: Array
    z_cuts: Array

    def __getitem__(self, rows: Array) -> _Batch:
        return _Batch(self.y[rows], self.v[rows], self.x[rows], self.interval[rows], self.z_cuts)

    def maximised(self, point: Point) -> Point:
        found = self._from(point.tau, np.hstack([point.beta, point.mu]))
        if (lost := np.flatnonzero(np.isnan(found.value))).size:
            found[lost] = self[lost].afresh(point.tau[lost])
        return found

    def afresh(self, tau: Array) -> Point:
        """From no selection. Weights beyond all bounds show that tau is far too small for the
        trials' spread, so that the likelihood is low, and rises."""
        beta = least_squares(self.y, self.x, 1 / (self.v + tau[:, None] ** 2))[0]
        found = self._from(tau, np.hstack([beta, np.zeros((len(tau), len(self.z_cuts)))]))
        lost = np.isnan(found.value) & np.isfinite(beta).all(axis=-1) & (tau < 1)
        found.value[lost], found.slope[lost], found.curvature[lost] = -1e300, 1.0, -1.0
        found.beta[lost], found.mu[lost] = beta[lost], 0.0
        return found

    def _from(self, tau: Array, found: Array) -> Point:
        (n, size), p = found.shape, self.x.shape[2]
        figures, more = np.empty((n, 3)), np.zeros((n, 2, size))
        arrays = plain(self.y), plain(self.v), plain(self.x), plain(self.interval, np.intp)
        _maximise(_Trials(*arrays, plain(self.z_cuts)), plain(tau), found, figures, more)
        value, slope, curvature = figures.T
        rest = more[:, 0, :p], more[:, 1, p:], more[:, 1, :p]
        return Point(tau, found[:, p:], found[:, :p], value, slope, curvature, *rest)


def fit_step_selection(
    y: Array, v: Array, x: Array, interval: Array, z_cuts: Array
) -> tuple[Array, Array, Array]:
    """tau2, the coefficients and their standard errors. Each interval must hold a trial."""
    residuals = least_squares(y, x, np.ones(y.shape))[3]
    unit = np.sqrt(np.nan_to_num((residuals**2).max(axis=-1)) + v.min(axis=-1))[:, None]
    batch = _Batch(y / unit, v / unit**2, x, interval, z_cuts)
    with np.errstate(all="ignore"):
        start = batch.afresh(np.zeros(len(y)))
        peak = highest_peak(batch, start, batch.y, np.sqrt(batch.v.min(axis=-1)))
        tau2, beta, se = peak.estimates()
    return tau2 * unit[:, 0] ** 2, beta * unit, se * unit
