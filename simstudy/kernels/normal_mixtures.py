"""Quantiles of finite mixtures of normal distributions."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from simstudy.core.data import Array
from simstudy.kernels.vector.compiler import helper, kernel, plain

MAX_STEPS = 200


@helper
def _lower_quantile(
    weights: Array, means: Array, sds: Array, sign: float, tail: float, score: float
) -> float:
    """A quantile of sign times the mixture, by Halley's method within a shrinking bracket."""
    low, high, total, x = math.inf, -math.inf, 0.0, math.nan
    for j in range(len(weights)):
        own = sign * means[j] + score * sds[j]
        low, high = min(low, own), max(high, own)
        if total < 1 - tail:  # a good start where the components come in order of spread
            x = own
        total += weights[j]
    for _ in range(MAX_STEPS):
        below = density = bend = 0.0
        for j in range(len(weights)):
            inverse = 1 / sds[j]
            z = (x - sign * means[j]) * inverse
            below += weights[j] * math.erfc(-z * math.sqrt(0.5)) / 2
            height = weights[j] * inverse * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
            density += height
            bend -= height * z * inverse
        if math.isnan(below):
            break
        if below < tail:
            low = x
        else:
            high = x
        # On the log scale, a tail is nearly straight.
        excess, slope = math.log(below / tail), density / below
        step = excess / slope / max(0.5, 1 - excess * (bend / density - slope) / (2 * slope))
        if excess == 0:
            return x
        if abs(excess) < 1e-4 and abs(step * bend) < 0.01 * density:  # and it is no plateau
            return x - step
        moved = x - step if low < x - step < high else (low + high) / 2
        if moved == x:
            return x
        x = moved
    return math.nan


@kernel
def _quantiles(
    starts: Array,
    weights: Array,
    means: Array,
    sds: Array,
    probabilities: Array,
    scores: Array,
    out: Array,
) -> None:
    for r in range(len(out)):
        own = slice(starts[r], starts[r + 1])
        for a in range(len(means)):
            for j in range(out.shape[2]):
                chance, score = probabilities[r, a, j], scores[r, a, j]
                sign = 1.0 if chance <= 0.5 else -1.0
                out[r, a, j] = sign * _lower_quantile(
                    weights[own],
                    means[a][own],
                    sds[a][own],
                    sign,
                    min(chance, 1 - chance),
                    sign * score,
                )


def ragged_quantiles(
    starts: Array, weights: Array, means: Array, sds: Array, probabilities: Array
) -> Array:
    """The quantiles (n, m, P) of m mixtures for each replicate, which share their `weights` (N,).

    The replicates' components stand end to end, from `starts`, in `means` and `sds` (m, N).
    """
    out = np.empty((len(starts) - 1, len(means), probabilities.shape[-1]))
    wanted = (np.broadcast_to(p, out.shape) for p in (probabilities, special.ndtri(probabilities)))
    _quantiles(plain(starts, np.intp), *map(plain, (weights, means, sds, *wanted)), out)
    return out


def normal_mixture_quantiles(
    weights: Array, means: Array, sds: Array, probabilities: Array
) -> Array:
    """Likewise, for `weights` (n, N), and `means` and `sds` (n, N, m)."""
    used = ~(weights < 1e-10)
    starts = np.concatenate([[0], used.sum(axis=1).cumsum()])
    return ragged_quantiles(starts, weights[used], means[used].T, sds[used].T, probabilities)
