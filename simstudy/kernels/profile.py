"""The weighted fit as a function of tau2: the inverse of q, and the maxima of the likelihoods.

`prepare` moves to a basis that is orthogonal under the weights 1 / v. In it the normal equations
stay well conditioned for every tau2, however the moderators are scaled and however unequal the
variances are, so that each lane can afford to solve them directly.

Either can have several local maxima, and Fisher scoring may circle one for ever. So the score is
scanned on a grid up to a bound beyond which it is negative, every downward crossing is refined,
and the highest candidate wins.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.least_squares import orthogonalise
from simstudy.kernels.vector.compiler import helper, kernel, plain
from simstudy.kernels.vector.simd import (
    WIDE_VECTOR,
    WIDTH,
    absolute,
    aligned,
    any_lane,
    load,
    spread,
    store,
    where,
)

TOLERANCE = 1e-11  # relative, in q
MAX_STEPS = 100
GRID_RATIO = 1.25  # at most, between neighbouring values of tau2 + min(v)
ZOOMS = 4  # each narrows a crossing 15-fold; interpolation then leaves an error near 1e-11
_FRACTIONS = np.linspace(0.0, 1.0, WIDTH)


class Workspace(NamedTuple):
    """Scratch arrays for one replicate. Those that end in an axis of lanes hold vectors."""

    z: Array  # (p + 1, k): the basis, then the fixed-effect residuals
    u: Array  # (p + 1, p + 1): from the basis back to the coefficients
    norms: Array  # (p + 1,): the last is q(0)
    w0: Array  # (k,): 1 / v
    v: Array  # (k, lanes): each lane may have its own variances
    w: Array  # (k, lanes)
    factor: Array  # (p + 1, p, lanes): L of Z'WZ = L D L' with 1 / D on the diagonal
    gamma: Array  # (p, lanes): the coefficients in the basis
    spare: Array  # (p, lanes)
    numbers: Array  # (4, lanes): for reading single lanes


def workspace(k: int, p: int, *, wide: bool = False) -> Workspace:
    def vectors(*shape: int) -> Array:
        return aligned(*shape, dtype=WIDE_VECTOR) if wide else aligned(*shape, WIDTH)

    scalars = np.empty((p + 1, k)), np.empty((p + 1, p + 1)), np.empty(p + 1), np.empty(k)
    lanes = vectors(k), vectors(k), vectors(p + 1, p), vectors(p), vectors(p)
    return Workspace(*scalars, *lanes, aligned(4, WIDTH))


@helper
def prepare(y: Array, v: Array, x: Array, work: Workspace) -> Any:
    """Load a replicate. False if it has no fit."""
    positive = True
    for i in range(len(v)):
        work.w0[i] = 1 / v[i]
        store(work.v, i, v[i])
        positive &= 0 < v[i] < math.inf
    orthogonalise(y, x, work.w0, work.z, work.u, work.norms)
    return positive and work.norms[x.shape[1]] < math.inf


@helper
def _set_weights(work: Workspace, tau2: Any) -> None:
    # Division is the slowest step, so that four trials share one.
    v, w, k = work.v, work.w, len(work.v)
    i = 0
    while i + 4 <= k:
        a, b = load(v, i) + tau2, load(v, i + 1) + tau2
        c, d = load(v, i + 2) + tau2, load(v, i + 3) + tau2
        inverse = 1.0 / ((a * b) * (c * d))
        over_ab, over_cd = inverse * (c * d), inverse * (a * b)
        store(w, i, over_ab * b)
        store(w, i + 1, over_ab * a)
        store(w, i + 2, over_cd * d)
        store(w, i + 3, over_cd * c)
        i += 4
    if i + 2 <= k:
        a, b = load(v, i) + tau2, load(v, i + 1) + tau2
        inverse = 1.0 / (a * b)
        store(w, i, inverse * b)
        store(w, i + 1, inverse * a)
        i += 2
    if i < k:
        store(w, i, 1.0 / (load(v, i) + tau2))


@helper
def evaluate(work: Workspace, tau2: Any) -> Any:
    """Fit at each lane's tau2, and return q and minus its derivative."""
    _set_weights(work, tau2)
    p = len(work.gamma)  # as a constant, it lets the compiler unroll the loops over it
    return _fit(work, 1) if p == 1 else _fit(work, 2) if p == 2 else _fit(work, p)


