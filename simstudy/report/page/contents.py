"""Chooses the figures and tables of a report, to suit the study."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simstudy.core.estimands import coefficient_index, traits_of
from simstudy.report.averages import averaged
from simstudy.report.tables.measures import Table, make_table
from simstudy.report.view import SHORTFALL, Selection, View

MOST_DRAWN_ESTIMANDS = 6
MOST_TABLED_ESTIMANDS = 12
MOST_ANSWERED = 26  # methods in the figure of the answer
MOST_ROWS = 60  # methods in one box plot
MOST_LINES = 32  # methods in one figure of lines
MOST_CELLS = 240  # configurations of a grid that are shown one by one
FEWEST_FOR_DENSITY = 20  # configurations in a panel

MEASURES = ("coverage", "width", "empty", "rejection", "mse", "bias", "emp_se", "mean")
_AT_EACH_LEVEL = ("coverage", "width", "rejection")
_BAND = " The grey band holds 95% of what Monte Carlo error alone would give an exact method."
_AGREEMENT = " The grey band reaches three standard errors."
_CAPTIONS = {
    "box": "Boxes show the quartiles over configurations; dots are single configurations.",
    "lollipop": "Ticks are 1.96 Monte Carlo standard errors from the mean.",
    "scatter": "Each dot is a configuration, and each line a method's trend.",
    "density": "The distribution over configurations.",
    "tradeoff": "Means, with 1.96 Monte Carlo standard errors each way. The limit is dashed.",
    "heat": "Each column is a configuration, whose values are written below it.",
    "nested-loop": "The configurations in turn. The staircases rise through the values listed.",
}


@dataclass(frozen=True)
class Picture:
    """A figure to be drawn."""

    section: str  # an estimand, "scorecard", "design" or "published"
    name: str
    kind: str
    options: dict[str, Any]
    caption: str
    level: float | None = None  # under which the page shows it
    scope: str | None = None  # likewise

    def in_form(self, plain: bool, width: float) -> Picture:
        caption = self.caption
        for words in (_BAND, _AGREEMENT) if plain else ():
            caption = caption.replace(words, "")
        caption = caption.replace("coloured", "dark") if plain else caption
        return replace(
            self, options=self.options | {"plain": plain, "width": width}, caption=caption
        )


def _distinct(selection: Selection) -> list[str]:
    """Interval rules leave the point estimate as it is, so that `dl` stands for `dl+kh` too."""
    found: dict[tuple[str, bytes], str] = {}
    codes, values = selection.rows["method"].array.codes, selection.rows["value"].to_numpy()
    for code, name in enumerate(selection.methods):
        found.setdefault((name.partition("+")[0], values[codes == code].tobytes()), name)
    return list(found.values())


def methods_for(view: View, measure: str, estimand: str) -> list[str]:
    """Those worth a row. Tests that mirror intervals are shown only beside one that does not."""
    measures = view.measures[estimand]
    if measure not in measures:
        return []
    selection = view.select(measure, estimand)
    if measure == "rejection" and "width" in measures and not view.design.is_one_sided(estimand):
        intervals = view.select("width", estimand).methods
        return selection.methods * any(name not in intervals for name in selection.methods)
    return selection.methods if selection.level is not None else _distinct(selection)


def _leading(view: View, measure: str, estimand: str, names: list[str]) -> list[str]:
    """The user's own and the best, if there are too many to draw."""
    selection = view.select(
        "coverage" if measure == "width" and "coverage" in view.measures[estimand] else measure,
        estimand,
        None,
        names,
    )
    target = {"coverage": view.main_level, "rejection": 1 - view.main_level}.get(
        selection.measure, 0
    )
    selection.rows["value"] = (selection.rows["value"] - target).abs()
    ranked = averaged(view, selection).sort_values("value", kind="stable")["method"]
    kept = sorted(ranked, key=lambda name: name not in view.own)[:MOST_LINES]
    return [name for name in names if name in kept]


def pictures(view: View) -> Iterator[Picture]:
    yield from _by_scenario(view) if view.by_scenario else _of_the_whole(view)
    table = view.parameters.table
    for scenario in table["scenario"].unique()[:4]:
        varied = view.parameters.varied(np.flatnonzero(table["scenario"] == scenario))
        if any(name in view.parameters.ranges for name in varied):
            caption = "The configurations, projected on each pair of axes."
            yield Picture("design", f"design-{scenario}", "design", {"scenario": scenario}, caption)
    if len(view.stored.read("published")):
        caption = "Each dot is one figure." + _AGREEMENT
        yield Picture("published", "published", "published", {}, caption)


def _of_the_whole(view: View) -> Iterator[Picture]:
    estimands = list(view.measures)[:MOST_DRAWN_ESTIMANDS]
    coefficients = [name for name in estimands if coefficient_index(name) is not None]
    for estimand in estimands:
        yield from _answers(view, estimand)
        brief = estimand in coefficients[1:]
        for kind, measure, extra in _kinds(view, view.measures[estimand], brief):
            yield from _pictures(view, estimand, kind, measure, extra)


