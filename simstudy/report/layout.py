"""Lays a table out for people: a row for each method, and figures rounded to their errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from simstudy.report.parameters import as_text
from simstudy.report.tables import Table

MOST_COLUMNS = 6


class Cell(NamedTuple):
    """Text, and the number by which it sorts if it is a figure."""

    text: str
    number: float | None = None


@dataclass(frozen=True)
class Layout:
    """Each heading is a tuple of lines. The first `text_columns` columns are set flush left."""

    title: str
    headings: list[tuple[str, ...]]
    rows: list[list[Cell]]
    text_columns: int = 1
    notes: list[str] = field(default_factory=list)


def with_error(value: float, mcse: float) -> Cell:
    """ "0.951 (0.007)": the error has one digit, or two if it starts with 1 or 2."""
    if math.isnan(value):
        return Cell("-", math.nan)
    if mcse < 1e-8 * abs(value) < math.inf:  # a constant, but for rounding in its sums
        mcse = 0.0
    if not (0 < mcse < math.inf and math.isfinite(value)):
        return Cell(f"{value + 0.0:.4g} ({'0' if mcse == 0 else '-'})", value)
    decimals = -math.floor(math.log10(mcse / 2.95))
    shown, error = round(value, decimals) + 0.0, round(mcse, decimals)
    largest = max(abs(shown), error)
    if 1e-6 <= largest < 1e7:
        return Cell(f"{shown:.{max(decimals, 0)}f} ({error:.{max(decimals, 0)}f})", value)
    power = math.floor(math.log10(largest))
    places, unit = max(0, decimals + power), 10.0**power
    return Cell(f"{shown / unit:.{places}f}e{power} ({error / unit:.{places}f}e{power})", value)


def number(value: float, digits: int = 4) -> Cell:
    return Cell(as_text(float(value), digits), value)


def failures(failed: int, used: int) -> Cell:
    share = failed / max(1, failed + used)
    return Cell(f"{failed:,} ({as_text(100 * share, 2)}%)" if failed else "0", share)


def lay_out(table: Table, most_columns: int = MOST_COLUMNS) -> Layout:
    """The last columns of `by` go across, as far as they fit. The others go down."""
    frame = table.frame.assign(**{n: table.frame[n].map(as_text) for n in table.by})
    down = list(table.by)
    across: list[str] = []
    while down and len(frame[[down[-1], *across]].drop_duplicates()) <= most_columns:
        across.insert(0, down.pop())
    keys = _keys(frame, across)
    # The method with most groups has them in their order.
    fullest = frame["method"] == frame["method"].value_counts(sort=False).idxmax()
    columns = list(
        dict.fromkeys([*(k for k, own in zip(keys, fullest, strict=True) if own), *keys])
    )
    lines: dict[tuple[str, ...], dict[tuple[str, ...], Any]] = {}
    figures = frame[["value", "mcse", "configurations", "n", "failed"]].itertuples(index=False)
    for line, column, figure in zip(_keys(frame, ["method", *down]), keys, figures, strict=True):
        lines.setdefault(line, {})[column] = figure
    headings: list[tuple[str, ...]] = [("method",), *((table.by[name],) for name in down)]
    headings += [heading(table.by, across, column) or ("value (MCSE)",) for column in columns]
    rows = [
        [*map(Cell, line)]
        + [with_error(*own[c][:2]) if c in own else Cell("", math.nan) for c in columns]
        for line, own in lines.items()
    ]
    notes = [
        "Means over configurations, with Monte Carlo standard errors in brackets.",
        *table.notes,
    ]
    extras = {}
    if (frame.groupby([*table.by] or (lambda _: 0))["configurations"].nunique() > 1).any():
        notes.append("The methods do not all rest on the same configurations: compare with care.")
        extras["configurations"] = lambda own: number(sum(f.configurations for f in own))
    if frame["failed"].any():
        notes.append("Replicates on which a method failed are left out of its figures.")
        extras["failed"] = lambda own: failures(sum(f.failed for f in own), sum(f.n for f in own))
    for name, cell in extras.items():
        headings.append((name,))
        for row, own in zip(rows, lines.values(), strict=True):
            row.append(cell(own.values()))
    return Layout(table.title, headings, rows, 1 + len(down), notes)


def _keys(frame: pd.DataFrame, names: list[str]) -> list[tuple[str, ...]]:
    return list(frame[names].itertuples(index=False, name=None)) if names else [()] * len(frame)


def heading(labels: dict[str, str], names: Sequence[str], values: Sequence[Any]) -> tuple[str, ...]:
    """A line for each column that makes a group: "canonical", "k = 7", "tau2 in [0, 0.5)"."""
    lines = []
    for name, value in zip(names, map(as_text, values), strict=True):
        relation = "in" if value.startswith("[") and not value.startswith("[[") else "="
        lines.append(value if name == "scenario" else f"{labels[name]} {relation} {value}")
    return tuple(lines)
