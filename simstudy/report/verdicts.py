"""Decides which intervals hold their level and which tests their size, allowing for chance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from simstudy.core.data import Array
from simstudy.report.averages import averaged
from simstudy.report.view import Selection, View

FALSE_ALARM = 0.01  # the chance, at most, that a method that holds its level is said not to
BAND = 0.025  # the tail below the band of Monte Carlo error
HOLDS, FALLS_SHORT, UNDECIDED = "holds", "falls short", "undecided"

RULE = (
    "A method falls short if exact binomial tests find its worst configuration too low, allowing "
    "for the number of configurations; or too many configurations low; or their mean too low. "
    f"A method that holds its level everywhere has at most a {FALSE_ALARM:.0%} chance of that. "
    "It is undecided if it has no figure in some configuration, or holds only because the "
    "replicates on which it failed are left out."
)


@dataclass(frozen=True)
class Verdicts:
    """The verdicts on one estimand at one level, over some configurations.

    `table` is indexed by method, and has: verdict; mean, mean_mcse, worst, worst_mcse and
    worst_row, of the coverage (or of a test's size); merit and merit_mcse, the mean width (or a
    test's power); n and failed.
    """

    estimand: str
    level: float
    is_test: bool
    configurations: int
    replicates: int
    table: pd.DataFrame

    @property
    def holding(self) -> list[str]:
        return list(self.table.index[self.table["verdict"] == HOLDS])

    @property
    def best(self) -> list[str]:
        """The narrowest or most powerful that holds, then those within 2 standard errors of it."""
        table = self.table.loc[self.holding]
        table = table[np.isfinite(table["merit"])]
        table = table.sort_values("merit", ascending=not self.is_test, kind="stable")
        if table.empty:
            return []
        gap = (table["merit"] - table["merit"].iloc[0]).abs()
        error = np.hypot(table["merit_mcse"], table["merit_mcse"].iloc[0]).fillna(0)
        return list(table.index[gap <= 2 * error])

    @property
    def detectable(self) -> float:
        """The coverage below which one configuration alone condemns a method."""
        tail = FALSE_ALARM / 3 / self.configurations
        return binomial_quantile(tail, self.replicates, self.level)


def binomial_quantile(tail: float, n: int, share: float) -> float:
    """The least fraction of n trials whose distribution function reaches `tail`."""
    low, high = -1, max(n, 1)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if _at_most(middle, n, share) >= tail else (middle, high)
    return high / max(n, 1)


def _at_most(hits: Array | float, n: Array | float, share: float) -> Array:
    """The binomial distribution function."""
    tail = special.betainc(np.maximum(n - hits, 1), np.maximum(hits, 0) + 1, 1 - share)
    return np.where(hits >= n, 1.0, np.where(hits < 0, 0.0, tail))


def falls_short(hits: Array, n: Array, level: float) -> bool:
    """Three tests, each valid if the coverage is at least the level in every configuration."""
    p = _at_most(hits, n, level)
    one = p.min() * len(p)
    many = 1 - _at_most((p <= BAND).sum() - 1, len(p), BAND)
    together = _at_most(hits.sum(), n.sum(), level)
    return bool(min(one, float(many), float(together)) < FALSE_ALARM / 3)


def null_rows(view: View, estimand: str) -> Array:
    """The configurations in which the hypothesis of a test of the estimand is true."""
    names = ("tau2", "zeta2") if estimand == "homogeneity" else (estimand,)
    table = view.parameters.table
    if marks := view.study.get("zero_truths"):
        table = pd.DataFrame({name: list(text) for name, text in marks.items()}).replace("-", None)
    given = table[[name for name in names if name in table]]
    zero = given.apply(pd.to_numeric, errors="coerce") == 0
    return np.flatnonzero((zero | given.isna()).all(axis=1) & given.notna().any(axis=1))


def judge(
    view: View, estimand: str, level: float, scenario: str | None = None, *, is_test: bool = False
) -> Verdicts | None:
    """None if there is nothing to judge. Methods with an interval are not judged as tests."""
    measures = view.measures[estimand]
    if ("rejection" if is_test else "coverage") not in measures:
        return None
    scenarios = view.parameters.table["scenario"]
    places = np.flatnonzero(scenarios == scenario) if scenario else np.arange(len(scenarios))
    if is_test:
        judged = view.select("rejection", estimand, level)
        intervals = view.select("width", estimand, level).methods if "width" in measures else []
        judged = replace(judged, rows=judged.rows[~judged.rows["method"].isin(intervals)])
        null = np.intersect1d(places, null_rows(view, estimand))
        merit, places = _within(judged, np.setdiff1d(places, null)), null
    else:
        judged = view.select("coverage", estimand, level)
        merit = _within(view.select("width", estimand, level), places)
    judged = _within(judged, places)
    if judged.rows.empty:
        return None
    jobs = len(np.unique(view.design.jobs[places]))
    found = {
        method: _verdict(rows.drop_duplicates("job"), level, jobs, is_test)
        for method, rows in judged.rows.groupby("method", observed=True)
    }
    table = pd.DataFrame.from_dict(found, orient="index")
    for name, selection in (("mean", judged), ("merit", merit)):
        means = averaged(view, selection).set_index("method").reindex(table.index)
        table[name], table[f"{name}_mcse"] = means["value"], means["mcse"]
    return Verdicts(estimand, level, is_test, jobs, int(judged.rows["n"].max()), table)


def _within(selection: Selection, places: Array) -> Selection:
    return replace(selection, rows=selection.rows[selection.rows["row"].isin(places)])


def _verdict(rows: pd.DataFrame, level: float, jobs: int, is_test: bool) -> dict[str, object]:
    counts = {"n": rows["n"].sum(), "failed": rows["failed"].sum()}
    rows = rows[rows["n"] > 0]
    if rows.empty:
        return {
            "verdict": UNDECIDED,
            "worst": np.nan,
            "worst_mcse": np.nan,
            "worst_row": -1,
        } | counts
    share = (1 - rows["value"] if is_test else rows["value"]).to_numpy()
    n = rows["n"].to_numpy()
    hits, worst = np.round(share * n), rows.iloc[share.argmin()]
    if falls_short(hits, n, level):
        verdict = FALLS_SHORT
    elif len(rows) < jobs or falls_short(hits, n + rows["failed"].to_numpy(), level):
        verdict = UNDECIDED
    else:
        verdict = HOLDS
    figures = {"worst": worst["value"], "worst_mcse": worst["mcse"], "worst_row": worst["row"]}
    return {"verdict": verdict} | figures | counts
