"""The trials' true effects in a random-effects model."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array


def true_effects(rng: np.random.Generator, x: Array, beta: Array, tau2: Array) -> Array:
    """X beta plus a random effect of variance tau2, (n, k)."""
    mean: Array = (x * beta[:, None, :]).sum(axis=-1)
    return mean + np.sqrt(tau2)[:, None] * rng.standard_normal(mean.shape)
