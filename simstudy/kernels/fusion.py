"""Paths of fused estimates, and the bootstrap's choice of a place on them.

Trials are in the order of their estimates. Each has a mass, its weight in the sum of squares, and
a pull, the penalty's weight on the trials above it less that on those below. A fused group lies at
(sum(mass y) + lambda sum(pull)) / sum(mass) (Domínguez Islas 2015, Lemma 4.2.2), until it meets a
neighbour (Appendix C.3).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.resampling import resamples
from simstudy.kernels.vector.compiler import helper, kernel, plain

PENALTIES = ("chain", "pairs", "v", "vw")
_CHAIN, _PAIRS, _V, _VW = range(4)
CRITERIA = ("plain", "weighted")
STEPS_PER_DOUBLING = 32  # of the grid on which lambda is chosen

# The columns of a group, which is kept in the row of its first trial. It lies at
# START + lambda SLOPE. For each criterion there follow its weight and its mean target.
_MASS, _PULL, _START, _SLOPE, _WEIGHT, _TARGET = range(6)


class _Work(NamedTuple):
    groups: Array  # (k, 8)
    ends: Array  # at the first and at the last trial of a group, the other of the two
    times: Array  # a tournament tree: the leaves hold when trial i meets trial i - 1
    winners: Array  # the leaf behind each node's time


def _work(k: int) -> _Work:
    return _Work(np.zeros((k, 8)), np.empty(k, np.intp), np.empty(2 * k), np.empty(2 * k, np.intp))


@helper
def _meeting(groups: Array, left: int, right: int) -> float:
    gap = groups[right, _START] - groups[left, _START]
    closing = groups[left, _SLOPE] - groups[right, _SLOPE]
    return 0.0 if gap == 0 else gap / closing if closing > 0 else math.inf


@helper
def _play(work: _Work, node: int) -> None:
    child = 2 * node + (work.times[2 * node + 1] < work.times[2 * node])
    work.times[node], work.winners[node] = work.times[child], work.winners[child]


@helper
def _schedule(work: _Work, right: int, time: float) -> None:
    node = len(work.ends) + right
    work.times[node] = time
    while node > 1:
        node >>= 1
        _play(work, node)


@helper
def _begin(work: _Work, y: Array, w: Array, order: Array, penalty: int) -> None:
    """Make each trial a group."""
    groups, k = work.groups, len(y)
    total = 0.0
    for i in range(k - 1, -1, -1):
        groups[i, _PULL] = total  # for now, the precision above
        total += w[order[i]]
    below, scale = 0.0, 1 / total
    for i in range(k):
        share = w[order[i]] * scale
        mass = share if penalty >= _V else 1.0
        if penalty == _CHAIN:
            pull = 1.0 * (i == 0) - 1.0 * (i == k - 1)
        elif penalty == _VW:
            pull = share * (groups[i, _PULL] * scale - below)
        else:
            pull = k - 1.0 - 2 * i
        below += share
        groups[i, _MASS], groups[i, _PULL] = mass, pull
        groups[i, _START], groups[i, _SLOPE] = y[order[i]], pull / mass
        work.ends[i] = work.winners[k + i] = i
        work.times[k + i] = _meeting(groups, i - 1, i) if i else math.inf
    for node in range(k - 1, 0, -1):
        _play(work, node)


@helper
def _fuse(work: _Work, left: int, right: int) -> None:
    """Join two neighbours, and find when the new group meets its own."""
    groups, ends, last = work.groups, work.ends, work.ends[right]
    mass = groups[left, _MASS] + groups[right, _MASS]
    pull = groups[left, _PULL] + groups[right, _PULL] if last - left < len(ends) - 1 else 0.0
    groups[left, _START] = _blend(groups, left, right, _START, _MASS)
    groups[left, _MASS], groups[left, _PULL], groups[left, _SLOPE] = mass, pull, pull / mass
    ends[left], ends[last] = last, left
    _schedule(work, right, math.inf)
    if left > 0:
        _schedule(work, left, _meeting(groups, ends[left - 1], left))
    if last + 1 < len(ends):
        _schedule(work, last + 1, _meeting(groups, left, last + 1))


@helper
def _blend(groups: Array, left: int, right: int, column: int, weight: int) -> float:
    """A weighted mean that leaves equal numbers as they are, and is true to the heavier one."""
    heavy = left if groups[left, weight] > groups[right, weight] else right
    light = left + right - heavy
    share = groups[light, weight] / (groups[left, weight] + groups[right, weight])
    return groups[heavy, column] + share * (groups[light, column] - groups[heavy, column])


@kernel
def _trace(y: Array, w: Array, order: Array, penalty: int, work: _Work, out: Array) -> None:
    for r in range(len(y)):
        _begin(work, y[r], w[r], order[r], penalty)
        for i in range(y.shape[1]):
            out[0, r, i], out[1, r, i] = work.groups[i, _MASS], work.groups[i, _PULL]
        now = 0.0
        for _ in range(y.shape[1] - 1):
            if not work.times[1] < math.inf:
                break
            right, now = work.winners[1], max(now, work.times[1])
            out[2, r, right] = now
            _fuse(work, work.ends[right - 1], right)


class Paths(NamedTuple):
    """The paths of n data sets. Each array is (n, k), in the order of the estimates."""

    order: Array
    y: Array
    mass: Array
    pull: Array
    fusion: Array  # the lambda at which a trial joins the one before it; infinite for the first

    def clusters(self, lam: Array) -> Array:
        """The number of groups of each data set at its lambda (n,)."""
        return (self.fusion > lam[:, None]).sum(axis=-1)

    def at(self, lam: Array) -> Array:
        """The estimates of each data set at its finite lambda (n,), in the trials' own order."""
        begins = (self.fusion > lam[:, None]).ravel()
        starts, group = np.flatnonzero(begins), np.cumsum(begins) - 1
        mass, y = self.mass.ravel(), self.y.ravel()
        total = np.add.reduceat(mass, starts)
        # A group of all the trials stands still, whatever rounding has left of its pull.
        moved = np.where(self.clusters(lam) > 1, lam, 0.0)[starts // self.y.shape[1]]
        place = y[starts]
        for _ in range(2):  # the second pass removes the rounding of the first
            place = place + np.add.reduceat(mass * (y - place[group]), starts) / total
        place += moved * np.add.reduceat(self.pull.ravel(), starts) / total
        out = np.empty(self.y.shape)
        np.put_along_axis(out, self.order, place[group].reshape(out.shape), axis=-1)
        return out


def paths(y: Array, v: Array, penalty: str) -> Paths:
    """The path of each of n data sets (n, k) under one of `PENALTIES`."""
    order = np.argsort(y, axis=-1, kind="stable")
    out = np.full((3, *y.shape), np.inf)
    work = _work(y.shape[1])
    _trace(plain(y), plain(1 / v), plain(order, np.intp), PENALTIES.index(penalty), work, out)
    return Paths(order, np.take_along_axis(y, order, axis=-1), *out)


@helper
def _add_loss(groups: Array, group: int, criterion: int, sign: float, out: Array) -> None:
    """Add the coefficients of a group's weighted squared distance from its mean target."""
    weight = sign * groups[group, _WEIGHT + 2 * criterion]
    error = groups[group, _START] - groups[group, _TARGET + 2 * criterion]
    slope = groups[group, _SLOPE]
    out[criterion, 0] += weight * error * error
    out[criterion, 1] += weight * error * slope * 2
    out[criterion, 2] += weight * slope * slope


@helper
def _follow(work: _Work, bottom: float, changes: Array) -> None:
    """Each criterion is a quadratic in lambda between fusions. Add the change that each fusion
    makes to its coefficients at the next point of the grid, in `changes` (points, 2, 3)."""
    groups, top = work.groups, len(changes) - 1
    for _ in range(len(groups) - 1):
        right, now = work.winners[1], work.times[1]
        if not now < math.inf:
            changes[0, 0, 0] = changes[0, 1, 0] = math.nan
            return
        left, point = work.ends[right - 1], 0
        if now > 0:
            point = int(min(max(math.log2(now / bottom) * STEPS_PER_DOUBLING + 2, 1.0), top))
        change = changes[point]
        for c in range(2):
            _add_loss(groups, left, c, -1.0, change)
            _add_loss(groups, right, c, -1.0, change)
            weight, mean = _WEIGHT + 2 * c, _TARGET + 2 * c
            total = groups[left, weight] + groups[right, weight]
            apart = groups[right, mean] - groups[left, mean]
            change[c, 0] += groups[left, weight] * groups[right, weight] / total * apart * apart
            groups[left, mean] = _blend(groups, left, right, mean, weight)
            groups[left, weight] = total
        _fuse(work, left, right)
        for c in range(2):
            _add_loss(groups, left, c, 1.0, change)


@kernel
def _score(
    ys: Array,
    ws: Array,
    order: Array,
    penalty: int,
    target: Array,
    weights: Array,
    bottom: float,
    work: _Work,
    changes: Array,
) -> None:
    for b in range(len(ys)):
        _begin(work, ys[b], ws[b], order[b], penalty)
        for i in range(len(target)):
            for c in range(2):
                work.groups[i, _WEIGHT + 2 * c] = weights[c, order[b, i]]
                work.groups[i, _TARGET + 2 * c] = target[order[b, i]]
        _follow(work, bottom, changes)


def _grid(y: Array, v: Array, penalty: str) -> Array:
    """Zero, then from where no estimate has moved by a thousandth of the least standard error to
    where every sample is fused."""
    k, sd = len(y), np.sqrt(v)
    fastest = {"chain": 1, "pairs": k, "v": k * v.max() * (1 / v).sum(), "vw": 1}[penalty]
    bottom = 1e-3 * sd.min() / fastest
    top = (np.ptp(y) + 20 * sd.max()) * (k if penalty == "chain" else 1)
    doublings = np.arange(STEPS_PER_DOUBLING * math.log2(top / bottom) + 1) / STEPS_PER_DOUBLING
    return np.concatenate([[0.0], bottom * np.exp2(doublings)])


def best_lambdas(
    y: Array, parts: Array, df: Array, seeds: Array, draws: int, penalty: str
) -> Array:
    """The lambda (n, 2) at which each of `CRITERIA` is least (eqs. 4.20 and 4.21).

    The criteria are exact at the points of a geometric grid, and the first best point is taken.
    `parts` and `df` (n, k, 2) make up the variances, as `resamples` takes them.
    """
    (n, k), v = y.shape, parts.sum(axis=-1)
    work, code, best = _work(k), PENALTIES.index(penalty), np.empty((n, 2))
    for r in range(n):
        target, grid = plain(y[r] - y[r, v[r].argmin()]), _grid(y[r], v[r], penalty)
        weights = plain([np.ones(k), v[r].min() / v[r]])
        changes = np.zeros((len(grid), 2, 3))
        for ys, ws in resamples(target, parts[r], df[r], seeds[r], draws):
            ys, ws = plain(ys), plain(ws)
            order = plain(ys.argsort(axis=-1), np.intp)
            _score(ys, ws, order, code, target, weights, grid[1], work, changes)
        # Slopes are summed from the top, where they vanish, for those of early groups can be huge
        # and would leave their rounding behind. The constant is summed from the bottom likewise.
        loss = changes[..., 0].cumsum(axis=0)
        slopes, lam = -changes[:0:-1, :, 1:].cumsum(axis=0)[::-1], grid[:-1, None]
        loss[:-1] += lam * (slopes[..., 0] + lam * slopes[..., 1])
        best[r] = np.where(np.isnan(loss[0]), np.nan, grid[loss.argmin(axis=0)])
    return best
