"""Compares methods on the data that they share."""

from __future__ import annotations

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
from simstudy.report.averages import FIGURES, grouped
from simstudy.report.view import SHORTFALL, Selection, View
from simstudy.results.design import Design
from simstudy.results.stored import StoredResults

FEWEST_DF = 10


def paired(
    view: View, selection: Selection, reference: str, by: Iterable[str] = (), *, ratio: bool = False
) -> pd.DataFrame:
    """As `averaged`, for the difference from the reference or the ratio to it, with the degrees of
    freedom `df` of each error. Both means are over the configurations that have both figures."""
    theirs = _reference_rows(view, selection, reference)
    pairs = selection.rows.merge(theirs, on=["row", "level"], suffixes=("", "_reference"))
    both = pairs["value"].notna() & pairs["value_reference"].notna()
    rows, names = grouped(view, replace(selection, rows=pairs.assign(configurations=both)), by)
    values = ["value", "value_reference"]
    rows.loc[~both, values] = 0.0
    groups = rows.groupby(["method", *names], observed=True, dropna=False)
    total = groups[["configurations", "n", "failed"]].sum().reset_index()
    group, count = groups.ngroup().to_numpy(), total["configurations"].to_numpy()
    with np.errstate(all="ignore"):
        ours, base = (np.bincount(group, rows[name], len(total)) / count for name in values)
        total["value"] = ours / base if ratio else ours - base
        slope = total["value"].to_numpy() if ratio else np.ones(len(total))
        used = rows.assign(group=group, slope=slope[group])[both]
        variance, total["df"] = _variances(view, selection, used, reference, len(total))
        total["mcse"] = np.sqrt(variance) / count / (np.abs(base) if ratio else 1)
    total["mcse"] = total["mcse"].where(np.isfinite(total["value"]))
    plain = {name: np.asarray(total[name]) for name in ("method", *names)}
    return total.assign(**plain)[["method", *names, *FIGURES, "df"]]


def pairing_notes(df: pd.Series, reference: str) -> Iterator[str]:
    """How the errors come about, and then any warning."""
    yield f"The errors are paired, since each method saw the same data as {reference}."
    if (df < FEWEST_DF).any():
        yield (
            f"Some errors have fewer than {FEWEST_DF} degrees of freedom, and are rough or "
            "unknown. They need at least 100 replicates, and work stored in format 1 needs over "
            "5,000 in each group. `run --recompute '*'` stores finer batches."
        )


def _reference_rows(view: View, selection: Selection, reference: str) -> pd.DataFrame:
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
    return everything.rows.loc[everything.rows["method"] == reference, ["row", "level", "value"]]


def _variances(
    view: View, selection: Selection, pairs: pd.DataFrame, reference: str, groups: int
) -> tuple[Array, Array]:
    """For each group, the variance of the sum of its differences, and its degrees of freedom."""
    if pairs.empty:
        return np.full(groups, np.nan), np.zeros(groups)
    if (key := (selection.estimand, selection.measure)) not in view.batches:
        view.batches = {key: _Cells(view.stored, view.design, *key)}
    cells = view.batches[key]
    ours, n, cut = cells.of(pairs)
    place = pairs.groupby(["row", "level"], dropna=False).ngroup().to_numpy()
    once = pairs.iloc[np.unique(place, return_index=True)[1]].assign(method=reference)
    theirs, _, their_cut = (found[place] for found in cells.of(once))
    parts = ours - pairs["slope"].to_numpy()[:, None] * theirs
    starts, coarse = batches.block_starts(view.study["replicates"])[:-1], ~(cut & their_cut)
    for values in (parts, n):
        by_block = np.add.reduceat(values[coarse], starts, axis=1)
        values[coarse] = 0
        values[np.ix_(coarse, starts)] = by_block
    # Configurations that share a job have the same error, not independent ones.
    units = pairs.groupby(["group", "job"]).ngroup().to_numpy()
    adder = sparse.csr_array((np.ones(len(units)), (units, np.arange(len(units)))))
    parts, n = adder @ parts, adder @ n
    group = pairs["group"].to_numpy()[np.unique(units, return_index=True)[1]]
    concentration = ((n / n.sum(axis=1, keepdims=True)) ** 2).sum(axis=1)
    variance = np.where(concentration < 1, (parts**2).sum(axis=1) / (1 - concentration), np.nan)
    return np.bincount(group, variance, groups), np.bincount(group, 1 / concentration - 1, groups)


class _Cells:
    """The batches for one measure of one estimand."""

    def __init__(self, stored: StoredResults, design: Design, estimand: str, measure: str) -> None:
        self._stored, self._design, self._measure = stored, design, measure
        self._only = [("estimand", "==", estimand)]
        keys = self._table(["scenario", "config", "method", "cut"]).to_pandas()
        self._index = pd.MultiIndex.from_arrays([design.rows_of(keys), keys["method"]])
        self._cut = keys["cut"].to_numpy()
        self._columns: dict[str, tuple[Array, Array]] = {}

    def _table(self, columns: list[str]) -> pa.Table:
        return self._stored.arrow("batches", columns=columns, filters=self._only)

    def of(self, pairs: pd.DataFrame) -> tuple[Array, Array, Array]:
        """For each pair, its batches' contributions and sizes, and whether its blocks are cut."""
        cell = self._index.get_indexer(pd.MultiIndex.from_frame(pairs[["row", "method"]]))
        study = self._stored.manifest["study"]
        size = int(batches.block_starts(study["replicates"])[-1])
        level = np.searchsorted(study["levels"], pairs["level"].fillna(0))

        def read(name: str) -> Array:
            if name not in self._columns:
                lists = self._table([name])[name]
                ends = np.cumsum(pc.list_value_length(lists).to_numpy())
                self._columns[name] = np.append(0, ends), pc.list_flatten(lists).to_numpy()
            offsets, values = self._columns[name]
            first = offsets[cell] + (0 if name == "n" else level * size)
            return np.asarray(sliding_window_view(values, size)[first], dtype=float)

        if self._measure in study.get("measures", {}):
            return self._of_added(pairs).reshape(-1, size), read("n"), self._cut[cell]
        if self._measure == SHORTFALL:
            return -batches.contributions("coverage", read), read("n"), self._cut[cell]
        return batches.contributions(self._measure, read), read("n"), self._cut[cell]

    def _of_added(self, pairs: pd.DataFrame) -> Array:
        """An added measure is no function of sums, so its contributions are stored as they are."""
        only = [*self._only, ("measure", "==", self._measure)]
        table = self._stored.arrow("measure-batches", filters=only)
        keys = table.drop_columns("contributions").to_pandas()
        known = [self._design.rows_of(keys), keys["method"], keys["level"].fillna(0)]
        wanted = [pairs["row"], pairs["method"].astype(str), pairs["level"].fillna(0)]
        rows = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(wanted))
        return np.array(pc.list_flatten(table["contributions"].take(rows)))
