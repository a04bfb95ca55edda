"""The trials' true effects in a random-effects model."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from simstudy.core.data import Array
from simstudy.core.parameters import Parameter

# Each has mean 0 and variance 1.
_STANDARDISED: dict[str, Callable[[np.random.Generator, tuple[int, ...]], Array]] = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "uniform": lambda rng, shape: rng.uniform(-math.sqrt(3), math.sqrt(3), shape),
    "laplace": lambda rng, shape: rng.laplace(0, math.sqrt(1 / 2), shape),
    "t5": lambda rng, shape: rng.standard_t(5, shape) * math.sqrt(3 / 5),
    "t3": lambda rng, shape: rng.standard_t(3, shape) * math.sqrt(1 / 3),
    "gamma": lambda rng, shape: rng.standard_gamma(4, shape) / 2 - 2,
    "gamma-left": lambda rng, shape: 2 - rng.standard_gamma(4, shape) / 2,
    "exponential": lambda rng, shape: rng.standard_exponential(shape) - 1,
    "exponential-left": lambda rng, shape: 1 - rng.standard_exponential(shape),
}

DISTRIBUTION = {
    "distribution": Parameter("the random effects' distribution", choices=tuple(_STANDARDISED))
}


def mean_effects(x: Array, beta: Array) -> Array:
    """X beta, (n, k)."""
    return np.asarray((x * beta[:, None, :]).sum(axis=-1))


def true_effects(
    rng: np.random.Generator, x: Array, beta: Array, tau2: Array, distribution: str = "normal"
) -> Array:
    """X beta plus a random effect of mean 0 and variance tau2, (n, k)."""
    mean = mean_effects(x, beta)
    return mean + np.sqrt(tau2)[:, None] * _STANDARDISED[distribution](rng, mean.shape)
