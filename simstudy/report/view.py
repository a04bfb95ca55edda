"""Picks figures out of a results folder, and says what there is when one is not there."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from simstudy.core.data import Array
from simstudy.core.errors import InputError, listing, suggest
from simstudy.core.estimands import coefficient_index, traits_of
from simstudy.core.limits import checked_levels
from simstudy.io.messages import chosen_names
from simstudy.performance.measures import LEVEL_MEASURES, MEASURES
from simstudy.report.labels import Labels
from simstudy.report.parameters import Parameters, rows_where
from simstudy.report.tables.cells import percent
from simstudy.results.stored import Design, StoredResults
from simstudy.results.verdicts import hit_counts, rule_of, verdict_table

SHORTFALL = "shortfall"  # level minus coverage
_TEXT = ["scenario", "method", "estimand", "measure"]
_WORDS = {
    SHORTFALL: "level minus coverage",
    "mse": "MSE",
    "rmse": "RMSE",
    "emp_se": "empirical SD",
    "model_se": "model SE",
    "se_error": "relative error of the SE",
    "relative_bias": "relative bias",
    "median_bias": "median bias",
    "median_width": "median width",
    "interval_score": "interval score",
    "coverage_unbiased": "bias-eliminated coverage",
    "power_adjusted": "size-adjusted power",
    "fell_back": "share of answers from the fallback",
    "rejection": "rejection rate",
    "zero": "share of zeros",
    "empty": "share of empty sets",
    "miss_low": "share of intervals below the truth",
    "miss_high": "share of intervals above the truth",
}


@dataclass(frozen=True)
class Selection:
    """One measure of one estimand.

    `rows` has method, level, value, mcse, n and failed; `row`, the place among the
    configurations; and `job`, which is equal where configurations share their random numbers.
    """

    measure: str
    estimand: str
    level: float | None  # None for a point measure, or for all levels
    rows: pd.DataFrame
    subject: str  # the estimand, for a title
    condition: str = ""  # on the configurations

    def only(self, methods: Iterable[str]) -> Selection:
        """With the rows of those methods, which are names and never globs."""
        names = [name for name in dict.fromkeys(methods) if name in self.methods]
        return replace(self, rows=_of_methods(self.rows, names))

    def where(self, kept: Array) -> Selection:
        """With the rows that a mask keeps."""
        return self if kept.all() else replace(self, rows=self.rows[kept])

    @functools.cached_property
    def methods(self) -> list[str]:
        return list(self.rows["method"].array.categories.tolist())

    @property
    def words(self) -> str:
        return _WORDS.get(self.measure, self.measure)

    @property
    def title(self) -> str:
        at = "" if self.level is None else f" at {percent(self.level)}"
        if self.level is not None and self.measure == "rejection":
            at = f" at significance {percent(1 - self.level)}"
        is_ours = self.measure in MEASURES or self.measure in _WORDS  # a user's name stays as it is
        words = self.words[0].upper() + self.words[1:] if is_ours else self.words
        return f"{words} for {self.subject}{at}{self.condition}"


class View:
    def __init__(self, stored: StoredResults, typeset: bool = False) -> None:
        self.stored, self.study = stored, stored.manifest["study"]
        self.design, self.rule = Design(stored), rule_of(self.study)
        self.parameters = Parameters(self.design.table, self.study["scenarios"])
        self._typeset = typeset
        self.methods = [method["name"] for method in self.study["methods"] if method["runs"]]
        self.own = {method["name"] for method in self.study["methods"] if method["own"]}
        # Those that take rows for independent trials where they are not.
        self.naive = [m["name"] for m in self.study["methods"] if m.get("ignores_groups")]
        self.added: dict[str, Any] = self.study.get("measures", {})  # meaning and per_level
        self.judged: dict[tuple[Any, ...], Any] = {}  # what `judge` has worked out
        self.batches: dict[str, Any] = {}  # of the last estimand that `paired` has read
        self.source: dict[str, Any] | None = self.study.get("summarised")  # if simulated elsewhere
        self.by_scenario: bool = self.study.get("by_scenario", False)
        self.scenario: str | None = None  # to which it is confined
        self.shown: tuple[Array, str] | None = None
        self._read: dict[str, dict[str, pd.DataFrame]] = {}
        self._label()

    def _label(self) -> None:
        """Scenarios that are judged apart call beta0 an intercept only if each has a slope."""
        table = self.parameters.table.iloc[self.rows]
        slopes = table["beta1"].notna() if "beta1" in table else np.zeros(1, bool)
        has_slopes = bool(slopes.all() if self.by_scenario else slopes.any())
        self.labels = self.parameters.labels = Labels(self.study, self._typeset, has_slopes)

    def where(self, formula: str) -> View:
        """A view that selects only the configurations for which the formula is true."""
        other, rows = copy.copy(self), rows_where(self.parameters, formula)
        other.shown, other.parameters = (rows, formula), self.parameters.showing(rows)
        return other

    @functools.cached_property
    def scenarios(self) -> list[View]:
        """For each scenario, a view to which that is the whole study."""
        return [self._confined(scenario["name"]) for scenario in self.study["scenarios"]]

    def _confined(self, scenario: str) -> View:
        rows = np.flatnonzero(self.design.table["scenario"] == scenario)
        other = copy.copy(self)
        for worked_out in ("measures", "verdicts", "claims"):
            vars(other).pop(worked_out, None)
        other.scenario, other.by_scenario, other.judged = scenario, False, {}
        other.shown = rows, f"scenario == {scenario!r}"
        other.parameters = self.parameters.showing(rows)
        other._label()
        other._present = self._present
        other.hit_counts = self.hit_counts[self.hit_counts["row"].isin(rows)]
        return other

    def within(self, scenario: str | None) -> View:
        """Without a name, the whole study, if that is judged as one."""
        names = [own["name"] for own in self.study["scenarios"]]
        if scenario in names:
            return self.scenarios[names.index(scenario)]
        if scenario is not None:
            raise InputError(f'no scenario "{scenario}". {suggest(scenario, names, list_all=True)}')
        if self.by_scenario:
            raise InputError(
                f"each scenario is judged by itself. Say which is meant: {listing(names)}"
            )
        return self

    @property
    def scopes(self) -> list[View]:
        """What gets verdicts of its own: the study, or each scenario."""
        return self.scenarios if self.by_scenario else [self]

    @property
    def rows(self) -> Array:
        """The places of its scenario's configurations, or of all."""
        names = self.design.table["scenario"]
        return np.flatnonzero((names == self.scenario) | (self.scenario is None))

    def over_scopes(self, table_of: Callable[[View], pd.DataFrame]) -> pd.DataFrame:
        """One table, in which scenarios that are judged by themselves are named in `scope`."""
        if not self.by_scenario:
            return table_of(self)
        tables = [table_of(part).assign(scope=part.scenario) for part in self.scopes]
        table = pd.concat([own for own in tables if len(own)] or tables, ignore_index=True)
        return table[["scope", *table.columns[:-1]]]

    @functools.cached_property
    def _present(self) -> list[tuple[str, ...]]:
        return self.stored.distinct("performance", ["scenario", "estimand", "measure"])

    @functools.cached_property
    def measures(self) -> dict[str, list[str]]:
        """The measures of each estimand. Heterogeneity comes first, and the intercept last."""
        pairs = dict.fromkeys(own[1:] for own in self._present if self.scenario in (None, own[0]))
        found: dict[str, list[str]] = {}
        for estimand, measure in sorted(pairs, key=lambda pair: _precedence(pair[0])):
            found.setdefault(estimand, []).extend([measure, *[SHORTFALL] * (measure == "coverage")])
        return found

    @functools.cached_property
    def hit_counts(self) -> pd.DataFrame:
        return hit_counts(self.stored, self.design)

    @functools.cached_property
    def verdicts(self) -> pd.DataFrame:
        """As `verdict_table` gives them, in the study's order of methods."""
        if self.by_scenario:
            return self.over_scopes(lambda part: part.verdicts)
        table = verdict_table(self.hit_counts, self.design, self.rule).sort_values(
            ["estimand", "level"]
        )
        order = table["method"].map({name: place for place, name in enumerate(self.methods)})
        return table.iloc[order.argsort(kind="stable")].reset_index(drop=True)

    @property
    def main_level(self) -> float:
        return float(min(self.study["levels"], key=lambda level: abs(level - 0.95)))

    @functools.cached_property
    def claims(self) -> dict[tuple[str, float, str], pd.DataFrame]:
        """The hit counts of each estimand, level and measure."""
        return dict(iter(self.hit_counts.groupby(["estimand", "level", "measure"])))

    def read(self, measures: Iterable[str]) -> None:
        """Each reading goes through the whole table, so it pays to name many measures at once."""
        if not (wanted := list(set(measures) - self._read.keys())):
            return
        pieces: dict[tuple[str, str], list[pd.DataFrame]] = {}
        names = [method["name"] for method in self.study["methods"]]
        for piece in self.stored.row_groups("performance", _TEXT):
            table = piece.filter(pc.field("measure").isin(wanted)).to_pandas(use_threads=False)
            row, keys = self.design.rows_of(table), [table["measure"], table["estimand"]]
            table = table.drop(columns=["scenario", "config", "measure", "estimand"])
            method = table["method"].cat.set_categories(names)
            table = table.assign(method=method, row=row, job=self.design.jobs[row])
            for key, rows in table.groupby(keys, observed=True):
                pieces.setdefault(key, []).append(rows)
        self._read |= {measure: {} for measure in wanted}
        for measure, estimand in list(pieces):
            self._read[measure][estimand] = pd.concat(
                pieces.pop((measure, estimand)), ignore_index=True
            )

    def select(
        self,
        measure: str,
        estimand: str | None = None,
        level: float | None = None,
        methods: str | Iterable[str] | None = None,
        *,
        all_levels: bool = False,
    ) -> Selection:
        estimand = self._checked_estimand(measure, estimand)
        level = self.checked_level(level) if level is not None or not all_levels else None
        self.read([stored := "coverage" if measure == SHORTFALL else measure])
        rows = self._read[stored][estimand]
        per_level = [name for name, added in self.added.items() if added["per_level"]]
        if measure not in (*LEVEL_MEASURES, SHORTFALL, *per_level):
            level = None
        kept = np.ones(len(rows), bool) if level is None else rows["level"].to_numpy() == level
        if self.shown:
            kept = kept & rows["row"].isin(self.shown[0]).to_numpy()
            if not kept.any():
                raise InputError(f'there is no {measure} for {estimand} where "{self.shown[1]}"')
        method = rows["method"].array
        present = set(method.categories[np.flatnonzero(np.bincount(method.codes[kept]))].tolist())
        names = chosen_names([m for m in self.methods if m in present], methods, "has this measure")
        rows = _of_methods(rows, names, kept)
        if measure == SHORTFALL:
            rows["value"] = rows["level"] - rows["value"]
        condition = f", where {self.shown[1]}" if self.shown else ""
        condition = f", in {self.scenario}" if self.scenario else condition
        return Selection(measure, estimand, level, rows, self.labels.subject(estimand), condition)

    def _checked_estimand(self, measure: str, estimand: str | None) -> str:
        if not self.measures:
            raise InputError(f"{self.stored.folder} holds no figures: no method has answered yet")
        known = list(dict.fromkeys(m for measures in self.measures.values() for m in measures))
        if measure not in known:
            raise InputError(f'no measure "{measure}". {suggest(measure, known, list_all=True)}')
        having = [name for name, measures in self.measures.items() if measure in measures]
        if estimand is None and len(having) > 1:
            having = [name for name in having if not traits_of(name).incidental] or having
        if estimand is None and len(having) > 1:
            raise InputError(f"say which estimand is meant: {listing(having)}")
        if estimand is not None and estimand not in self.measures:
            hint = suggest(estimand, self.measures, list_all=True)
            raise InputError(f'no estimand "{estimand}". {hint}')
        if estimand is not None and estimand not in having:
            raise InputError(
                f'"{estimand}" has no measure "{measure}". It has: '
                f"{listing(self.measures[estimand])}."
            )
        return estimand or having[0]

    def checked_level(self, level: float | None) -> float:
        levels = self.study["levels"]
        if level is None:
            return self.main_level
        try:
            wanted = checked_levels([level])[0]
        except InputError as error:
            raise InputError(f"{str(error).rstrip('.')}. There are: {listing(levels)}.") from None
        for known in levels:
            if abs(known - wanted) < 1e-12:
                return float(known)
        raise InputError(f"no level {level}. There are: {listing(levels)}.")


def _of_methods(rows: pd.DataFrame, names: list[str], kept: Array | bool = True) -> pd.DataFrame:
    """A copy of their rows, with the names as the categories."""
    method, places = rows["method"].array, {name: at for at, name in enumerate(names)}
    codes = np.array([places.get(name, -1) for name in method.categories.tolist()], dtype=int)
    codes = codes[method.codes]
    rows = rows.take(at := np.flatnonzero((codes >= 0) & kept))
    rows.index = pd.RangeIndex(len(at))
    rows["method"] = pd.Categorical.from_codes(codes[at], names, validate=False)
    return rows


def _precedence(estimand: str) -> tuple[int, int, str]:
    return traits_of(estimand).place, coefficient_index(estimand) or 10**6, estimand
