"""Ranks the methods that hold their level, by paired comparisons."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from simstudy.core.data import Array
from simstudy.performance.bounds import ERROR_RATE
from simstudy.report.averages import averaged
from simstudy.report.paired import paired
from simstudy.report.view import Selection, View
from simstudy.results.verdicts import HOLDS, verdict_table


@dataclass(frozen=True)
class Ranking:
    """The method with the best mean, and those that the replicates cannot tell from it.

    `gaps` is indexed by the other methods, with the value, mcse and df of each one's difference.
    """

    best: str
    ties: list[str]
    gaps: pd.DataFrame
    is_paired: bool


@dataclass(frozen=True)
class Verdicts:
    """The verdicts on one estimand at one level, over some configurations.

    `table` is indexed by method. It has the columns of `results.verdicts`; `row`, the worst
    configuration; worst_mcse, mean and mean_mcse, of the coverage (or of a test's size); merit and
    merit_mcse, the mean width (or a test's power); n and failed; and `everywhere`, whether the
    method applies in all the configurations.
    """

    view: View
    estimand: str
    level: float
    is_test: bool
    configurations: int
    table: pd.DataFrame
    judged: Selection
    merits: Selection

    def having(self, verdict: str) -> list[str]:
        return list(self.table.index[self.table["verdict"] == verdict])

    @functools.cached_property
    def holding(self) -> list[str]:
        """Those that hold, and apply everywhere."""
        return [name for name in self.having(HOLDS) if self.table.at[name, "everywhere"]]

    def ranked(self, methods: list[str]) -> Ranking | None:
        """By width, or for tests by power."""
        return rank(self.view, self.merits, methods, highest=self.is_test)


def rank(
    view: View, selection: Selection, methods: list[str], *, highest: bool = False
) -> Ranking | None:
    """If the methods' true means are all equal, a tie is denied with chance at most 5%."""
    means = averaged(view, selection).set_index("method").reindex(methods)
    means = means[np.isfinite(means["value"])]
    if means.empty:
        return None
    means = means.sort_values("value", ascending=not highest, kind="stable")
    best, others = means.index[0], list(means.index[1:])
    gaps = differences(view, selection, others, best)
    pairs = max(1, len(means) * len(others) // 2)  # any two might have come first and second
    # Methods that are equal in theory still differ by their rounding.
    error = gaps["mcse"].clip(lower=1e-9 * abs(means.at[best, "value"]))
    ties = list(gaps.index[~is_distinct(gaps["value"], error, gaps["df"], pairs)])
    return Ranking(best, ties, gaps, view.stored.has("batches"))


def is_distinct(gap: Any, mcse: Any, df: Any, pairs: int = 1) -> Any:
    """By a two-sided t test at 5%, with Bonferroni's allowance for the pairs compared."""
    return np.abs(gap) > special.stdtrit(np.maximum(df, 1), 1 - ERROR_RATE / 2 / pairs) * mcse


def differences(
    view: View, selection: Selection, methods: list[str], reference: str
) -> pd.DataFrame:
    """Value, mcse and df by method. Without batches, the error is the largest that it can be."""
    if methods and view.stored.has("batches"):
        return paired(view, selection.only(methods), reference).set_index("method").reindex(methods)
    means = averaged(view, selection).set_index("method")
    ours, theirs = means.loc[methods], means.loc[reference]
    return ours.assign(
        value=ours["value"] - theirs["value"], mcse=ours["mcse"] + theirs["mcse"], df=np.inf
    )


def judge(
    view: View, estimand: str, level: float, scenario: str | None = None, *, is_test: bool = False
) -> Verdicts | None:
    """None if there is nothing to judge. Methods with an interval are not judged as tests."""
    if (key := (estimand, level, scenario, is_test)) not in view.judged:
        view.judged[key] = _judged(view, *key)
    return view.judged[key]  # type: ignore[no-any-return]


def _judged(
    view: View, estimand: str, level: float, scenario: str | None, is_test: bool
) -> Verdicts | None:
    measure, scenarios = "rejection" if is_test else "coverage", view.design.table["scenario"]
    places = np.flatnonzero(scenarios == scenario) if scenario else np.arange(len(scenarios))
    counts = view.claims.get((estimand, level, measure))
    if counts is None or (counts := counts[counts["row"].isin(places)]).empty:
        return None
    table = verdict_table(counts, view.design, view.rule).set_index("method")
    table = table.reindex([name for name in view.methods if name in table.index])
    everything = _within(view.select(measure, estimand, level), places)
    is_judged = np.isin(_cells(view, everything.rows), _cells(view, counts))
    judged = everything.where(is_judged)
    if is_test:
        merits = everything.where(~is_judged)
    else:
        merits = _within(view.select("width", estimand, level), places)
    for name, selection in (("mean", judged), ("merit", merits)):
        means = averaged(view, selection).set_index("method").reindex(table.index)
        table[name], table[f"{name}_mcse"] = means["value"], means["mcse"]
    last = counts.sort_values("look").groupby(["method", "row"]).last()
    n = last["n"].reindex(pd.MultiIndex.from_arrays([table.index, table["row"]])).to_numpy()
    table["worst_mcse"] = np.sqrt(table["worst"] * (1 - table["worst"]) / n)
    table[["n", "failed"]] = last.groupby("method")[["n", "failed"]].sum()
    jobs = len(np.unique(view.design.jobs[counts["row"]]))
    table["everywhere"] = table["configurations"] == jobs
    return Verdicts(view, estimand, level, is_test, jobs, table, judged, merits)


def _within(selection: Selection, places: Array) -> Selection:
    return selection.where(np.isin(selection.rows["row"], places))


def _cells(view: View, rows: pd.DataFrame) -> Array:
    """A number for each method and configuration."""
    codes, names = rows["method"].factorize()
    places = np.array([view.methods.index(name) for name in names], dtype=np.int64)
    return np.asarray(rows["row"].to_numpy() * len(view.methods) + places[codes])
