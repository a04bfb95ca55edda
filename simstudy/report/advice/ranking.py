"""Ranks the methods that hold their level, by paired comparisons."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from simstudy.core.data import Array
from simstudy.core.estimands import traits_of
from simstudy.performance.bounds import ERROR_RATE
from simstudy.report.advice import stress
from simstudy.report.advice.flaws import flaws_of
from simstudy.report.averages import averaged
from simstudy.report.paired import paired
from simstudy.report.view import Selection, View
from simstudy.results.verdicts import (
    FALLS_SHORT,
    HOLDS,
    NO_FIGURE,
    UNDECIDED,
    bounded,
    verdict_table,
)

NEARLY = 1.25  # at the default tolerance, this gives Bradley's (1978) liberal limit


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
    configuration; worst_mcse, mean and mean_mcse, of the coverage (or of a test's size); the mean
    width and power, each with its `_mcse`; n and failed; and `everywhere`, whether the method
    applies in all the configurations that count for any of these.
    """

    view: View
    estimand: str
    level: float
    is_test: bool
    configurations: int
    table: pd.DataFrame
    judged: Selection
    widths: Selection
    powers: Selection
    by_power: bool  # whether methods are ranked by that, or by width

    @property
    def merit(self) -> str:
        return "power" if self.by_power else "width"

    @property
    def costs(self) -> pd.Series:
        """Each method's mean `merit`, signed so that lower is better."""
        return self.table[self.merit] * (-1 if self.by_power else 1)

    @property
    def merits(self) -> Selection:
        return self.powers if self.by_power else self.widths

    @property
    def rivals(self) -> int:
        """The methods from which a recommendation is picked, as intervals or as tests."""
        own = (c for key, c in self.view.claims.items() if key[:2] == (self.estimand, self.level))
        return sum(counts["method"].nunique() for counts in own)

    @functools.cached_property
    def confirmed(self) -> list[str]:
        """Those that hold with a bound that allows for the number of `rivals` (Bonferroni)."""
        counts = self.view.claims[self.estimand, self.level, self.judged.measure]
        counts = counts[
            counts["method"].isin(self.holding) & counts["row"].isin(self.judged.rows["row"])
        ]
        if counts.empty:
            return []
        cells = bounded(counts, self.view.design, self.view.rule, self.rivals)
        passes = (cells["lower"] >= cells["floor"]).groupby(cells["method"]).all()
        return [name for name in self.holding if passes[name]]

    @functools.cached_property
    def standings(self) -> Standings:
        return Standings(self)

    def having(self, verdict: str) -> list[str]:
        return list(self.table.index[self.table["verdict"] == verdict])

    @functools.cached_property
    def holding(self) -> list[str]:
        """Those that hold, and apply everywhere."""
        return [name for name in self.having(HOLDS) if self.table.at[name, "everywhere"]]

    def ranked(self, methods: list[str]) -> Ranking | None:
        return rank(self.view, self.merits, methods, highest=self.by_power)