def _by_scenario(view: View) -> Iterator[Picture]:
    """No figure pools the scenarios, whose units may differ."""
    caption = (
        "A method is ruled out if stress has refuted it, or if it is biased, powerless or at times "
        "unbounded. So is one that applies to only part of a scenario, and it has no width."
    )
    yield Picture("scorecard", "scorecard", "scorecard", {}, caption)
    for part in view.scopes:
        for estimand in view.measures:
            for picture in _answers(part, estimand) if traits_of(estimand).is_directed else ():
                name, options = f"{part.scenario}-{picture.name}", {"scenario": part.scenario}
                yield replace(
                    picture, name=name, options=picture.options | options, scope=part.scenario
                )


def at_level(view: View, name: str, level: float) -> str:
    """A file's name says its level, unless that is the main one."""
    return name if level == view.main_level else f"{name}-at-{level * 100:g}"


def _answers(view: View, estimand: str) -> Iterator[Picture]:
    claims = {key[2]: own for key, own in view.claims.items() if key[0] == estimand}
    for at, (measure, own) in enumerate(sorted(claims.items())):
        caption = (
            "A method holds if the whole coloured bar is on the good side of the dashed limit."
        )
        if (count := own["method"].nunique()) > MOST_ANSWERED:
            caption += f" Of {count} methods, your own and the leading ones are shown."
        for level in view.study["levels"]:
            name = at_level(view, f"{estimand}-{'test-' * at}answer", level)
            options = {"estimand": estimand, "level": level, "measure": measure}
            yield Picture(estimand, name, "answer", options, caption, level)


def _kinds(
    view: View, measures: list[str], brief: bool
) -> Iterator[tuple[str, str, dict[str, Any]]]:
    parameters = view.parameters
    count, facets = len(parameters.table), parameters.facets()
    per_panel = count / max(1, len(parameters.table[facets].drop_duplicates()))
    spread = "box" if per_panel > 1 else "lollipop"
    trend = not brief and parameters.main_axis() is not None
    grid = not brief and not parameters.ranges and 1 < count <= MOST_CELLS
    if "coverage" in measures:
        yield spread, SHORTFALL, {}
        if len(view.study["levels"]) > 1 and not brief:
            yield spread, SHORTFALL, {"by": "level"}
        yield from [("scatter", "coverage", {})] * trend
        yield from [("density", "coverage", {})] * (per_panel >= FEWEST_FOR_DENSITY and not brief)
        yield from [("heat", "coverage", {}), ("nested-loop", "coverage", {})] * grid
    yield spread, "width", {}
    yield from [("tradeoff", "coverage", {})] * (not brief)
    yield spread, "rejection", {}
    yield from [("scatter", "rejection", {})] * trend
    yield from [("heat", "rejection", {}), ("nested-loop", "rejection", {})] * grid
    for measure in ("mse",) if brief else ("mse", "bias", "emp_se", "mean"):
        yield spread, measure, {}
        yield from [("scatter", measure, {})] * trend
    yield from [("nested-loop", "mse", {})] * (grid and "coverage" not in measures)
    yield from ((spread, measure, {}) for measure in view.added)


def _pictures(
    view: View, estimand: str, kind: str, measure: str, extra: dict[str, Any]
) -> Iterator[Picture]:
    names = methods_for(view, measure, estimand)
    caption = _CAPTIONS[kind]
    if measure in ("coverage", SHORTFALL, "rejection") and kind not in ("heat", "tradeoff"):
        caption += _BAND
    if measure == SHORTFALL:
        caption += " Right of the line, an interval covers too seldom."
    if (
        names
        and measure != "rejection"
        and len(names) < len(view.select(measure, estimand).methods)
    ):
        caption += " Intervals that share an estimator share its point estimate, shown once."
    if kind not in ("box", "lollipop", "heat") and len(names) > MOST_LINES:
        caption += f" Of {len(names)} methods, your own and the best are shown."
        names = _leading(view, measure, estimand, names)
    pages = -(-len(names) // MOST_ROWS)
    for page in range(pages):
        part = names[page * len(names) // pages : (page + 1) * len(names) // pages]
        options = {"estimand": estimand, "methods": part, **extra}
        options |= {} if kind == "tradeoff" else {"measure": measure}
        words = [estimand, measure, kind, *(f"by-{by}" for by in extra.values())]
        name = "-".join(words + [str(page + 1)] * (pages > 1))
        yield Picture(estimand, name, kind, options, caption, view.select(measure, estimand).level)


def tables(view: View) -> Iterator[tuple[str, float | None, str, Table]]:
    """Each table with its estimand, its level and its name."""
    facets = ["scenario"] if view.by_scenario else view.parameters.facets()
    for estimand in list(view.measures)[:MOST_TABLED_ESTIMANDS]:
        for measure in (*MEASURES, *view.added):
            if not (names := methods_for(view, measure, estimand)):
                continue
            name, main = f"{estimand}-{measure}", view.select(measure, estimand).level
            for level in view.study["levels"] if measure in _AT_EACH_LEVEL else [main]:
                table = make_table(view, measure, estimand, level, facets, names)
                if measure == "empty" and not table.frame["value"].any():
                    break
                yield estimand, level, at_level(view, name, level or view.main_level), table
            if measure in ("coverage", "rejection") and len(view.study["levels"]) > 1:
                table = make_table(view, measure, estimand, None, "level", names)
                yield estimand, main, f"{name}-by-level", table
