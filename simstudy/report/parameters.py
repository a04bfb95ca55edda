"""The configurations' parameters as single values, by which results can be grouped or plotted."""

from __future__ import annotations

import copy
import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd

from simstudy.core.data import Array
from simstudy.core.errors import InputError, about, suggest
from simstudy.core.estimands import coefficient_index
from simstudy.core.formula import read_formula
from simstudy.report.labels import Labels
from simstudy.report.tables.cells import as_text
from simstudy.results.flat import coefficient_columns

BINS = 4
MOST_BINS = 1000
MOST_FACETS = 12
MOST_DISTINCT = 24  # a number that takes more values is cut into bins, even if it is no range
_RESERVED = {"method", "level", "value", "mcse", "n", "failed", "configurations", "row", "job"}


def forms_of(scenario: dict[str, Any]) -> dict[str, Any]:
    """The keys of a scenario as its file gave them, with its factors among them."""
    forms = dict(scenario["design"])
    factors = forms.get("factors")
    if isinstance(factors, dict) and not factors.keys() & {"grid", "range", "draw", "formula"}:
        return forms.pop("factors") | forms
    return forms


def per_trial(scenario: dict[str, Any]) -> list[str]:
    """The parameters that have a value for each trial. Older results do not list them."""
    usual = ["delta", "sigma2", "size", "size_t", "size_c", "sd_t", "sd_c", "control_risk"]
    return [*scenario.get("per_trial", usual), "moderators"]