def rank(
    view: View, selection: Selection, methods: list[str], *, highest: bool = False
) -> Ranking | None:
    """Over the configurations in which all have a figure. If the methods' true means are all
    equal, a tie is denied with chance at most 5%."""
    means = averaged(view, selection).set_index("method").reindex(methods)
    methods = list(means.index[np.isfinite(means["value"])])
    if not methods or (selection := shared(selection.only(methods))).rows.empty:
        return None
    means = averaged(view, selection).set_index("method").reindex(methods)
    means = means.sort_values("value", ascending=not highest, kind="stable")
    best, others = means.index[0], list(means.index[1:])
    gaps = differences(view, selection, others, best)
    pairs = max(1, len(means) * len(others) // 2)  # any two might have come first and second
    # Methods that are equal in theory still differ by their rounding.
    error = gaps["mcse"].clip(lower=1e-9 * abs(means.at[best, "value"]))
    ties = list(gaps.index[~is_distinct(gaps["value"], error, gaps["df"], pairs)])
    return Ranking(best, ties, gaps, view.stored.has("batches"))


def shared(selection: Selection) -> Selection:
    """In the configurations where each of its methods has a figure."""
    counts = selection.rows.groupby("row")["value"].transform("count")
    return selection.where(counts.to_numpy() == len(selection.methods))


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


def judge(view: View, estimand: str, level: float, *, is_test: bool = False) -> Verdicts | None:
    """None if there is nothing to judge. Methods with an interval are not judged as tests."""
    if (key := (estimand, level, is_test)) not in view.judged:
        view.judged[key] = _judged(view, *key)
    return view.judged[key]  # type: ignore[no-any-return]


def _judged(view: View, estimand: str, level: float, is_test: bool) -> Verdicts | None:
    measure, places = "rejection" if is_test else "coverage", view.rows
    counts = view.claims.get((estimand, level, measure))
    if counts is None or measure not in view.measures.get(estimand, ()):
        return None
    table = verdict_table(counts, view.design, view.rule).set_index("method")
    table = table.reindex([name for name in view.methods if name in table.index])
    everything = view.select(measure, estimand, level)
    is_judged = np.isin(_cells(view, everything.rows), _cells(view, counts))
    judged = everything.where(is_judged)
    design, nothing = view.design, _within(everything, places[:0])
    widths = nothing if is_test else view.select("width", estimand, level)
    powers, has_power = nothing, is_test or traits_of(estimand).is_directed
    if has_power and "rejection" in view.measures[estimand]:
        effects = np.intersect1d(places, design.effect_rows(estimand))
        powers = _within(view.select("rejection", estimand, level), effects).only(table.index)
    # A study is one of power if it has the effect beside its absence, or tests on one side.
    is_of_power = design.is_one_sided(estimand) or np.isin(design.null_rows(estimand), places).any()
    for name, selection in (("mean", judged), ("width", widths), ("power", powers)):
        means = averaged(view, selection).set_index("method").reindex(table.index)
        table[name], table[f"{name}_mcse"] = means["value"], means["mcse"]
    last = counts.sort_values("look").groupby(["method", "row"]).last()
    table[["n", "failed"]] = last.groupby("method")[["n", "failed"]].sum()
    jobs = len(np.unique(view.design.jobs[counts["row"]]))
    table["everywhere"] = table["configurations"] == jobs
    if is_test:
        with_power = powers.rows["method"].value_counts().reindex(table.index, fill_value=0)
        table["everywhere"] &= with_power == powers.rows["row"].nunique()
    by_power = is_test or bool(is_of_power and len(powers.rows))
    return Verdicts(view, estimand, level, is_test, jobs, table, judged, widths, powers, by_power)


def _within(selection: Selection, places: Array) -> Selection:
    return selection.where(np.isin(selection.rows["row"], places))


def _cells(view: View, rows: pd.DataFrame) -> Array:
    """A number for each method and configuration."""
    codes, names = rows["method"].factorize()
    places = np.array([view.methods.index(name) for name in names], dtype=np.int64)
    return np.asarray(rows["row"].to_numpy() * len(view.methods) + places[codes])


@dataclass(frozen=True)
class Standings:
    """Verdicts together with what `stress` has found, and with the methods' flaws."""

    verdicts: Verdicts

    @functools.cached_property
    def stressed(self) -> pd.DataFrame:
        v = self.verdicts
        return stress.findings(v.view, v.estimand, v.level, v.judged.measure)

    def is_refuted(self, method: str) -> bool:
        return method in self.stressed.index and bool(self.stressed.at[method, "refuted"])

    @functools.cached_property
    def flaws(self) -> dict[str, str]:
        v = self.verdicts
        return flaws_of(v.view, v.judged, v.widths, v.powers)

    @functools.cached_property
    def sound(self) -> list[str]:
        """Those that hold, and are neither refuted nor flawed, with the best first."""
        names = [n for n in self.verdicts.holding if not (self.is_refuted(n) or n in self.flaws)]
        return list(self.verdicts.costs.loc[names].sort_values(kind="stable").index)

    @functools.cached_property
    def candidates(self) -> list[str]:
        """The sound ones that are confirmed, or failing that all of them."""
        return [name for name in self.sound if name in self.verdicts.confirmed] or self.sound

    @property
    def is_confirmed(self) -> bool:
        """A stated hypothesis that is nowhere just true has had no real trial."""
        v = self.verdicts
        is_tried = not v.is_test or v.view.design.has_boundary(v.estimand)
        return is_tried and self.best in self.candidates and self.best in v.confirmed

    @functools.cached_property
    def ranking(self) -> Ranking | None:
        return self.verdicts.ranked(self.candidates)

    @functools.cached_property
    def near(self) -> list[str]:
        """Those without a flaw that hold, or nearly: their worst error rate is at most a quarter
        above the limit, and they fail on at most a tenth of the replicates."""
        v, table = self.verdicts, self.verdicts.table
        errors = table[["worst", "limit"]] if v.is_test else 1 - table[["worst", "limit"]]
        is_near = (errors["worst"] <= NEARLY * errors["limit"]) | (table["verdict"] != FALLS_SHORT)
        is_near &= table["everywhere"] & (table["failed"] <= (table["n"] + table["failed"]) / 10)
        is_near &= table["reason"] != NO_FIGURE
        return [n for n in table.index[is_near] if not (self.is_refuted(n) or n in self.flaws)]

    @functools.cached_property
    def order(self) -> list[str]:
        """The candidates, the others that hold and then the undecided, each by width or power.
        Then the rest, by how far they fall short."""
        v, table = self.verdicts, self.verdicts.table
        sign = -1 if v.is_test else 1
        found = sign * self.stressed["value"].reindex(table.index).astype(float)
        worst = np.fmin(sign * table["worst"], found)
        rank = table["verdict"].map({HOLDS: 0, UNDECIDED: 2, FALLS_SHORT: 4})
        rank = rank.mask(table.index.map(self.is_refuted), 4) + ~table["everywhere"] * (rank < 4)
        rank = rank.clip(upper=4).mask(table.index.isin(self.candidates), -1)
        merit = v.costs.where(rank < 4)
        keys = pd.DataFrame({"rank": rank, "merit": merit, "worst": -worst})
        return list(keys.sort_values(list(keys), kind="stable").index)

    def best_of(self, methods: list[str]) -> str | None:
        """The first that is sound, or else the one that comes closest to being shown to be."""
        order = [name for name in self.order if name in methods]
        if sound := [name for name in order if name in self.sound]:
            return sound[0]
        table = self.verdicts.table.loc[order]
        found = self.stressed["value"].reindex(order).astype(float)
        if self.verdicts.is_test:
            surest = np.fmax(table["worst_upper"], found)
        else:
            surest = -np.fmin(table["worst_lower"], found)
        is_out = (table["verdict"] == FALLS_SHORT) | np.array([*map(self.is_refuted, order)], bool)
        is_flawed = table.index.isin(list(self.flaws))
        keys = zip(~table["everywhere"], is_flawed, is_out, surest, order, strict=True)
        return min(keys)[-1] if order else None

    @functools.cached_property
    def best(self) -> str:
        return (self.ranking and self.ranking.best) or self.best_of(self.order) or ""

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
