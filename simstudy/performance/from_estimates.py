"""A measure that is a function of the estimates: its value, and its Monte Carlo error."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from simstudy.core.catalogue import Part
from simstudy.core.data import Array
from simstudy.core.errors import ContractError

Rows = Mapping[str, Array]  # the columns of `simstudy.estimates`, with a row for each replicate


class Figure(NamedTuple):
    value: float
    mcse: float
    n: int  # the replicates behind it
    contributions: Array  # of each batch to its error, as in `batches.contributions`


def figure_of(measure: Part, entries: Sequence[Rows], batch: Array, batches: int) -> Figure | None:
    """The measure, averaged over the entries of a vector. None if it does not apply.

    `batch` says to which of the `batches` each row belongs.
    """
    numbers = _numbers(measure, entries, slice(None))
    if (missing := np.isnan(numbers)).all():
        return None
    if numbers.ndim == 0:
        return _jackknife(measure, entries, float(numbers), batch, batches)
    numbers, n = numbers[~missing], int((~missing).sum())
    value = float(numbers.mean())
    mcse = float(numbers.std(ddof=1)) / math.sqrt(n) if n > 1 else math.nan
    return Figure(value, mcse, n, np.bincount(batch[~missing], numbers - value, batches) / n)


def _jackknife(
    measure: Part, entries: Sequence[Rows], value: float, batch: Array, batches: int
) -> Figure:
    """The error of one number in all, from leaving out each batch in turn."""
    share = np.bincount(batch, minlength=batches) / len(batch)
    if (concentration := share @ share) == 1 or not math.isfinite(value):
        return Figure(value, math.nan, len(batch), np.full(batches, math.nan))
    parts = np.zeros(batches)
    for b in np.flatnonzero(share):
        parts[b] = (value - _numbers(measure, entries, batch != b).mean()) * (1 - share[b])
    parts -= share * parts.sum()
    return Figure(value, math.sqrt(parts @ parts / (1 - concentration)), len(batch), parts)


def _numbers(measure: Part, entries: Sequence[Rows], rows: slice | Array) -> Array:
    chosen = ({name: column[rows] for name, column in entry.items()} for entry in entries)
    answers = np.broadcast_arrays(*(_answer(measure, columns) for columns in chosen))
    return np.asarray(np.mean(answers, axis=0))


def _answer(measure: Part, columns: dict[str, Array]) -> Array:
    if measure.builtin:  # they need no DataFrame, which costs more than they do
        return np.asarray(measure.function(SimpleNamespace(**columns)), dtype=float)
    import pandas as pd  # slow to import, and most workers never need it

    typed: dict[str, Any] = {
        "covered": pd.arrays.BooleanArray(columns["covered"] == 1, np.isnan(columns["covered"])),
        "error": pd.array(columns["error"], dtype="string"),
    }
    frame = pd.DataFrame(columns | typed)
    index, given = frame.index, measure.function(frame)
    try:
        if isinstance(given, pd.Series):
            if given.index.is_unique and given.index.isin(index).all():
                given = given.reindex(index)  # it may have been sorted or filtered
            given = given.to_numpy(dtype=float, na_value=np.nan)
        answer = np.asarray(None if given is pd.NA else given, dtype=float)
    except (TypeError, ValueError):
        raise ContractError(f"returned {type(given).__name__}, but must return numbers") from None
    if answer.shape not in ((), index.shape):
        raise ContractError(
            f"returned the shape {answer.shape}, but must return one number, "
            f"or one for each of the {len(index)} rows"
        )
    return answer