class Parameters:
    """One row for each configuration.

    Attributes:
        table: A per-study parameter that is a range stands for its mean over the trials. Other
            lists are text, and `beta` is also split into `beta0`, `beta1`, ...
        ranges: The columns that are hypercube axes in some scenario, with their ends and scale.
    """

    labels: Labels

    def __init__(self, configurations: pd.DataFrame, scenarios: list[dict[str, Any]]) -> None:
        self.configurations = configurations
        self._derived = {scenario["name"]: scenario.get("derived", []) for scenario in scenarios}
        self.ranges: dict[str, list[dict[str, Any]]] = {}
        for scenario in scenarios:
            for name, form in forms_of(scenario).items():
                if isinstance(form, dict) and "range" in form:
                    self.ranges.setdefault(name, []).append(form)
        self._averaged: set[str] = set()
        self._varied: dict[str, list[str]] = {}
        self._shown: Any = slice(None)
        self._remember()
        columns: dict[str, pd.Series] = {}
        for name, column in configurations.items():
            if name.endswith("_draw") and name.removesuffix("_draw") in configurations:
                continue
            columns |= self._single_values(name, column)
        self.table = pd.DataFrame({n + "_" * (n in _RESERVED): c for n, c in columns.items()})

    def _remember(self) -> None:
        for asked_often in ("name", "facets", "groups"):
            method = getattr(type(self), asked_often).__get__(self)
            setattr(self, asked_often, functools.cache(method))

    def showing(self, rows: Array) -> Parameters:
        """A copy that chooses axes and panels for these configurations alone."""
        other = copy.copy(self)
        other._shown = rows
        other._remember()
        return other

    def _single_values(self, name: str, column: pd.Series) -> dict[str, pd.Series]:
        found = {name: column}
        present = column.dropna()
        if len(present) and isinstance(present.iloc[0], np.ndarray):
            is_constant = all(values.min() == values.max() for values in present)
            if is_constant or (name in self.ranges and name != "beta"):
                summary = np.min if is_constant else np.mean
                found[name] = present.map(summary).reindex(column.index)
                self._averaged |= set() if is_constant else {name}
            else:
                found[name] = present.map(_list_text).reindex(column.index)
            if name == "beta":
                for label, entry in coefficient_columns(self.configurations).items():
                    found[label] = entry
                    if name in self.ranges:
                        self.ranges[label] = self.ranges[name]
        if (drawn := self.configurations.get(f"{name}_draw")) is not None:
            found[name] = found[name].map(as_text, na_action="ignore").astype(object)
            found[name] = found[name].where(drawn.isna(), drawn)
        return found

    def key(self, name: str) -> str:
        """A parameter that is named as a column of figures is, such as `n`, is "n_" in tables."""
        return f"{name}_" if name in _RESERVED and f"{name}_" in self.table else name

    def column(self, name: str) -> pd.Series:
        name = self.key(name)
        if name not in self.table:
            raise InputError(f'unknown column "{name}". {suggest(name, self.table, list_all=True)}')
        return self.table[name]

    def label(self, name: str) -> str:
        return "mean " * self.is_averaged(name) + self.labels.short(name)

    def long_label(self, name: str) -> str:
        return "mean " * self.is_averaged(name) + self.labels.long(name)

    def is_averaged(self, name: str) -> bool:
        return name in self._averaged

    def is_numeric(self, name: str) -> bool:
        return bool(self.column(name).dtype.kind in "fi")

    def is_continuous(self, name: str) -> bool:
        if name == "config" or not self.is_numeric(name):
            return False
        return bool(
            self.table[name].nunique() > (2 * BINS if name in self.ranges else MOST_DISTINCT)
        )

    def is_logarithmic(self, name: str) -> bool:
        forms = self.ranges.get(name, [{}])
        return all(f.get("scale") == "log" for f in forms) and bool(self.table[name].min() > 0)

    def varied(self, rows: Any = None) -> list[str]:
        """The parameters that differ between configurations, each thing once."""
        table = self.table.iloc[self._shown if rows is None else rows]
        names = [
            name
            for name, column in table.drop(columns=["scenario", "config", "model"]).items()
            if column.nunique() > 1 and not self._is_derived(name, table.scenario[column.notna()])
        ]
        entries = [n for n in names if coefficient_index(n) is not None]
        surplus = entries if len(entries) > 1 and "beta" not in self.ranges else ["beta"]
        return [name for name in names if name not in surplus]

    def _is_derived(self, name: str, scenarios: pd.Series) -> bool:
        key = name if coefficient_index(name) is None else "beta"
        return all(key in self._derived[scenario] for scenario in scenarios.unique())

    def name(self, row: int) -> str:
        """A configuration's number, and what sets it apart from the others of its scenario."""
        scenario, config = self.table[["scenario", "config"]].iloc[row]
        if scenario not in self._varied:
            self._varied[scenario] = self.varied(np.flatnonzero(self.table["scenario"] == scenario))
        values = {self.label(name): self.table[name].iloc[row] for name in self._varied[scenario]}
        words = ", ".join(f"{name} = {as_text(value, 3)[:60]}" for name, value in values.items())
        return f"{scenario} {config}" + f": {words}" * bool(words)

    def main_axis(self) -> str | None:
        """The parameter against which a measure is best drawn."""
        numeric = [name for name in self.varied() if self.is_numeric(name)]
        rank = {"tau2": 0, "tau": 0, "i2": 0, "zeta2": 1, "k": 3}
        return min(numeric, key=lambda name: rank.get(name, 2), default=None)

    def loops(self) -> list[str]:
        """The columns that tell the cells of the design apart, those with fewest values first."""
        names = sorted(self.varied(), key=lambda name: self.table[name].nunique())
        return ["scenario"] * (self.table["scenario"].iloc[self._shown].nunique() > 1) + names

    def facets(self, besides: str = "") -> list[str]:
        """Scenario and k, as far as they make few panels. Where a parameter goes on the axis,
        the other grids join them."""
        names = [name for name in self.loops() if name != besides and not self.is_continuous(name)]
        chosen: list[str] = []
        count = 1
        for name in sorted(names, key=lambda name: (name != "scenario", name != "k")):
            more = len(self.table[[*chosen, name]].iloc[self._shown].drop_duplicates())
            if (besides or name in ("scenario", "k")) and count < more <= MOST_FACETS:
                chosen, count = [*chosen, name], more
        return chosen

    def groups(self, spec: str) -> pd.Series:
        """Ordered categories for "k", "tau2:5" (five bins) or "tau2:0,0.1,1" (the bins' edges)."""
        name, _, bins = spec.partition(":")
        name, column = self.key(name), self.column(name)
        if bins or self.is_continuous(name):
            groups = _binned(column, self._edges(name, bins or str(BINS)))
        else:
            values = column.dropna().unique()
            groups = pd.Categorical(column, sorted(values) if self.is_numeric(name) else values)
        return pd.Series(groups, name=name)

    def _edges(self, name: str, bins: str) -> Array:
        if not self.is_numeric(name):
            raise InputError(f'"{name}" is not a number, so it cannot be cut into bins')
        low, high = self.table[name].min(), self.table[name].max()
        if bins.isdecimal() and 1 <= int(bins) <= MOST_BINS:
            if name in self.ranges and name not in self._averaged:
                ends = [end for form in self.ranges[name] for end in form["range"]]
                low, high = min(low, *ends), max(high, *ends)
            space = np.geomspace if self.is_logarithmic(name) else np.linspace
            return _rounded(space(low, high, int(bins) + 1))
        try:
            edges = np.array(bins.split(","), dtype=float)
        except ValueError:
            edges = np.empty(0)
        if len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise InputError(
                f'"{name}:{bins}" is neither a number of bins, as in {name}:5, nor their '
                f"ascending edges, as in {name}:0,0.1,1"
            )
        return np.unique([min(low, edges[0]), *edges, max(high, edges[-1])])  # nothing is left out


def _list_text(values: Array) -> str:
    """A pattern that repeats is written once: "(2, 6, 10) x 3"."""
    for period in range(1, len(values) // 3 + 1):
        if len(values) % period == 0 and (values[period:] == values[:-period]).all():
            return f"{_list_text(values[:period])} \u00d7 {len(values) // period}"
    return f"({', '.join(map(as_text, values))})"


def _rounded(edges: Array) -> Array:
    """Edges with few digits, so that a bin's label is exact. The outer two only move outwards."""
    if edges[0] == edges[-1]:
        return edges[[0, -1]]
    steps = np.diff(edges)
    unit = 10.0 ** (np.floor(np.log10([steps[0], *steps])) - 1)
    units = np.round(edges / unit, 9)
    whole = [np.floor(units[0]), *np.round(units[1:-1]), np.ceil(units[-1])]
    return np.unique([float(f"{edge:.12g}") for edge in whole * unit])


def _binned(column: pd.Series, edges: Array) -> pd.Categorical:
    labels = [f"[{as_text(a)}, {as_text(b)})" for a, b in itertools.pairwise(edges)]
    labels[-1] = labels[-1][:-1] + "]"
    codes = np.searchsorted(edges[1:-1], column, side="right")
    return pd.Categorical.from_codes(np.where(column.isna(), -1, codes), labels)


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
