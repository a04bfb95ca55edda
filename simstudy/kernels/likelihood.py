"""The global maximum of the profile and restricted likelihoods over tau2 >= 0.

Either can have several local maxima, and Fisher scoring may circle one for ever. So the score is
scanned on a grid up to a bound beyond which it is negative, every downward crossing is refined,
and the highest candidate wins.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.compiler import helper, kernel, plain
from simstudy.kernels.profile import Workspace, evaluate, inverse_form, prepare, workspace
from simstudy.kernels.simd import WIDTH, load, store

GRID_RATIO = 1.25  # at most, between neighbouring values of tau2 + min(v)
ZOOMS = 4  # each narrows a crossing 15-fold; interpolation then leaves an error near 1e-11
_FRACTIONS = np.linspace(0.0, 1.0, WIDTH)


@helper
def _score(work: Workspace, basis: Array, tau2: Any, restricted: bool) -> Any:
    """Twice the derivative of the log-likelihood, and q."""
    q, score = evaluate(work, tau2)
    for i in range(len(work.w)):
        w = load(work.w, i)
        score -= w
        if restricted:
            score += w * w * inverse_form(work, basis[i])
    return score, q


@helper
def _upper_bound(work: Workspace, least: float, most: float) -> float:
    """The score is at most S / (tau2 + min v)² - (k - p) / (tau2 + max v), for any residual
    sum of squares S. This is the value of tau2 + min v at which that turns negative."""
    k, p = len(work.w), len(work.gamma)
    s = 0.0
    for i in range(k):
        s += work.z[p, i] ** 2 / (k - p)
    return (s + math.sqrt(s * s + 4 * s * (most - least))) / 2


@helper
def _refine(
    work: Workspace, basis: Array, low: float, high: float, restricted: bool
) -> tuple[float, float]:
    """The zero of the score between two values, and the deviance there."""
    points, scores, qs = work.numbers[0], work.numbers[1], work.numbers[2]
    lane = 0
    for _ in range(ZOOMS):
        tau2 = low + load(_FRACTIONS, 0) * (high - low)
        score, q = _score(work, basis, tau2, restricted)
        store(points, 0, tau2)
        store(scores, 0, score)
        store(qs, 0, q)
        lane = 0
        while lane < WIDTH - 2 and scores[lane + 1] > 0:
            lane += 1
        low, high = points[lane], points[lane + 1]
    fall = scores[lane] - scores[lane + 1]
    share = min(max(scores[lane] / fall, 0.0), 1.0) if fall > 0 else 0.0
    return low + share * (high - low), _deviance(work, lane, qs[lane], restricted)


@helper
def _deviance(work: Workspace, lane: int, q: float, restricted: bool) -> float:
    """Minus twice the log-likelihood, up to a constant, in one lane of the last evaluation."""
    deviance, product = q, 1.0
    for i in range(len(work.w)):
        product *= work.w[i, lane]
        if not 1e-100 < product < 1e100:
            deviance -= math.log(product)
            product = 1.0
    if restricted:
        for a in range(len(work.gamma)):
            deviance -= math.log(work.factor[a, a, lane])
    return deviance - math.log(product)


@kernel
def _maximise(y: Array, v: Array, x: Array, restricted: bool, work: Workspace, out: Array) -> None:
    k, p = x.shape[1:]
    basis, grid, scores = np.empty((k, p)), np.empty(WIDTH), np.empty(WIDTH)
    for r in range(len(y)):
        if not prepare(y[r], v[r], x[r], work):
            continue
        least = most = v[r, 0]
        for i in range(k):
            least, most = min(least, v[r, i]), max(most, v[r, i])
            for a in range(p):
                basis[i, a] = work.z[a, i]
        span = math.log(max(1.01 * _upper_bound(work, least, most) / least, 1.01))
        if not span < math.inf:
            continue
        scans = math.ceil(span / (math.log(GRID_RATIO) * (WIDTH - 1)))
        ratio = math.exp(span / (scans * (WIDTH - 1)))
        best, shifted = math.inf, least
        for scan in range(scans):
            for lane in range(WIDTH):
                shifted *= ratio if lane else 1.0
                grid[lane] = shifted - least
            score, _ = _score(work, basis, load(grid, 0), restricted)
            store(scores, 0, score)
            if scan == 0 and scores[0] <= 0:
                out[r], best = 0.0, _deviance(work, 0, work.norms[p], restricted)
            for lane in range(WIDTH - 1):
                if scores[lane] > 0 >= scores[lane + 1]:
                    tau2, deviance = _refine(work, basis, grid[lane], grid[lane + 1], restricted)
                    if deviance < best:
                        out[r], best = tau2, deviance


def maximise_likelihood(y: Array, v: Array, x: Array, *, restricted: bool) -> Array:
    """The ML or REML estimate of tau2 for each of n replicates."""
    n, k, p = x.shape
    out = np.full(n, np.nan)
    _maximise(plain(y), plain(v), plain(x), restricted, workspace(k, p), out)
    return out
