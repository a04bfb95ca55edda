"""Picks configurations by a formula."""

from __future__ import annotations

import numpy as np
import pandas as pd

from simstudy.core.data import Array
from simstudy.core.errors import InputError, about, suggest
from simstudy.core.formula import read_formula
from simstudy.report.parameters import Parameters


def rows_where(parameters: Parameters, text: str) -> Array:
    """The configurations for which the formula is true. It is not where a value is missing."""
    with about("where"):
        formula = read_formula(text)
        columns = {name: _values(parameters.column(name), formula.words) for name in formula.names}
        words = {w for c in columns.values() if c.dtype == object for w in c if isinstance(w, str)}
        count = len(parameters.table)
        found = np.broadcast_to(formula.evaluate(columns.__getitem__, count), count)
        for word in set(formula.words) - words:
            raise InputError(f'no configuration has "{word}". {suggest(word, sorted(words))}')
        if not np.isin(found[~np.isnan(found)], (0, 1)).all():
            raise InputError(f'"{formula}" is no condition, such as "k >= 5 and i2 < 0.9"')
        if not (found == 1).any():
            raise InputError(f'no configuration has "{formula}"')
    return np.flatnonzero(found == 1)


def _values(column: pd.Series, words: tuple[str, ...]) -> Array:
    """A parameter that is a number in one scenario and drawn in another is a column of text."""
    numbers = pd.to_numeric(column, errors="coerce")
    if numbers.notna().any() and not column.isin(words).any():
        return np.asarray(numbers, dtype=float)
    return np.asarray(column.to_numpy(dtype=object, na_value=np.nan))
