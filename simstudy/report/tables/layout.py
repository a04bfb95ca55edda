"""Lays a table out for people: methods down or across, and figures rounded to their errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from simstudy.performance.measures import SHARES
from simstudy.report.tables.cells import Cell, Layout, as_text, number
from simstudy.report.tables.measures import MEASURE, Table, fullest_first

MOST_COLUMNS = 6
_BRACKETS = "over configurations, with {}Monte Carlo standard errors in brackets."
_NOISE = "Noise makes the extremes of many figures look more extreme than they are."
_STATISTICS = {
    "mean": ["Means " + _BRACKETS.format("")],
    "median": ["Medians " + _BRACKETS.format("single configurations' ")],
    "min": ["The lowest figures " + _BRACKETS.format("their own "), _NOISE],
    "max": ["The highest figures " + _BRACKETS.format("their own "), _NOISE],
    "range": [_NOISE],
}
_UNEQUAL = "The methods do not all rest on the same configurations: compare with care."
_FAILED = "Replicates on which a method failed are left out of its figures."


def _decimals(mcse: float) -> int:
    return -math.floor(math.log10(mcse / 2.95))


def _rounded(value: float, decimals: int) -> float:
    """A mean of shares often ends in a 5. The last bits of its sum must not decide which way."""
    return round(round(float(value), decimals + 6), decimals) + 0.0


def with_error(value: float, mcse: float) -> Cell:
    """ "0.951 (0.007)": the error has one digit, or two if it starts with 1 or 2."""
    if math.isnan(value):
        return Cell("-", math.nan)
    if mcse < 1e-8 * abs(value) < math.inf:  # a constant, but for rounding in its sums
        mcse = 0.0
    if not (0 < mcse < math.inf and math.isfinite(value)):
        return Cell(f"{value + 0.0:.4g} ({'0' if mcse == 0 else '-'})", value)
    decimals = _decimals(mcse)
    shown, error = _rounded(value, decimals), round(mcse, decimals)
    largest = max(abs(shown), error)
    if 1e-6 <= largest < 1e7:
        return Cell(f"{shown:.{max(decimals, 0)}f} ({error:.{max(decimals, 0)}f})", value)
    power = math.floor(math.log10(largest))
    places, unit = max(0, decimals + power), 10.0**power
    return Cell(f"{shown / unit:.{places}f}e{power} ({error / unit:.{places}f}e{power})", value)


def failures(failed: int, used: int) -> Cell:
    share = failed / max(1, failed + used)
    return Cell(f"{failed:,} ({as_text(100 * share, 2)}%)" if failed else "0", share)


def lay_out(table: Table, most_columns: int = MOST_COLUMNS) -> Layout:
    """With `rows`, those go down and all else across. Otherwise the methods go down, and the last
    columns of `by` go across as far as they fit."""
    frame = table.figures.assign(**{n: table.figures[n].map(as_text) for n in table.by})
    frame["method"] = frame["method"].map(table.method_label)
    if table.statistic == "range":
        cells, notes = _ranges(table, frame)
    else:
        cells, notes = list(map(with_error, frame["value"], frame["mcse"])), []
    down, across = _arrangement(table, frame, most_columns)
    notes += [*_STATISTICS[table.statistic], *table.notes]
    most = frame.groupby([MEASURE, *table.by])["configurations"].transform("max")
    fewer, failed = frame["configurations"] < most, frame["failed"] > 0
    if table.rows:
        notes += _mark(cells, fewer, "\u2020", "Rests on fewer configurations than another method.")
        worst = as_text(100 * (frame["failed"] / (frame["failed"] + frame["n"])).max(), 2)
        notes += _mark(cells, failed, "*", f"Without the failed replicates: up to {worst}%.")
    columns = _columns(table, frame, across)
    lines: dict[tuple[str, ...], dict[tuple[str, ...], int]]
    lines = {line: {} for line in _keys(fullest_first(frame) if table.rows else frame, down)}
    for line, column, at in zip(_keys(frame, down), _keys(frame, across), frame.index, strict=True):
        lines[line][column] = at
    headings: list[tuple[str, ...]] = [(table.by.get(name, name),) for name in down]
    headings += [_heading(table, across, column) for column in columns]
    rows = [
        [*map(Cell, line), *(cells[own[c]] if c in own else Cell("", math.nan) for c in columns)]
        for line, own in lines.items()
    ]
    layout = Layout(table.title, headings, rows, len(down), notes)
    if not table.rows:
        # Several measures rest on the same replicates, which must count once.
        once = ~frame.duplicated(["method", *table.by]).to_numpy()
        counted = [[at for at in own.values() if once[at]] for own in lines.values()]
        _add_counts(layout, frame, counted, fewer.any())
    return layout


def _arrangement(table: Table, frame: pd.DataFrame, most: int) -> tuple[list[str], list[str]]:
    down = [name for name in table.by if name not in table.rows]
    if table.rows:
        return table.rows, [MEASURE, *down, "method"]
    across: list[str] = []
    while down and len(frame[[MEASURE, down[-1], *across]].drop_duplicates()) <= most:
        across.insert(0, down.pop())
    return ["method", *down], [MEASURE, *across]


def _columns(table: Table, frame: pd.DataFrame, across: list[str]) -> list[tuple[str, ...]]:
    """In the order of the measures, then of the groups, then of the methods."""
    places = [
        {value: at for at, value in enumerate(dict.fromkeys(order))}
        for order in (
            table.measures,
            _keys(fullest_first(frame), [name for name in across if name in table.by]),
            frame["method"],
        )
    ]

    def place(column: tuple[str, ...]) -> list[int]:
        parts = (column[0], column[1:-1], column[-1]) if table.rows else (column[0], column[1:])
        return [own[part] for own, part in zip(places, parts, strict=False)]

    return sorted(set(_keys(frame, across)), key=place)


def _heading(table: Table, across: list[str], column: tuple[str, ...]) -> tuple[str, ...]:
    values = dict(zip(across, column, strict=True))
    groups = [name for name in across if name in table.by]
    lines = (table.measures[values[MEASURE]],) * (len(table.measures) > 1)
    lines += heading(table.by, groups, [values[name] for name in groups])
    lines += (values["method"],) if table.rows else ()
    return lines or ("range" if table.statistic == "range" else "value (MCSE)",)


def _ranges(table: Table, frame: pd.DataFrame) -> tuple[list[Cell], list[str]]:
    """Both ends have the decimals of the larger error. Shares all have the same."""
    errors = frame[["min_mcse", "max_mcse"]].max(axis=1)
    largest = errors.groupby(frame[MEASURE], sort=False).max()
    errors = errors.mask(frame[MEASURE].isin(SHARES), frame[MEASURE].map(largest))
    dash = " to " if (frame["min"] < 0).any() else "\u2013"

    def cell(low: float, high: float, error: float) -> Cell:
        if math.isnan(low):
            return Cell("-", low)
        if 1e-7 < error < 1e6:
            places = _decimals(error)
            ends = [f"{_rounded(end, places):.{max(places, 0)}f}" for end in (low, high)]
        else:
            ends = [f"{end + 0.0:.4g}" for end in (low, high)]
        return Cell(dash.join(ends), low)

    bounds = (
        as_text(error, 2) + f" for {table.measures[name]}" * (len(largest) > 1)
        for name, error in largest.items()
    )
    note = f"Ranges over configurations. Monte Carlo standard errors reach {', '.join(bounds)}."
    return list(map(cell, frame["min"], frame["max"], errors)), [note]


def _mark(cells: list[Cell], marked: pd.Series, sign: str, note: str) -> list[str]:
    for at in marked.index[marked]:
        cells[at] = Cell(cells[at].text + sign, cells[at].number)
    return [f"{sign} {note}"] * bool(marked.any())


def _add_counts(layout: Layout, frame: pd.DataFrame, lines: list[list[int]], unequal: bool) -> None:
    """Columns for the configurations and failures of each line, where they matter."""
    counts = frame[["configurations", "failed", "n"]].to_numpy()
    totals = [counts[line].sum(axis=0).tolist() for line in lines]
    for name, shown, note, cells in (
        ("configurations", unequal, _UNEQUAL, (number(total[0]) for total in totals)),
        ("failed", frame["failed"].any(), _FAILED, (failures(*total[1:]) for total in totals)),
    ):
        if shown:
            layout.headings.append((name,))
            layout.notes.append(note)
            for row, cell in zip(layout.rows, cells, strict=True):
                row.append(cell)


def _keys(frame: pd.DataFrame, names: list[str]) -> list[tuple[str, ...]]:
    return list(zip(*(frame[n].tolist() for n in names), strict=True)) or [()] * len(frame)


def heading(labels: dict[str, str], names: Sequence[str], values: Sequence[Any]) -> tuple[str, ...]:
    """A line for each column that makes a group: "canonical", "k = 7", "tau2 in [0, 0.5)"."""
    lines = []
    for name, value in zip(names, map(as_text, values), strict=True):
        relation = "in" if value.startswith("[") and not value.startswith("[[") else "="
        lines.append(value if name == "scenario" else f"{labels[name]} {relation} {value}")
    return tuple(lines)
