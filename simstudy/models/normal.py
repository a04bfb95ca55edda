"""Models in which each trial reports a normal estimate."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array, Data
from simstudy.core.decorators import model
from simstudy.core.errors import InputError
from simstudy.models.effects import true_effects


@model("canonical", batched=True)
def canonical(rng: np.random.Generator, x: Array, beta: Array, tau2: Array, delta: Array) -> Data:
    """Normal estimates whose variances delta are known to the methods (Möbius 2014, eq. 2.33)."""
    return Data(y=rng.normal(true_effects(rng, x, beta, tau2), np.sqrt(delta)), v=delta)


@model("mean-response", batched=True)
def mean_response(
    rng: np.random.Generator,
    x: Array,
    beta: Array,
    tau2: Array,
    size: Array,
    delta: Array | None = None,
    sigma2: Array | None = None,
) -> Data:
    """Means of normal samples, whose variances the methods see estimated (Möbius 2014, eq. 2.67).

    The estimate is drawn with the true variance, independently of the variance's estimate.
    """
    if delta is None and sigma2 is not None:
        delta = sigma2 / size
    elif delta is None or sigma2 is not None:
        raise InputError('give exactly one of "delta" and "sigma2" (delta = sigma2 / size)')
    y = rng.normal(true_effects(rng, x, beta, tau2), np.sqrt(delta))
    df = size - 1
    return Data(y=y, v=delta * rng.chisquare(df) / df, size=size, df=df)
