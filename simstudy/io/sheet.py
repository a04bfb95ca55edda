"""A table as people save it: finds its header, its columns and its numbers."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import InputError, about, listing, suggest
from simstudy.io.cells import Grid, Reading, named_sheet, read_grids, read_numeral
from simstudy.io.messages import argument

_MISSING_TEXT = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", ".", "-", "\u2013", "\u2014", "?"}
_MISSING_NUMBER = _MISSING_TEXT | {"none", "nr", "n.a.", "--", "missing", "\\n"}
_METHOD = r"(d\+?l|i-?v|m-?h|peto|re?ml|ml|eb|pm|mp|sj|hksj|kh|re|fe|random|fixed|common)"
_SUMMARY = re.compile(
    rf"({_METHOD} )?"
    r"((grand |sub-?)?totals?|sum|summary|overall|pooled|combined|all (studies|trials)"
    r"|subgroup(?=,)|[rfec]e model( for .*?)?|(random|fixed|common|equal)[ -]effects?( model)?)"
    rf"( (effect( size)?|estimate|es|or|rr|hr|rd|[sw]?md))?(, ?{_METHOD}\b.*| ?\(.*\))?:?",
    re.I,
)
_FOOTNOTE = re.compile(r"#|(notes?|sources?|abbreviations?):|[*\u2020]", re.I)
_WORD = re.compile(r"[^\W\d]{3}")
_INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\u2060\ufeff]")
_HEADER_WITHIN = 50  # rows


def plain_name(name: str) -> str:
    """A header without regard to case, spaces or underscores."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


