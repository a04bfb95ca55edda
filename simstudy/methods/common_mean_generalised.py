"""Generalised intervals for a common mean: medians and quantiles of simulated pivots."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array, Data, seeds, shared
from simstudy.core.decorators import method
from simstudy.core.estimate import Estimate, Estimates
from simstudy.kernels.quantiles import sorted_quantiles
from simstudy.kernels.variates import chisquares, normals
from simstudy.methods.common_mean import NEEDS, standardised

GROUP = 8  # trials that share a random stream, and whose draws are held together
CHUNK_NUMBERS = 40_000  # draws held at once, so that they stay in the cache


def _pivot_quantiles(data: Data, draws: int, probabilities: Array) -> Array:
    """The quantiles of the three pivots on the data's scale, (3, n, probabilities)."""
    trials, (n, k) = standardised(data), data.y.shape
    groups = [
        (slice(first, first + GROUP), seeds(data, f"common mean, variances from {first}"))
        for first in range(0, k, GROUP)
    ]
    normal_seeds, t_seeds = seeds(data, "common mean, normal"), seeds(data, "common mean, t")
    precision = 1 / (trials.df * trials.se**2)
    out = np.empty((3, n, len(probabilities)))
    step = max(1, CHUNK_NUMBERS // (min(k, GROUP) * draws))
    for rows in (slice(first, first + step) for first in range(0, n, step)):
        z = normals(normal_seeds[rows], draws)
        total, moment, square, noise = np.zeros((4, *z.shape))
        for group, keys in groups:
            y, df = trials.y[rows, group, None], trials.df[rows, group]
            q, u = np.split(chisquares(keys[rows], np.tile(df, 2), draws), 2, axis=1)
            weights = q * precision[rows, group, None]
            total += weights.sum(axis=1)
            # Given the chi-squared draws, the weighted sum of the trials' t terms is normal.
            noise += (weights * q / u).sum(axis=1)
            weights *= y
            moment += weights.sum(axis=1)
            weights *= y
            square += weights.sum(axis=1)
        mean = moment / total
        residual = np.maximum(0, square - moment * mean)
        between = chisquares(t_seeds[rows], np.full((len(z), 1), k - 1.0), draws)[:, 0]
        for j, variance in enumerate((noise / total, 1.0, residual / between)):
            pivot = mean - z * np.sqrt(variance / total)
            pivot.sort()
            out[j, rows] = sorted_quantiles(pivot, probabilities)
    return trials.restore(out)


def _summary(data: Data, levels: Array, draws: int, pivot: int) -> Estimates:
    probabilities = np.concatenate([[0.5], (1 - levels) / 2, (1 + levels) / 2])
    quantiles = shared(
        data,
        ("common mean pivots", draws, *levels),
        lambda: _pivot_quantiles(data, draws, probabilities),
    )[pivot]
    lower, upper = np.split(quantiles[:, 1:], 2, axis=-1)
    return {"beta0": Estimate(value=quantiles[:, 0], lower=lower, upper=upper)}


@method("gci-kl", batched=True, needs=NEEDS)
def krishnamoorthy_lu(data: Data, levels: Array, draws: int) -> Estimates:
    """Krishnamoorthy and Lu's generalised pivot for a common mean (Knapp 2008, eq. 2.37).

    It averages the trials' t pivots, with random weights that are independent of them.
    """
    return _summary(data, levels, draws, 0)


@method("gci-ll", batched=True, needs=NEEDS)
def lin_lee(data: Data, levels: Array, draws: int) -> Estimates:
    """Lin and Lee's generalised pivot for a common mean (Knapp 2008, eq. 2.39)."""
    return _summary(data, levels, draws, 1)


@method("gci-t", batched=True, needs=NEEDS)
def studentised_pivot(data: Data, levels: Array, draws: int) -> Estimates:
    """Knapp's generalised pivot, scaled by the spread between trials (Knapp 2008, eq. 2.42).

    It rests on a t variable with k - 1 degrees of freedom, so it is very wide for two trials.
    """
    return _summary(data, levels, draws, 2)
