"""How each trial's variance was estimated: in one piece, or from each arm apart."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from simstudy.core.data import Array, Data, shared
from simstudy.core.effect_sizes import pooled_sd


class VarianceParts(NamedTuple):
    """Two independent parts that add up to each variance, (n, k, 2). The second may be zero."""

    v: Array
    df: Array  # infinite for a variance that is taken as known
    responses: Array  # how many stand behind the part


def variance_parts(data: Data) -> VarianceParts:
    return shared(data, "variance parts", lambda: _split(data))


def _split(data: Data) -> VarianceParts:
    df = np.full(data.v.shape, np.inf) if data.df is None else data.df
    # The size overstates the responses behind a variance whose df are far fewer, as Satterthwaite's
    # are, or as those of pairs are if the size counts both members.
    responses = df + 2 if data.size is None else np.minimum(data.size, df + 2)
    whole = VarianceParts(_pair(data.v, 0.0), _pair(df, df), _pair(responses, responses))
    arms = data.arms
    if data.df is None or arms is None or arms.sd_t is None or arms.sd_c is None:
        return whole
    sizes, sds = _pair(arms.size_t, arms.size_c), _pair(arms.sd_t, arms.sd_c)
    if data.measure == "rom" and arms.mean_t is not None and arms.mean_c is not None:
        sds = sds / _pair(arms.mean_t, arms.mean_c)
    own = VarianceParts(sds**2 / sizes, np.maximum(1, sizes - 1), sizes)
    apart = _equal(own.v.sum(axis=-1), data.v)
    if data.measure != "rom":  # equal arms or equal SDs give one v either way, but not one df
        pooled = pooled_sd(arms.size_t, arms.size_c, arms.sd_t, arms.sd_c) ** 2
        apart &= ~(
            _equal(pooled * (1 / sizes).sum(axis=-1), data.v) & _equal(df, sizes.sum(axis=-1) - 2)
        )
    return VarianceParts(*np.where(apart[:, None, None], own, whole))


def _equal(first: Array, second: Array) -> Array:
    """For each replicate, in all its trials."""
    return np.asarray(np.isclose(first, second, rtol=1e-9, atol=0).all(axis=-1))


def _pair(first: Array, second: Array | float) -> Array:
    return np.stack(np.broadcast_arrays(first, second), axis=-1)
