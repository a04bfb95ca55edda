"""Models in which each trial reports a normal estimate."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array, Data
from simstudy.core.decorators import model
from simstudy.core.errors import InputError
from simstudy.models.random_effects import DISTRIBUTION, true_effects, true_variances


@model("canonical", batched=True, parameters=DISTRIBUTION, independent=True, random_effects=True)
def canonical(
    rng: np.random.Generator,
    x: Array,
    beta: Array,
    tau2: Array,
    delta: Array,
    distribution: str = "normal",
    shape: Array | None = None,
) -> Data:
    """Normal estimates whose variances delta are known to the methods (Möbius 2014, eq. 2.33)."""
    y = rng.normal(true_effects(rng, x, beta, tau2, distribution, shape), np.sqrt(delta))
    return Data(y=y, v=delta)


@model(
    "mean-response", batched=True, parameters=DISTRIBUTION, independent=True, random_effects=True
)
def mean_response(
    rng: np.random.Generator,
    x: Array,
    beta: Array,
    tau2: Array,
    size: Array,
    delta: Array | None = None,
    sigma2: Array | None = None,
    distribution: str = "normal",
    shape: Array | None = None,
) -> Data:
    """Means of normal samples, whose variances the methods see estimated (Möbius 2014, eq. 2.67).

    The estimate is drawn with the true variance, independently of the variance's estimate.
    """
    delta = _variance_of_mean(size, delta, sigma2)
    y = rng.normal(true_effects(rng, x, beta, tau2, distribution, shape), np.sqrt(delta))
    df = size - 1
    return Data(y=y, v=delta * rng.chisquare(df) / df, size=size, df=df)


@true_variances("canonical", normal=True)
def _given_variance(delta: Array) -> Array:
    return delta


@true_variances("mean-response", normal=True)
def _variance_of_mean(size: Array, delta: Array | None, sigma2: Array | None) -> Array:
    if delta is None and sigma2 is not None:
        return sigma2 / size
    if delta is None or sigma2 is not None:
        raise InputError('give exactly one of "delta" and "sigma2" (delta = sigma2 / size)')
    return delta
