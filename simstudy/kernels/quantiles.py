"""Empirical quantiles."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array


def sorted_quantiles(ordered: Array, probabilities: Array) -> Array:
    """NumPy's default quantiles along a sorted last axis, which they replace. NaN if any is."""
    last = ordered.shape[-1] - 1
    position = probabilities * last
    below = position.astype(np.intp)
    low, high = ordered[..., below], ordered[..., np.minimum(below + 1, last)]
    return np.where(np.isnan(ordered[..., -1:]), np.nan, low + (position - below) * (high - low))
