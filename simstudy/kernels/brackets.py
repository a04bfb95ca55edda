"""Solves many bracketed equations at once, each to its own convergence."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from simstudy.core.data import Array

CHUNK_NUMBERS = 50_000  # in one temporary array


def in_chunks(function: Callable[..., Array], width: int, *arrays: Array) -> Array:
    """`function(*arrays)`, where each row needs temporary arrays of `width` numbers."""
    step = max(1, CHUNK_NUMBERS // width)
    starts = range(0, max(1, len(arrays[0])), step)
    return np.concatenate([function(*(a[at : at + step] for a in arrays)) for at in starts])


def bracketed_roots(
    function: Callable[..., Array], low: Array, high: Array, *arguments: Array, width: int = 1
) -> Array:
    """Roots of `function(x, *arguments)`, all flat arrays. NaN where none is bracketed.

    The roots must be in units in which 1e-12 is negligible.
    """
    from scipy.optimize.elementwise import find_root

    if not len(low):
        return np.empty(0)

    def chunked(*arrays: Array) -> Array:
        return in_chunks(function, width, *arrays)

    found = find_root(chunked, (low, high), args=arguments, tolerances={"xatol": 1e-12})
    return np.where(found.success, found.x, np.nan)
