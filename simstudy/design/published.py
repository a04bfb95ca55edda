"""Matches published figures to the configurations of a study."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from simstudy.core.catalogue import Part
from simstudy.core.errors import InputError, about, suggest
from simstudy.core.limits import checked_levels
from simstudy.design.forms import cell_value
from simstudy.design.scenario import Scenario, full_values
from simstudy.io.sheet import Sheet, is_missing
from simstudy.performance.measures import LEVEL_MEASURES, MEASURES, SHARES

COLUMNS = ("method", "estimand", "measure", "value", "level", "replicates", "scenario", "config")


class PublishedFigure(NamedTuple):
    """One published figure, and the number of replicates behind it."""

    scenario: str
    config: int
    method: str
    estimand: str
    level: float | None
    measure: str
    published: float
    replicates: int


def published_figures(
    sheet: Sheet,
    scenarios: Sequence[Scenario],
    methods: Collection[str],
    replicates: int,
    added: Sequence[Part] = (),
) -> list[PublishedFigure]:
    """Every other column is a parameter. Together they must pick one configuration a row."""
    text = {name: sheet.texts(sheet.require(name)) for name in COLUMNS[:3]}
    values = sheet.numbers(sheet.require("value"))
    levels, counts = (
        sheet.numbers(column, counts=name == "replicates")
        if (column := sheet.find(name))
        else [math.nan] * len(values)
        for name in ("level", "replicates")
    )
    measures = [*MEASURES, *(measure.name for measure in added)]
    per_level = [*LEVEL_MEASURES, *(measure.name for measure in added if measure.per_level)]
    figures = []
    for row, place in enumerate(_places(sheet, scenarios)):
        if math.isnan(values[row]):
            continue
        method, estimand, measure = (text[name][row] or "" for name in COLUMNS[:3])
        with about(sheet.where(row)):
            for word, name, known in (("method", method, methods), ("measure", measure, measures)):
                if name not in known:
                    raise InputError(f'unknown {word} "{name}". {suggest(name, known)}')
            level = checked_levels([levels[row]])[0] if measure in per_level else None
            if measure in SHARES and not 0 <= values[row] <= 1:
                raise InputError(f"{measure} is a fraction, such as 0.95, not {values[row]:g}")
            if counts[row] < 1:
                raise InputError("replicates must be at least 1")
        count = replicates if math.isnan(counts[row]) else int(counts[row])
        figures.append(
            PublishedFigure(*place, method, estimand, level, measure, values[row], count)
        )
    return figures


def _comparable(value: Any) -> Any:
    if isinstance(value, tuple):
        items = tuple(map(_comparable, value))
        return items[0] if len(set(items)) == 1 else items
    return float(f"{value:.10g}") if isinstance(value, int | float) else str(value)


def _places(sheet: Sheet, scenarios: Sequence[Scenario]) -> list[tuple[str, int]]:
    parameters = {
        name: parameter
        for scenario in scenarios
        for name, parameter in scenario.parameters.items()
        if name not in COLUMNS
    }
    names = {c: name for name in (*parameters, *COLUMNS) if (c := sheet.find(name))}
    for column in filter(None, sheet.columns):
        if column not in names:
            hint = suggest(column, [*COLUMNS, *parameters])
            raise InputError(f'{sheet.source}: unknown column "{column}". {hint}')
    columns = {column: name for column, name in names.items() if name not in COLUMNS[:6]}
    candidates: list[dict[str, Any]] = [
        {name: _comparable(value) for name, value in full_values(c, scenario.model).items()}
        | {"scenario": c.scenario, "config": c.index}
        for scenario in scenarios
        for c in scenario.configurations
    ]
    wanted: list[dict[str, Any]] = [{} for _ in sheet.rows]
    for column, name in columns.items():
        cells = sheet.texts(column) if name == "scenario" else sheet.cells(column)
        for row, cell in enumerate(cells):
            if cell is None or (is_missing(cell) and cell != "none"):
                continue
            if name == "config":
                cell = sheet.number(cell, row, column)
            elif name != "scenario":
                cell = _comparable(cell_value(sheet, cell, row, column, name, parameters[name]))
            wanted[row][name] = cell
    found: dict[tuple[Any, ...], tuple[str, int]] = {}
    for row, values in enumerate(wanted):
        if (key := tuple(values.items())) not in found:
            matches = [c for c in candidates if values.items() <= c.items()]
            if len(matches) != 1:
                mend = "Add a column that tells them apart" if matches else "Check its values"
                raise InputError(
                    f"{sheet.where(row)} matches {len(matches)} configurations, not one. {mend}."
                )
            found[key] = matches[0]["scenario"], matches[0]["config"]
    return [found[tuple(values.items())] for values in wanted]
