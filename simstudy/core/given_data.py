"""Data that a user has put together, in the form that methods are promised."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.core.data import Array, Data, arrays_of, as_floats, map_arrays
from simstudy.core.errors import InputError


def completed(data: Data) -> Data:
    """Arrays of floats, with an intercept if there is no `x`. What a batch's replicates or the
    trials have in common may be given once."""
    if not isinstance(data, Data):
        raise InputError(f"data must be simstudy.Data(y, v), not {type(data).__name__}")
    if _is_complete(data):
        return data
    shape = as_floats("y", data.y).shape
    if len(shape) not in (1, 2):
        raise InputError(f"y must have the shape (k,), or (replicates, k), not {shape}")
    if data.x is None:
        if not data.intercept:
            raise InputError("data with intercept=False need an x")
        data = replace(data, x=np.ones((shape[-1], 1)))

    def convert(name: str, given: Any) -> Array:
        array = as_floats(name, given)
        if name == "x" and (array.ndim < 2 or array.shape[-2] != shape[-1]):
            raise InputError(
                f"x must have a row for each of {shape[-1]} trials: (k, p), not {array.shape}"
            )
        wanted = shape + array.shape[-1:] if name == "x" else shape
        try:
            return np.array(np.broadcast_to(array, wanted), order="C")
        except ValueError:
            raise InputError(f"{name} has the shape {array.shape}, but y has {shape}") from None

    return map_arrays(data, convert)


def _is_complete(data: Data) -> bool:
    return data.x is not None and all(
        type(array) is np.ndarray
        and array.dtype == float
        and (array.shape[:-1] if name == "x" else array.shape) == data.y.shape
        for name, array in arrays_of(data)
    )
