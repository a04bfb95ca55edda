"""Random bits for permutation tests, and DerSimonian and Laird's z under changes of sign."""

from __future__ import annotations

import math

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.compiler import kernel, plain
from simstudy.kernels.simd import WIDTH, aligned, padded, store
from simstudy.kernels.variates import load_state, new_state, random_words, seed


@kernel
def _fill(seeds: Array, state: Array, out: Array) -> None:
    for r in range(len(seeds)):
        seed(state, seeds[r])
        lanes = load_state(state)
        for start in range(0, out.shape[1], WIDTH):
            drawn, lanes = random_words(lanes)
            store(out, (r, start), drawn)


def words(seeds: Array, count: int) -> Array:
    """Random 64-bit words (n, count), from each replicate's own seed (n, 2)."""
    out = aligned(len(seeds), padded(count), dtype=np.uint64)
    _fill(plain(seeds, np.uint64), new_state(), out)
    return out[:, :count]


@kernel
def _z(y: Array, v: Array, flips: Array, out: Array) -> None:
    k, m = y.shape[1], out.shape[1]
    mean, tau2, total, weighted = np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    for r in range(len(y)):
        weight = pairs = 0.0
        for i in range(k):
            pairs += weight / v[r, i]
            weight += 1 / v[r, i]
        for d in range(m):
            mean[d], tau2[d], total[d], weighted[d] = 0.0, 1.0 - k, 0.0, 0.0
        # The inner loops run over the draws, so that they are vectorised.
        for i in range(k):
            bits, bit = flips[r, i // 64], np.uint64(1) << np.uint64(i % 64)
            share = y[r, i] / v[r, i] / weight
            for d in range(m):
                mean[d] += -share if bits[d] & bit else share
        for i in range(k):
            bits, bit = flips[r, i // 64], np.uint64(1) << np.uint64(i % 64)
            own, w = y[r, i], 1 / v[r, i]
            for d in range(m):
                tau2[d] += w * ((-own if bits[d] & bit else own) - mean[d]) ** 2
        per_excess = weight / (2 * pairs)
        for d in range(m):
            tau2[d] = max(tau2[d], 0.0) * per_excess
        for i in range(k):
            bits, bit = flips[r, i // 64], np.uint64(1) << np.uint64(i % 64)
            own, variance = y[r, i], v[r, i]
            for d in range(m):
                w = 1 / (variance + tau2[d])
                total[d] += w
                weighted[d] += w * (-own if bits[d] & bit else own)
        for d in range(m):
            out[r, d] = weighted[d] / math.sqrt(total[d])


def dersimonian_laird_z(y: Array, v: Array, flips: Array) -> Array:
    """The z statistics (n, m) of the mean. Trial i changes sign where bit i % 64 of its word in
    `flips` (n, words, m) is set."""
    out = np.empty((len(y), flips.shape[-1]))
    _z(plain(y), plain(v), plain(flips, np.uint64), out)
    return out
