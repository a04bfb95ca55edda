"""Bounds on the mean of bounded scores, which hold at any stopping time.

A gambler who doubts that the mean is as low as m multiplies his wealth by (x + s) / (m + s) at each
score x. If it is that low, he gains a factor 1 / a with chance at most a (Ville's inequality). The
stakes s are mixed, as in Waudby-Smith and Ramdas (2024). In this form a sum of log(x + s) for each
stake serves every m. The layout of those sums is part of the store's format.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from simstudy.core.data import Array

# How far above the least possible score each bet would be ruined, and its share of the wealth.
_FOR = np.array([0.012, 0.15, 0.5, 1.3, 3.5, 10.0, 30.0])
_FOR_SHARES = np.array([0.3, 0.2, 0.15, 0.15, 0.1, 0.05, 0.05])
_AGAINST = np.array([0.02, 1.0, 3.0, 10.0, 30.0])
_AGAINST_SHARES = np.array([0.3, 0.25, 0.2, 0.15, 0.1])

# The sums: of the scores and their squares; of the control times the chance, and squared; of the
# hits less the chances, and of the variances of those; and of the logarithms.
SCORE, SQUARE, PRODUCT, CONTROL, EXCESS, SPREAD = range(6)
_LOGS_FOR, _LOGS_AGAINST = slice(6, 13), slice(13, 18)
LENGTH = 18
_PRIOR = 0.2  # the control's multiple starts at 1, with the weight of this much in `CONTROL`


def scores(chance: Array, control: Array, levels: Array, before: Array) -> tuple[Array, Array]:
    """The chances of covering (n, L), less a multiple of a control that lies in [0, 1] and has the
    mean `levels`. Each multiple comes from the replicates before it, so the mean stays as it is.

    `before` has the sums so far, (L, LENGTH). Also gives the terms of the next ones, (n, L, 2).
    """
    centred = control - levels
    terms = np.stack([centred * (chance - levels), centred**2], axis=-1)
    so_far = np.cumsum(np.concatenate([before[None, :, PRODUCT : CONTROL + 1], terms[:-1]]), axis=0)
    multiple = np.clip((so_far[..., 0] + _PRIOR) / (so_far[..., 1] + _PRIOR), 0, 1)
    return chance - multiple * centred, terms


def summed(
    chance: Array, hit: Array, failed: Array, control: Array, levels: Array, before: Array
) -> Array:
    """`before` with these replicates added one by one, so that pieces give what a whole block does.
    A failure has the chance 0, but is not held against a method by the upper bound."""
    score, products = scores(chance, control, levels, before)
    terms = np.empty((len(score) + 1, len(levels), LENGTH))
    terms[0], new = before, terms[1:]
    new[..., SCORE], new[..., SQUARE], new[..., PRODUCT : CONTROL + 1] = score, score**2, products
    new[..., EXCESS], new[..., SPREAD] = hit - chance, chance * (1 - chance)
    new[..., _LOGS_FOR] = np.log((score + (1 - levels))[..., None] + _FOR)
    new[..., _LOGS_AGAINST] = np.log((2 - score - failed[:, None])[..., None] + _AGAINST)
    return np.asarray(np.add.reduce(terms, axis=0))


def lower_bound(sums: Array, n: Array, level: Array | float, tail: float) -> Array:
    """For sums (..., LENGTH) over n replicates. A score is at least `level` - 1."""
    return _least_mean(sums[..., _LOGS_FOR], n, _FOR, _FOR_SHARES, tail) - (1 - level)


def upper_bound(sums: Array, n: Array, tail: float) -> Array:
    """A score is at most 2."""
    return 2 - _least_mean(sums[..., _LOGS_AGAINST], n, _AGAINST, _AGAINST_SHARES, tail)


def _least_mean(logs: Array, n: Array, stakes: Array, shares: Array, tail: float) -> Array:
    """The mean of positive scores at which the wealth is 1 / tail. Its logarithm is convex and
    falling, so Newton's steps from the best single bet never overshoot."""
    logs, n = logs + np.log(shares * tail), np.asarray(n)[..., None]
    mean = np.maximum((np.exp(logs / n) - stakes).max(axis=-1, keepdims=True), 0)
    for _ in range(3):
        each = logs - n * np.log(mean + stakes)
        wealth = special.logsumexp(each, axis=-1, keepdims=True)
        slope = (np.exp(each - wealth) * n / (mean + stakes)).sum(axis=-1, keepdims=True)
        mean = mean + np.maximum(wealth, 0) / slope
    return np.asarray(mean[..., 0])


def disagree(excess: Array, spread: Array, tail: float) -> Array:
    """Whether hits are further from their chances than Bernstein's inequality allows."""
    t = np.log(2 / tail)
    return np.asarray(np.abs(excess) > np.sqrt(2 * t * spread) + 2 * t / 3)