@dataclass
class Sheet:
    """Rows under a header. A cell is text, a number or a list; an empty one is ""."""

    source: str
    columns: list[str]
    rows: list[list[Any]]
    labels: list[Any]  # the number of each row in its file
    delimiter: str = ""
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    decimal_advice: str = "Write it without a thousands separator, or with another decimal digit."

    def find(self, name: str) -> str | None:
        """The column of that name, or else the one that differs only in case or spaces."""
        found = [c for c in self.columns if c == name]
        found = found or [c for c in self.columns if c and plain_name(c) == plain_name(name)]
        if len(found) > 1:
            raise InputError(f'{self.source}: {len(found)} columns are named "{name}". Rename one.')
        return found[0] if found else None

    def require(self, name: str) -> str:
        if (column := self.find(name)) is None:
            known = [c for c in self.columns if c]
            raise InputError(f'{self.source}: no column "{name}". {suggest(name, known)}')
        return column

    def keep(self, rows: Iterable[int]) -> None:
        """Drop the other rows. What they show of the decimal mark still counts."""
        _ = self._evidence, self._padded, self._all_ambiguous
        pairs = [(self.rows[row], self.labels[row]) for row in rows]
        self.rows, self.labels = [row for row, _ in pairs], [label for _, label in pairs]

    def where(self, row: int, column: str | None = None) -> str:
        return f"{self.source}: row {self.labels[row]}" + (f', column "{column}"' if column else "")

    def cells(self, column: str) -> list[Any]:
        at = self.columns.index(column)
        return [row[at] for row in self.rows]

    def texts(self, column: str) -> list[str | None]:
        """None where the value is missing."""
        words = [_as_text(cell) for cell in self.cells(column)]
        return [None if word.casefold() in _MISSING_TEXT else word for word in words]

    def numbers(self, column: str, *, counts: bool = False, lenient: Collection[int] = ()) -> Array:
        """NaN where the value is missing, or is no number in one of the `lenient` rows.

        With `counts`, 1,234 is taken for a whole number.
        """
        values = np.full(len(self.rows), math.nan)
        for row, cell in enumerate(self.cells(column)):
            try:
                values[row] = self.number(cell, row, column, counts)
            except InputError:
                if row not in lenient:
                    raise
        return values

    def number(self, cell: Any, row: int, column: str, counts: bool = False) -> float:
        if is_missing(cell):
            return math.nan
        reading = _reading(cell)
        if reading is None:
            raise InputError(
                f'{self.where(row, column)}: "{_as_text(cell)[:60]}" is not a number. '
                "Correct it, or leave the cell empty if the value is missing."
            )
        mark = self.decimal or reading.evidence or "."
        if not self.decimal and not reading.evidence and reading.point != reading.comma:
            mark = self._settle(cell, reading, row, column, counts)
        value = reading.point if mark == "." else reading.comma
        if value is None:
            raise InputError(
                f'{self.where(row, column)}: "{cell}" is no number with the decimal mark "{mark}"'
            )
        if not math.isfinite(value):
            raise InputError(f"{self.where(row, column)}: {cell} is not a finite number")
        return value

    def _settle(self, cell: str, reading: Reading, row: int, column: str, counts: bool) -> str:
        """The decimal mark for a cell such as 1,234, from the rest of its column or file."""
        written = "." if "." in cell else ","
        own = self._evidence[column]
        if len(own) == 1:
            return next(iter(own))
        if counts and not own and (column not in self._padded or not cell.endswith("000")):
            return "," if written == "." else "."
        anywhere = set().union(*self._evidence.values())
        if len(anywhere) == 1:
            # 1,234 among points may still be decimal, in a file that was put together by hand.
            if written in anywhere or counts or column not in self._all_ambiguous:
                return anywhere.pop()
        elif not anywhere and not counts and written == "." and self.delimiter != ";":
            return "."
        low, high = sorted((abs(reading.point or 0), abs(reading.comma or 0)))
        raise InputError(
            f'{self.where(row, column)}: "{cell}" may be {low:g} or {high:g}. {self.decimal_advice}'
        )

    @functools.cached_property
    def _readings(self) -> dict[str, list[tuple[str, Reading]]]:
        return {
            column: [
                (c, r) for c in self.cells(column) if isinstance(c, str) and (r := _reading(c))
            ]
            for column in self.columns
        }

    @functools.cached_property
    def _evidence(self) -> dict[str, set[str]]:
        return {c: {r.evidence for _, r in found} - {""} for c, found in self._readings.items()}

    @functools.cached_property
    def _padded(self) -> set[str]:
        """Columns that may be whole numbers shown with three decimals."""
        return {
            column
            for column, found in self._readings.items()
            if all(cell[-4:] in (".000", ",000") for cell, _ in found)
        }

    @functools.cached_property
    def _all_ambiguous(self) -> set[str]:
        return {c for c, found in self._readings.items() if all(r[0] != r[1] for _, r in found)}


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING_NUMBER


def is_number(cell: Any) -> bool:
    return _reading(cell) is not None


def is_summary(cell: Any) -> bool:
    """Whether it reads like the label of totals or of a pooled estimate."""
    return isinstance(cell, str) and bool(_SUMMARY.fullmatch(cell))


def has_words(cells: Iterable[Any]) -> bool:
    return any(not (is_number(c) or is_missing(c)) and _WORD.search(str(c)) for c in cells)


def _reading(cell: Any) -> Reading | None:
    if isinstance(cell, str):
        return read_numeral(cell)
    return Reading(cell, cell) if isinstance(cell, float) else None


