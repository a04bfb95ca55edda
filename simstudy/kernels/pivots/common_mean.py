"""Draws of three generalised pivots for a common mean (Knapp 2008, eq. 2.37, 2.39 and 2.42)."""

from __future__ import annotations

import math

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.vector.compiler import kernel, plain
from simstudy.kernels.vector.quantiles import quantiles
from simstudy.kernels.vector.simd import RUN, aligned, chunks
from simstudy.kernels.vector.variates import fill_chisquare, fill_normal, new_state, seed


@kernel
def _draw(
    y: Array, v: Array, df: Array, seeds: Array, state: Array, work: Array, out: Array
) -> None:
    k = y.shape[1]
    total, moment, square, noise = work[0], work[1], work[2], work[3]
    z, between, both = work[4], work[5], work[6:].reshape(-1)
    for r in range(len(y)):
        seed(state, seeds[r])
        for first in range(0, out.shape[2], RUN):
            count = min(RUN, out.shape[2] - first)
            for j in range(count):
                total[j] = moment[j] = square[j] = noise[j] = 0.0
            q, u = both[:count], both[count : 2 * count]
            for i in range(k):
                fill_chisquare(state, df[r, i], both[: 2 * count])
                precision, effect = 1 / (df[r, i] * v[r, i]), y[r, i]
                for j in range(count):
                    weight = q[j] * precision
                    total[j] += weight
                    moment[j] += weight * effect
                    square[j] += weight * effect * effect
                    # Given q and u, the weighted sum of the trials' t terms is one normal variate.
                    noise[j] += weight * q[j] / u[j]
            fill_normal(state, z[:count])
            fill_chisquare(state, k - 1.0, between[:count])
            kl, ll, t = out[r, 0][first:], out[r, 1][first:], out[r, 2][first:]
            for j in range(count):
                variance = 1 / total[j]
                mean = moment[j] * variance
                residual = max(0.0, square[j] - moment[j] * mean)
                kl[j] = mean - z[j] * math.sqrt(noise[j]) * variance
                ll[j] = mean - z[j] * math.sqrt(variance)
                t[j] = mean - z[j] * math.sqrt(variance * residual / between[j])


def mean_pivot_quantiles(
    y: Array, v: Array, df: Array, seeds: Array, draws: int, probabilities: Array
) -> Array:
    """The pivots' empirical quantiles, (3, n, probabilities).

    Sums of squares are taken about zero, so y must be centred at its most precise trial.
    """
    y, v, df, seeds = plain(y), plain(v), plain(df), plain(seeds, np.uint64)
    scratch, out = (new_state(), aligned(8, RUN)), np.empty((len(y), 3, len(probabilities)))
    for rows, drawn in chunks(len(y), 3, draws):
        _draw(y[rows], v[rows], df[rows], seeds[rows], *scratch, drawn)
        out[rows] = quantiles(drawn, probabilities, draws)
    return out.swapaxes(0, 1)
