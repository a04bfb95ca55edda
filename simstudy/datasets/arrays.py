"""Checks a data set that is given as arrays."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from simstudy.core.data import Array, Data, as_floats
from simstudy.core.design_matrix import check_design_matrix, checked_intercept
from simstudy.core.errors import InputError
from simstudy.core.limits import MAX_K, MAX_MAGNITUDE


def data_from_arrays(
    y: ArrayLike,
    v: ArrayLike,
    moderators: ArrayLike | None,
    size: ArrayLike | None,
    intercept: bool,
) -> Data:
    """A variance that comes with a size is taken to have size - 1 degrees of freedom."""
    effects = _numbers("y", y)
    if effects.ndim != 1:
        raise InputError(f"y must hold one estimate for each trial, not the shape {effects.shape}")
    k = len(effects)
    if k > MAX_K:
        raise InputError(f"{k:,} trials are beyond the limit of {MAX_K:,}")
    variances = _per_trial("v", v, k)
    _require("v", variances, variances > 0, "a variance must be above zero")
    least = 1 / MAX_MAGNITUDE
    _require("v", variances, variances >= least, f"a variance must be at least {least:g}")
    x = np.ones((k, int(checked_intercept(intercept))))
    if moderators is not None:
        columns = _numbers("moderators", moderators)
        if columns.ndim not in (1, 2) or len(columns) != k:
            raise InputError(
                f"moderators has the shape {columns.shape}, but must have one row for each of "
                f"the {k} trials"
            )
        x = np.column_stack([x, columns])
    if x.shape != (1, 1) or not intercept:  # a single trial has its own interval
        check_design_matrix(x, intercept=intercept)
    if size is None:
        return Data(effects, variances, x, intercept=intercept)
    sizes = _per_trial("size", size, k)
    _require("size", sizes, sizes >= 2, "a study size must be at least 2")
    return Data(effects, variances, x, sizes, sizes - 1, intercept=intercept)


def _numbers(name: str, given: ArrayLike) -> Array:
    array = as_floats(name, given)
    _require(name, array, ~np.isnan(array), "leave out the trials with missing values (NaN)")
    within = np.abs(array) <= MAX_MAGNITUDE
    _require(name, array, within, f"it must be a finite number below {MAX_MAGNITUDE:g}")
    return array


def _per_trial(name: str, given: ArrayLike, k: int) -> Array:
    array = _numbers(name, given)
    if array.ndim and array.shape != (k,):
        raise InputError(f"{name} has the shape {array.shape}, but y has length {k}")
    return np.broadcast_to(array, (k,))


def _require(name: str, array: Array, holds: Array, rule: str) -> None:
    if not holds.all():
        at = tuple(np.argwhere(~holds)[0])
        place = f"{name}[{', '.join(map(str, at))}]" if at else name
        raise InputError(f"{place} is {array[at]:g}: {rule}")