def _as_text(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def clean_cell(cell: Any) -> Any:
    if isinstance(cell, bool | np.bool_):
        return str(bool(cell)).upper()
    if isinstance(cell, Real | Decimal):
        return "" if cell != cell else float(cell)
    if isinstance(cell, list | tuple | np.ndarray):
        return list(cell)
    text = _INVISIBLE.sub("", "" if cell is None else str(cell))
    text = re.sub(r'^="(.*)"$', r"\1", text.strip())  # how exports keep a spreadsheet's hands off
    return unicodedata.normalize("NFC", re.sub(r"[\s\xa0]+", " ", text))


def read_sheet(
    path: Path,
    expected: Iterable[str] = (),
    *,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Sheet:
    """Read a table. The `expected` names help to tell its header from a title, and its sheet."""
    names = {plain_name(name) for name in expected}
    grids = read_grids(path, encoding)
    with about(path):
        tables = [_table(g, names) for g in ([named_sheet(grids, sheet)] if sheet else grids)]
    filled = [table for table in tables if table is not None]
    if not filled:
        raise InputError(f"{path}: no header with rows under it was found")
    scores = [_matches(table.columns, names) for table in filled]
    best = [table for table, score in zip(filled, scores, strict=True) if score == max(scores)]
    if len(best) > 1:
        raise InputError(
            f"{path}: several sheets could be meant: {listing(t.source for t in best)}. "
            f"Name one with {argument('sheet')}, or save it as a file of its own."
        )
    table = best[0]
    table.source = f'{path}, sheet "{table.source}"' if len(grids) > 1 else str(path)
    table.notes = [f"{table.source} {note}." for note in table.notes]
    return table


def _matches(cells: list[Any], names: set[str]) -> int:
    return sum(isinstance(cell, str) and plain_name(cell) in names for cell in cells)


def _table(grid: Grid, names: set[str]) -> Sheet | None:
    cleaned = ((number, [clean_cell(cell) for cell in row]) for number, row in grid.rows)
    rows = [(number, row) for number, row in cleaned if any(cell != "" for cell in row)]
    if len(rows) < 2:
        return None

    def likeness(at: int) -> tuple[int, int]:
        cells = rows[at][1]
        words = sum(not is_missing(cell) and not is_number(cell) for cell in cells)
        return _matches(cells, names), words

    top = 0 if grid.starts_with_header else max(range(len(rows))[:_HEADER_WITHIN], key=likeness)
    header, body = rows[top][1], rows[top + 1 :]
    if not likeness(top)[1] or not body:
        return None
    notes = [grid.note] if grid.note else []
    for number, row in rows[:top]:
        if sum(map(is_number, row)) > 1:
            notes.append(f"has numbers in row {number}, above its header; they were not read")
    table = Sheet(
        grid.name, [_as_text(cell) for cell in header], [], [], grid.delimiter, None, notes
    )
    numeric = _numeric_columns([row for _, row in body], len(header))
    for number, row in body:
        reason = _not_data(row, header, numeric)
        if not reason and grid.delimiter and any(cell != "" for cell in row[len(header) :]):
            raise InputError(
                f"row {number} has {len(row)} cells, but the header has {len(header)}. "
                f'Put quotation marks around a cell that contains "{grid.delimiter}".'
            )
        if reason:
            notes.append(f"has {reason} in row {number}, which was left out")
        else:
            table.rows.append([*row, *[""] * len(header)][: len(header)])
            table.labels.append(number)
    return table if table.rows else None


def _numeric_columns(rows: list[list[Any]], width: int) -> list[int]:
    """Those that have more numbers than anything else."""
    columns = ([row[at] for row in rows if len(row) > at and row[at] != ""] for at in range(width))
    return [at for at, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) > len(cells)]


def _not_data(row: list[Any], header: list[Any], numeric: Collection[int]) -> str | None:
    """Outside the `numeric` columns, a word such as "pooled" may be a value like any other."""
    filled = [cell for cell in row if cell != ""]
    first = filled[0] if isinstance(filled[0], str) else ""
    if row == header:
        return "its header again"
    if is_summary(first) and row.index(first) in numeric and not has_words(filled[1:]):
        return f'the summary "{first}"'
    remark = len(filled) == 1 and re.search(r"^#|[^\W\d]{3}.* ", first) and len(header) > 1
    remark = remark or (_FOOTNOTE.match(first) and not any(map(is_number, filled)))
    return f'the remark "{first[:40]}"' if remark else None
