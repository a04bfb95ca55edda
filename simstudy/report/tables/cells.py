"""A laid-out table, its cells and its plain text. It needs no pandas, so `fit` starts quickly."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from rich.cells import cell_len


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


def as_text(value: Any, digits: int = 10) -> str:
    if isinstance(value, float | np.floating):
        if value != value:
            return "-"
        whole = abs(float(value)) < 1e9 and (
            value % 1 == 0 or abs(float(value)) >= 10**digits - 0.5
        )
        return f"{value:.0f}" if whole else f"{value:.{digits}g}"
    return "-" if value is None else str(value)


def percent(share: float) -> str:
    return f"{share * 100:.8g}%"


def number(value: float, digits: int = 4) -> Cell:
    return Cell(as_text(float(value), digits), value)


def same_decimals(values: Iterable[float], digits: int = 4) -> Callable[[float], str]:
    """Writes numbers with the decimals that give the typical one of these so many digits. One
    that is far smaller or larger keeps digits of its own."""
    sizes = [abs(x) for x in values if x and math.isfinite(x)]
    decimals = max(0, digits - 1 - math.floor(math.log10(np.median(sizes)))) if sizes else 0

    def written(value: float) -> str:
        is_near = value == 0 or 10.0**-decimals <= abs(value) < 1e9
        return (
            f"{value:.{decimals}f}" if is_near and decimals <= 8 else as_text(float(value), digits)
        )

    return written


def aligned(lines: list[list[str]], text_columns: int) -> list[list[str]]:
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

    def pad(cell: str, at: int) -> str:
        space = " " * (widths[at] - cell_len(cell))
        return cell + space if at < text_columns else space + cell

    return [[pad(cell, at) for at, cell in enumerate(line)] for line in lines]


def heading_lines(layout: Layout) -> list[list[str]]:
    depth = max(map(len, layout.headings))
    columns = [("",) * (depth - len(heading)) + heading for heading in layout.headings]
    return [list(line) for line in zip(*columns, strict=True)]


def as_plain(layout: Layout) -> str:
    head, body = heading_lines(layout), [[cell.text for cell in row] for row in layout.rows]
    lines = ["  ".join(line).rstrip() for line in aligned(head + body, layout.text_columns)]
    lines.insert(len(head), "\u2500" * max(map(cell_len, lines)))
    return "\n".join([*filter(None, [layout.title]), *lines, *layout.notes]) + "\n"
