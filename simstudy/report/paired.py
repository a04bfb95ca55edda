"""Compares methods on the data that they share."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from simstudy.core.data import Array
from simstudy.core.errors import InputError, suggest
from simstudy.performance import batches
from simstudy.report.averages import FIGURES, grouped, groups_of, numbered
from simstudy.report.view import SHORTFALL, Selection, View

FEWEST_DF = 10


def paired(
    view: View, selection: Selection, reference: str, by: Iterable[str] = (), *, ratio: bool = False
) -> pd.DataFrame:
    """As `averaged`, for the difference from the reference or the ratio to it, with the degrees of
    freedom `df` of each error. Both means are over the configurations that have both figures."""
    pairs = _with_reference(view, selection, reference)
    rows, names = grouped(view, replace(selection, rows=pairs), by)
    group, labels = groups_of(rows, ["method", *names])
    values = rows["value"].to_numpy(), rows["value_reference"].to_numpy()
    both = ~np.isnan(values).any(axis=0)
    counts = [np.bincount(group, x).astype(np.int64) for x in (both, rows["n"], rows["failed"])]
    with np.errstate(all="ignore"):
        ours, base = (np.bincount(group, np.where(both, x, 0.0)) / counts[0] for x in values)
        value = ours / base if ratio else ours - base
        slope = value if ratio else np.ones(len(value))
        variance, df = _variances(view, selection, pairs[both], reference, group[both], slope)
        mcse = np.sqrt(variance) / counts[0] / (np.abs(base) if ratio else 1)
    figures = value, np.where(np.isfinite(value), mcse, np.nan), *counts
    return pd.DataFrame(labels | dict(zip(FIGURES, figures, strict=True)) | {"df": df})


def pairing_notes(df: pd.Series, reference: str) -> Iterator[str]:
    """How the errors come about, and then any warning."""
    yield f"The errors are paired, since each method saw the same data as {reference}."
    if (df < FEWEST_DF).any():
        yield (
            f"Some errors have fewer than {FEWEST_DF} degrees of freedom, and are rough or "
            "unknown. They need at least 100 replicates, and work stored in format 1 needs over "
            "5,000 in each group. `run --recompute '*'` stores finer batches."
        )


def _with_reference(view: View, selection: Selection, reference: str) -> pd.DataFrame:
    """The rows for which the reference has one too, with its figure as `value_reference`."""
    if view.source and not view.source["paired"]:
        raise InputError(
            "these estimates are not paired. Summarise them with their replicates' column."
        )
    if not view.stored.has("batches"):
        raise InputError(
            f"{view.stored.folder} is in format 1, which has no batches for paired errors. "
            "Run the study again: `simstudy run STUDY` adds them from the stored work."
        )
    level, measure = selection.level, selection.measure
    everything = view.select(measure, selection.estimand, level, all_levels=level is None)
    if reference not in everything.methods:
        hint = suggest(reference, everything.methods, list_all=True)
        raise InputError(f'no method "{reference}" has this measure, to compare with. {hint}')
    theirs = everything.only([reference]).rows
    at = pd.Index(_places(view, theirs)).get_indexer(_places(view, selection.rows))
    return selection.rows.assign(value_reference=theirs["value"].to_numpy()[at])[at >= 0]


def _level_places(view: View, rows: pd.DataFrame) -> Array:
    return np.searchsorted(view.study["levels"], np.nan_to_num(rows["level"].to_numpy()))


def _places(view: View, rows: pd.DataFrame) -> Array:
    """A number for each configuration and level."""
    return np.asarray(
        rows["row"].to_numpy() * len(view.study["levels"]) + _level_places(view, rows)
    )


def _variances(
    view: View,
    selection: Selection,
    pairs: pd.DataFrame,
    reference: str,
    group: Array,
    slope: Array,
) -> tuple[Array, Array]:
    """For each group, the variance of the sum of its differences from `slope` times the
    reference, and its degrees of freedom."""
    if pairs.empty:
        return np.full(len(slope), np.nan), np.zeros(len(slope))
    if selection.estimand not in view.batches:
        view.batches.clear()
        view.batches[selection.estimand] = _Cells(view, selection.estimand)
    cells = view.batches[selection.estimand]
    ours, n, cut = cells.of(pairs, selection.measure)
    place, first = numbered(_places(view, pairs))
    once = pairs.iloc[first].assign(method=reference)
    theirs, _, their_cut = cells.of(once, selection.measure)
    parts, cut = ours - slope[group, None] * theirs[place], cut & their_cut[place]
    starts, coarse = batches.block_starts(view.study["replicates"])[:-1], ~cut
    for values in (parts, n):
        by_block = np.add.reduceat(values[coarse], starts, axis=1)
        values[coarse] = 0
        values[np.ix_(coarse, starts)] = by_block
    # Configurations that share a job have the same error, not independent ones.
    units, first = numbered(group, pairs["job"].to_numpy())
    adder = sparse.csr_array((np.ones(len(units)), (units, np.arange(len(units)))))
    parts, n, group, groups = adder @ parts, adder @ n, group[first], len(slope)
    concentration = ((n / n.sum(axis=1, keepdims=True)) ** 2).sum(axis=1)
    variance = np.where(concentration < 1, (parts**2).sum(axis=1) / (1 - concentration), np.nan)
    return np.bincount(group, variance, groups), np.bincount(group, 1 / concentration - 1, groups)


class _Cells:
    """The batches of one estimand."""

    def __init__(self, view: View, estimand: str) -> None:
        self._view, self._only = view, [("estimand", "==", estimand)]
        keys = self._table(["scenario", "config", "method", "cut"]).to_pandas()
        self._methods = keys["method"].array.categories
        self._cell = np.full((len(view.design.table), len(self._methods)), -1, dtype=np.int32)
        self._cell[view.design.rows_of(keys), keys["method"].array.codes] = np.arange(len(keys))
        self._cut = keys["cut"].to_numpy()
        self._columns: dict[str, tuple[Array, Array]] = {}

    def _table(self, columns: list[str]) -> pa.Table:
        text = ["scenario", "method"]
        return self._view.stored.arrow(
            "batches", columns=columns, filters=self._only, read_dictionary=text
        )

    def of(self, pairs: pd.DataFrame, measure: str) -> tuple[Array, Array, Array]:
        """For each pair, its batches' contributions and sizes, and whether its blocks are cut."""
        method, study = pairs["method"].astype("category").array, self._view.study
        cell = self._cell[pairs["row"], self._methods.get_indexer(method.categories)[method.codes]]
        size = int(batches.block_starts(study["replicates"])[-1])
        level = _level_places(self._view, pairs)

        @functools.cache
        def read(name: str) -> Array:
            if name not in self._columns:
                lists = self._table([name])[name]
                ends = np.cumsum(pc.list_value_length(lists).to_numpy())
                self._columns[name] = np.append(0, ends), pc.list_flatten(lists).to_numpy()
            offsets, values = self._columns[name]
            first = offsets[cell] + (0 if name == "n" else level * size)
            return np.asarray(sliding_window_view(values, size)[first], dtype=float)

        if measure in study.get("measures", {}):
            parts = self._of_added(pairs, measure).reshape(-1, size)
        elif measure == SHORTFALL:
            parts = -batches.contributions("coverage", read)
        else:
            parts = batches.contributions(measure, read)
        return parts, read("n"), self._cut[cell]

    def _of_added(self, pairs: pd.DataFrame, measure: str) -> Array:
        """An added measure is no function of sums, so its contributions are stored as they are."""
        only = [*self._only, ("measure", "==", measure)]
        table = self._view.stored.arrow("measure-batches", filters=only)
        keys = table.drop_columns("contributions").to_pandas()
        known = [self._view.design.rows_of(keys), keys["method"], keys["level"].fillna(0)]
        wanted = [pairs["row"], pairs["method"].astype(str), pairs["level"].fillna(0)]
        rows = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(wanted))
        return np.array(pc.list_flatten(table["contributions"].take(rows)))
