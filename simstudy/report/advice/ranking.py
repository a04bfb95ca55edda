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
from simstudy.report.advice import stress
from simstudy.report.averages import averaged
from simstudy.report.paired import paired
from simstudy.report.view import Selection, View
from simstudy.results.verdicts import FALLS_SHORT, HOLDS, UNDECIDED, verdict_table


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


@dataclass(frozen=True)
class Standings:
    """Verdicts together with what `stress` has found. A method that it refutes is never chosen."""

    verdicts: Verdicts
    scenario: str | None = None

    @functools.cached_property
    def stressed(self) -> pd.DataFrame:
        v = self.verdicts
        return stress.findings(v.view, v.estimand, v.level, v.judged.measure, self.scenario)

    def is_refuted(self, method: str) -> bool:
        return method in self.stressed.index and bool(self.stressed.at[method, "refuted"])

    @functools.cached_property
    def candidates(self) -> list[str]:
        return [name for name in self.verdicts.holding if not self.is_refuted(name)]

    @functools.cached_property
    def ranking(self) -> Ranking | None:
        return self.verdicts.ranked(self.candidates)

    @functools.cached_property
    def order(self) -> list[str]:
        """Those that hold and then the undecided, by width or power. Then the others, by how far
        they fall short."""
        table, sign = self.verdicts.table, -1 if self.verdicts.is_test else 1
        found = sign * self.stressed["value"].reindex(table.index).astype(float)
        worst = np.fmin(sign * table["worst"], found)
        rank = table["verdict"].map({HOLDS: 0, UNDECIDED: 2, FALLS_SHORT: 4})
        rank = rank.mask(table.index.map(self.is_refuted), 4) + ~table["everywhere"] * (rank < 4)
        merit = sign * table["merit"].where(rank < 4)
        keys = pd.DataFrame({"rank": rank.clip(upper=4), "merit": merit, "worst": -worst})
        return list(keys.sort_values(list(keys), kind="stable").index)

    def best_of(self, methods: list[str]) -> str | None:
        """The first that holds, or else the one that comes closest to being shown to."""
        order = [name for name in self.order if name in methods]
        if holding := [name for name in order if name in self.candidates]:
            return holding[0]
        table = self.verdicts.table.loc[order]
        found = self.stressed["value"].reindex(order).astype(float)
        if self.verdicts.is_test:
            surest = np.fmax(table["worst_upper"], found)
        else:
            surest = -np.fmin(table["worst_lower"], found)
        is_out = (table["verdict"] == FALLS_SHORT) | np.array([*map(self.is_refuted, order)], bool)
        keys = zip(~table["everywhere"], is_out, surest, order, strict=True)
        return min(keys)[-1] if order else None

    @functools.cached_property
    def best(self) -> str:
        return self.best_of(self.order) or ""

    def compared(self, methods: list[str], reference: str, *, ratio: bool) -> pd.DataFrame:
        """Width or power against the reference's, by method. In format 1, without errors."""
        view, merits = self.verdicts.view, self.verdicts.merits.only([*methods, reference])
        if not (merits.rows["method"] == reference).any():
            return pd.DataFrame(np.nan, methods, ["value", "mcse", "df"])
        if view.stored.has("batches"):
            return paired(view, merits, reference, ratio=ratio).set_index("method").reindex(methods)
        wide = merits.rows.pivot(index="row", columns="method", values="value").dropna(
            subset=reference
        )
        ours, theirs = wide.mean(), wide.notna().mul(wide[reference], axis=0).sum() / wide.count()
        value = (ours / theirs if ratio else ours - theirs).rename(index=str).reindex(methods)
        return pd.DataFrame({"value": value, "mcse": np.nan, "df": np.nan})

    def leading(self, most: int) -> list[str]:
        """The user's own methods, as far as they fill half of the places, and the first others."""
        own = [name for name in self.order if name in self.verdicts.view.own][: most // 2]
        kept = list(dict.fromkeys([self.best, *own, *self.order]))[:most]
        return [name for name in self.order if name in kept]
