"""A data set with the methods' answers, laid out for people."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from scipy import special

from simstudy.core.catalogue import REGISTERED, Catalogue, Method
from simstudy.core.estimands import (
    TWO_SIDED,
    coefficient_index,
    is_one_sided,
    one_sided_words,
    traits_of,
)
from simstudy.core.needs import unmet
from simstudy.datasets.fit.answers import (
    Row,
    answers,
    applicable,
    as_table,
    grouped,
    has_no_width,
    suited_to_groups,
)
from simstudy.datasets.fit.options import direction_of, with_options
from simstudy.datasets.read.dataset import DataSet
from simstudy.io.messages import counted
from simstudy.methods.fitting import weighted_fit
from simstudy.methods.publication_bias.funnel import favoured_side
from simstudy.plugins.loading import load_catalogue
from simstudy.report.tables.cells import Cell, Layout, percent, same_decimals

if TYPE_CHECKING:
    import pandas as pd

# What a person sees unless they ask for more.
_SHORT_LIST = ["dl", "mp", "reml", "q-profile", "fe+wald", "dl+wald", "reml+wald", "mp+kh"]
_SHORT_LIST += ["reml+kh", "reml+kh-adhoc", "sj+kh", "gen-exact", "reml+prediction"]
_SHORT_LIST += ["reml+omnibus", "r2"]
FOR_GROUPS = ["che", "three-level", "robust-ce", "aggregate", "reml+cr2"]

_BLANK = Cell("", math.nan)
_Column: TypeAlias = Callable[[list[Row]], Cell]  # from one method's rows


@dataclass(frozen=True)
class Fitted:
    dataset: DataSet
    rows: list[Row]
    notes: list[str]
    own: set[str]
    levels: tuple[float, ...]
    draws: int
    seed: int
    remarks: list[str]

    @property
    def table(self) -> pd.DataFrame:
        """The rows, and last the column `term`."""
        table = as_table(self.rows)
        return table.assign(term=table["estimand"].map(self.dataset.term))


CORRECTIONS = ["reml+kh", "wls", "henmi-copas", "trim-fill", "waap", "pet-peese", "kink"]
CORRECTIONS += ["step-selection", "p-uniform", "p-uniform-star"]
ASYMMETRY = ["egger", "thompson-sharp", "begg", "peters", "harbord"]


def short_list(dataset: DataSet) -> list[str]:
    return _SHORT_LIST if dataset.data.group is None else FOR_GROUPS


def chosen_methods(
    dataset: DataSet, patterns: Sequence[str], default: Iterable[str], plugins: Sequence[Path]
) -> list[Method]:
    """Those asked for or the default ones, and those of the plugins."""
    catalogue, always = load_catalogue((), plugins)
    default = [
        pattern
        for pattern in default
        if not all(unmet(method.needs, dataset.data) for method in catalogue.select([pattern]))
    ]
    chosen = applicable(catalogue, patterns or default, dataset.data)
    chosen = chosen if patterns else suited_to_groups(chosen, dataset.data)
    forced = catalogue.methods_of(always)
    chosen += [m for m in forced if m not in chosen and not unmet(m.needs, dataset.data)]
    return with_options(chosen, dataset.request.options, dataset.request.conventions)


def fit_dataset(
    dataset: DataSet,
    methods: Sequence[Method],
    levels: tuple[float, ...],
    draws: int,
    seed: int,
    quiet: bool = False,
) -> Fitted:
    found = answers(dataset.data, methods, levels, draws, seed, quiet, dataset.request.alternative)
    own = {method.name for method in methods if not method.builtin}
    return Fitted(
        dataset, found.rows, dataset.notes + found.notes, own, levels, draws, seed, found.remarks
    )


def corrected(fitted: Fitted) -> Fitted:
    """The built-in corrections and tests for publication bias. Unless the option `side` is given,
    they take the side on which the estimates lie to be the favoured one."""
    dataset, catalogue = fitted.dataset, Catalogue(REGISTERED.built_ins)
    methods = [
        m for m in catalogue.select(CORRECTIONS + ASYMMETRY) if not unmet(m.needs, dataset.data)
    ]
    side = dataset.request.options.get("side", "auto")
    side = direction_of(dataset.data) if side == "auto" else favoured_side(side, dataset.data)
    found = fit_dataset(
        replace(dataset, notes=[]),
        with_options(methods, {"side": side}),
        fitted.levels,
        fitted.draws,
        fitted.seed,
        True,
    )
    return replace(found, rows=[row for row in found.rows if row["estimand"] != "tau2"])


def overview(dataset: DataSet) -> list[str]:
    """What was read, and Cochran's Q with Higgins and Thompson's I²."""
    data, scale, request = dataset.data, dataset.scale, dataset.request
    words = f", {scale.natural}, analysed as {scale.analysed}" if scale.natural else ""
    words = words or f", {scale.analysed}" * bool(data.measure)
    parts = [f'{role} "{column}"' for role, column in dataset.columns.items()]
    parts += [f'moderator "{name}"' for name in dataset.moderators]
    parts += ["no intercept"] * (not data.intercept)
    limits = f"; the limits are {percent(request.limits_level or 0.95)} ones" * request.limits
    size = counted(data.k, "trial")
    if data.group is not None:
        size = f"{data.k:,} effects from {data.group_count:,} studies"
    lines = [
        f"{dataset.source}: {size}{words}",
        f"Columns: {', '.join(parts)}{limits}",
    ]
    if request.where:
        lines.append(f"Rows: those where {request.where}")
    if request.options:
        lines.append("Options: " + ", ".join(f"{k} = {v}" for k, v in request.options.items()))
    if request.alternative != TWO_SIDED:
        lines.append(f"{one_sided_words(request.alternative)} Intervals are two-sided.")
    if data.k > 1 and data.group is None:
        q, df = float(weighted_fit(data).q), data.residual_df
        name = "Residual heterogeneity" if data.moderator_count else "Heterogeneity"
        p = _p_value(special.chdtrc(df, q)).text
        lines.append(
            f"{name}: Q = {q:.2f} on {df} df, p {p if '<' in p else f'= {p}'}; "
            f"I\u00b2 = {1 - df / q if q > df else 0:.1%}"
        )
    return lines


def _p_value(p: float) -> Cell:
    return Cell("" if math.isnan(p) else "< 0.0001" if p < 1e-4 else f"{p:.4f}", p)


class Numbers:
    """Cells with the same decimals, which suit some columns of some rows."""

    def __init__(self, rows: Iterable[Row], *columns: str) -> None:
        self._written = same_decimals(row[column] for row in rows for column in columns)

    def figure(self, value: float) -> Cell:
        return Cell("" if math.isnan(value) else self._written(value), value)

    def interval(self, lower: float, upper: float, no_width: bool = False) -> Cell:
        text = "empty" if math.isnan(lower) else f"[{self._written(lower)}, {self._written(upper)}]"
        return Cell(text + " (width 0)" * bool(no_width), upper - lower)


def shown_by_estimand(dataset: DataSet, rows: list[Row]) -> Iterator[tuple[str, list[Row]]]:
    """With `value` and its bounds on their natural scale, `analysed`, and `no_width`.

    Coefficients come first. An estimate alone is left out where it comes again with an interval.
    """
    marked = (
        row | {"analysed": row["value"], "no_width": no_width}
        for row, no_width in zip(rows, has_no_width(rows, dataset.data), strict=True)
    )
    groups = grouped(marked, lambda row: re.sub(r"\[\d+\]$", "", row["estimand"]))  # vectors whole
    for estimand, own in sorted(
        groups.items(), key=lambda group: coefficient_index(group[0]) is None
    ):
        if coefficient_index(estimand) is not None:
            again = [row["value"] for row in own if not math.isnan(row["level"])]
            own = [r for r in own if not (math.isnan(r["level"]) and np.isin(r["value"], again))]
        back, figures = dataset.scale.of(estimand).back, ("value", "lower", "upper")
        yield estimand, [row | {name: float(back(row[name])) for name in figures} for row in own]


def title(dataset: DataSet, estimand: str) -> str:
    traits = traits_of(estimand)
    if coefficient_index(estimand) == 0 and dataset.data.p == 1:
        return f"{traits.label} ({estimand})"
    if estimand == "theta_new":
        return "prediction of a new trial's true effect (theta_new)"
    if estimand == "r2":
        return "share of tau2 that the moderators explain (r2)"
    if estimand == "symmetry":
        return "test of the funnel plot's symmetry (symmetry)"
    if estimand == "moderators":
        return "test that all slopes are zero (moderators)"
    if dataset.term(estimand) != estimand:
        return f"{dataset.term(estimand)} ({estimand})"
    scale = dataset.scale
    if scale.natural and (traits.unit == "variance" or traits.shape == "per trial"):
        return f"{estimand}, on the scale of the {scale.of(estimand).natural or scale.analysed}"
    return estimand


def layouts(fitted: Fitted) -> Iterator[Layout]:
    for estimand, rows in shown_by_estimand(fitted.dataset, fitted.rows):
        name, scale = title(fitted.dataset, estimand), fitted.dataset.scale.of(estimand)
        if any(row["estimand"] != estimand for row in rows):
            yield _entries(fitted.dataset, name, rows)
        elif estimand.startswith("volume("):
            numbers = Numbers(rows, "value")
            yield _layout(name, rows, {percent(v): _volume(v, numbers) for v in fitted.levels})
        else:
            shown = Numbers(rows, "value", "lower", "upper")
            own = Numbers(rows, "analysed") if scale.natural else shown
            analysed = {
                scale.analysed: _single("analysed", own),
                "SE": _single("se", Numbers(rows, "se")),
            }
            bounds = {
                f"{percent(level)} interval": _bounds(level, shown) for level in fitted.levels
            }
            natural = {scale.natural: _single("value", shown)} | bounds
            columns = natural | analysed if scale.natural else analysed | bounds
            one_sided = is_one_sided(estimand, fitted.dataset.request.alternative)
            p = "one-sided p" if one_sided else "p"
            yield _layout(name, rows, columns | {p: lambda own: _p_value(own[0]["p_value"])})


def _single(column: str, numbers: Numbers) -> _Column:
    return lambda own: numbers.figure(own[0][column])


def _volume(level: float, numbers: Numbers) -> _Column:
    return lambda own: numbers.figure(next(row["value"] for row in own if row["level"] == level))


def _bounds(level: float, numbers: Numbers) -> _Column:
    def cell(own: list[Row]) -> Cell:
        row = next((row for row in own if row["level"] == level), None)
        return numbers.interval(row["lower"], row["upper"], row["no_width"]) if row else _BLANK

    return cell


def _layout(name: str, rows: list[Row], columns: dict[str, _Column]) -> Layout:
    """Columns that are blank throughout are left out."""
    groups = grouped(rows, itemgetter("method")).items()
    cells = {heading: [cell(own) for _, own in groups] for heading, cell in columns.items()}
    cells = {"method": [Cell(method) for method, _ in groups]} | {
        heading: column for heading, column in cells.items() if any(c.text for c in column)
    }
    return Layout(name, [(h,) for h in cells], [list(r) for r in zip(*cells.values(), strict=True)])


def _entries(dataset: DataSet, name: str, rows: list[Row]) -> Layout:
    """A vector has a row for each entry, and a column for each method."""
    values: dict[tuple[str, str], Cell] = {}
    numbers = Numbers(rows, "value")
    for row in rows:
        values[row["estimand"], row["method"]] = numbers.figure(row["value"])
        if not math.isnan(row["level"]):
            heading = f"{row['method']}, {percent(row['level'])} interval"
            values[row["estimand"], heading] = numbers.interval(row["lower"], row["upper"])
    entries, methods = (list(dict.fromkeys(names)) for names in zip(*values, strict=True))
    labels = dataset.labels if len(entries) == dataset.data.k else entries
    body = [
        [Cell(label), *(values.get((entry, method), _BLANK) for method in methods)]
        for label, entry in zip(labels, entries, strict=True)
    ]
    return Layout(name, [("trial",), *((method,) for method in methods)], body)
