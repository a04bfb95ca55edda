"""Fitting a data set of one's own."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import pandas as pd
from numpy.typing import ArrayLike

from simstudy.analysis.answers import answers, applicable
from simstudy.analysis.arrays import data_from_arrays
from simstudy.core.limits import checked_levels
from simstudy.design.plugins import load_catalogue


def fit(
    y: ArrayLike,
    v: ArrayLike,
    moderators: ArrayLike | None = None,
    size: ArrayLike | None = None,
    methods: str | Iterable[str] | None = None,
    levels: Iterable[float] = (0.95,),
    draws: int = 10_000,
    seed: int = 0,
) -> pd.DataFrame:
    """Apply methods to one meta-analysis."""
    data = data_from_arrays(y, v, moderators, size)
    chosen = applicable(load_catalogue()[0], methods, data)
    found = answers(data, chosen, checked_levels(levels), draws, seed)
    for note in found.notes:
        warnings.warn(note, stacklevel=2)
    return found.table