@helper
def _fit(work: Workspace, p: int) -> Any:
    z, w, factor, gamma, row = work.z, work.w, work.factor, work.gamma, work.spare
    k = len(w)
    for a in range(p + 1):  # row p is the right-hand side
        for b in range(min(a + 1, p)):
            total = 0.0
            for i in range(k):
                total += load(w, i) * (z[a, i] * z[b, i])
            for c in range(b):
                total -= load(row, c) * load(factor, (b, c))
            if a == b:
                store(factor, (a, a), 1.0 / total)
            else:
                store(row, b, total)
                store(factor, (a, b), total * load(factor, (b, b)))
    for a in range(p - 1, -1, -1):
        total = load(factor, (p, a))
        for b in range(a + 1, p):
            total -= load(factor, (b, a)) * load(gamma, b)
        store(gamma, a, total)
    q, slope = 0.0, 0.0
    for i in range(k):
        residual = z[p, i]
        for a in range(p):
            residual -= load(gamma, a) * z[a, i]
        weighted = load(w, i) * residual
        q += weighted * residual
        slope += weighted * weighted
    return q, slope


@helper
def inverse_form(work: Workspace, vector: Array) -> Any:
    """vector' (Z'WZ)^-1 vector, at the last evaluation."""
    form = 0.0
    for a in range(len(work.gamma)):
        total = vector[a]
        for b in range(a):
            total -= load(work.factor, (a, b)) * load(work.spare, b)
        store(work.spare, a, total)
        form += total * total * load(work.factor, (a, a))
    return form


@helper
def solve(work: Workspace, target: Any, tau2: Any) -> Any:
    """The tau2 at which q meets each target, or 0 where q(0) is below it.

    1 / q is concave and nearly linear, so that Newton's method on it converges from any start:
    at most one step overshoots, to the left. The workspace is left at the fit of the result.
    """
    tolerance = TOLERANCE
    for step in range(MAX_STEPS):
        q, slope = evaluate(work, tau2)
        excess = q - target
        unsettled = (absolute(excess) > target * tolerance) & ((tau2 > 0.0) | (excess > 0.0))
        if not any_lane(unsettled):
            return tau2 + 0.0 * q  # a fit that is NaN has no root
        moved = tau2 + excess * q / (target * slope)
        tau2 = where(unsettled, where(moved > 0.0, moved, 0.0), tau2)
        if step == MAX_STEPS // 2:  # only rounding in q itself can hold Newton up this long
            tolerance = 1e-8
    return where(unsettled, math.nan, tau2)


@kernel
def _invert(y: Array, v: Array, x: Array, targets: Array, work: Workspace, out: Array) -> None:
    count, p = targets.shape[1], x.shape[2]
    for r in range(len(y)):
        if not prepare(y[r], v[r], x[r], work):
            continue
        for start in range(0, count, WIDTH):
            for lane in range(WIDTH):
                work.numbers[0, lane] = targets[r, min(start + lane, count - 1)]
            target, tau2 = load(work.numbers, 0), spread(0.0)
            if any_lane(target < work.norms[p]):
                tau2 = solve(work, target, tau2)
            store(work.numbers, 0, tau2)
            for lane in range(min(WIDTH, count - start)):
                out[r, start + lane] = work.numbers[0, lane]


def invert_q(y: Array, v: Array, x: Array, targets: Array) -> Array:
    """The function p of Möbius (2014, §2.6), for positive targets (m,) or (n, m). Gives (n, m)."""
    n, k, p = x.shape
    out = np.full((n, targets.shape[-1]), np.nan)
    targets = plain(np.broadcast_to(targets, out.shape))
    _invert(plain(y), plain(v), plain(x), targets, workspace(k, p), out)
    return out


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
