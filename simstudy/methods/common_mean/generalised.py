"""Generalised intervals for a common mean: medians and quantiles of simulated pivots."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array, Data, seeds, shared
from simstudy.core.decorators import method
from simstudy.core.estimate import Estimate, Estimates
from simstudy.kernels.mean_pivots import mean_pivot_quantiles
from simstudy.methods.common_mean.estimators import NEEDS, standardised


def _summary(data: Data, levels: Array, draws: int, pivot: int) -> Estimates:
    """Median and intervals of one of the three pivots, which are drawn from one stream."""

    def compute() -> Array:
        trials, keys = standardised(data), seeds(data, "common mean pivots")
        probabilities = np.concatenate([[0.5], (1 - levels) / 2, (1 + levels) / 2])
        return trials.restore(
            mean_pivot_quantiles(trials.y, trials.se**2, trials.df, keys, draws, probabilities)
        )

    quantiles = shared(data, ("common mean pivots", draws, *levels), compute)[pivot]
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
