"""Reads a table of estimates into the columns of `simstudy.estimates`."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from simstudy.core.data import Array
from simstudy.core.errors import InputError, listing
from simstudy.core.limits import checked_levels
from simstudy.core.outcome import Estimate
from simstudy.datasets.read.groups import name_key
from simstudy.io import foreign
from simstudy.io.cells import delimiter_of
from simstudy.io.files import unicode_encoding
from simstudy.io.messages import argument
from simstudy.io.sheet import Sheet, clean_cell, is_number, read_sheet

# Each part, with the names under which it is found unasked.
NAMES = {
    "estimate": ("estimate", "value", "est", "b"),
    "se": ("se",),
    "lower": ("lower",),
    "upper": ("upper",),
    "df": ("df",),
    "truth": ("truth", "true"),
    "method_column": ("method",),
    "replicate": ("replicate", "rep", "replication"),
}
_OUR_OWN = ("estimand", "level", "p_value", "width", "covered", "error")  # of `simstudy.estimates`
_BLANK = re.compile(r"|na|n/a|nan|<na>|#.*[!?]|#n/a", re.I)
_LARGE = 2_000_000  # bytes, from which a file must be tidy, and is read by columns
_INFINITE = {
    "inf": np.inf,
    "+inf": np.inf,
    "-inf": -np.inf,
    "infinity": np.inf,
    "-infinity": -np.inf,
}


@dataclass
class Estimates:
    """`rows` and `factors` have a row for each of the table's, under its number there."""

    source: str
    rows: pd.DataFrame
    factors: pd.DataFrame
    columns: dict[str, str]  # by their part
    notes: list[str]


class _Table:
    """Columns by the rules of a `Sheet`, which sees single cells only where a column is untidy."""

    def __init__(self, source: pd.DataFrame | str | os.PathLike[str], expected: list[str]) -> None:
        self.sheet, self._is_small = Sheet("the DataFrame", [], [], []), False
        if isinstance(source, pd.DataFrame):
            self.frame = source
        elif (path := Path(source).expanduser()).is_file() and path.stat().st_size > _LARGE:
            self.sheet.source = str(path)
            self.frame = self._large(path, expected)
        else:
            self.frame = self._small(path, expected)
        self.sheet.columns = [str(clean_cell(name)) for name in self.frame.columns]

    def _small(self, path: Path, expected: list[str]) -> pd.DataFrame:
        self.sheet, self._is_small = read_sheet(path, expected), True
        return pd.DataFrame(self.sheet.rows, self.sheet.labels, self.sheet.columns, object)

    def _large(self, path: Path, expected: list[str]) -> pd.DataFrame:
        with path.open("rb") as file:
            head = file.read(100_000)
        try:
            if program := foreign.reader_of(head, path.suffix):
                frame, note = foreign.frame_of(path.read_bytes(), program)
                self.sheet.notes += [f"{path} {note}."] if note else []
                return frame.set_axis(range(1, len(frame) + 1))
            if head.startswith(b"PAR1"):
                return pd.read_parquet(path).pipe(lambda f: f.set_axis(range(1, len(f) + 1)))
        except Exception as error:  # the libraries have no common base for a damaged file
            raise InputError(f"{path}: cannot be read as a table: {error}") from None
        with suppress(pa.ArrowException, UnicodeError, OSError):
            encoding = unicode_encoding(head)
            self.sheet.delimiter = delimiter_of(head.decode(encoding, "replace"))
            options = (
                csv.ReadOptions(encoding=encoding),
                csv.ParseOptions(delimiter=self.sheet.delimiter),
            )
            with csv.open_csv(path, *options) as reader:
                as_text = csv.ConvertOptions(
                    column_types=dict.fromkeys(reader.schema.names, "string")
                )
            frame = csv.read_csv(path, *options, as_text).to_pandas()
            return frame.set_axis(range(2, len(frame) + 2))
        return self._small(path, expected)

    def _column(self, name: str) -> pd.Series:
        return self.frame.iloc[:, self.sheet.columns.index(name)]

    def numbers(self, name: str) -> Array:
        column = self._column(name)
        if column.dtype.kind in "fiub":
            return np.asarray(column.to_numpy(float, na_value=np.nan))
        if not self._is_small:
            with suppress(pa.ArrowException):
                text = pa.array(column, pa.string(), from_pandas=True)
                is_blank = pc.is_in(text, pa.array(["", "NA"]))
                return np.array(pc.if_else(is_blank, None, text).cast(pa.float64()), float)
        codes, cells, firsts = self._distinct(column)
        return np.array([self._number(c, row, name) for c, row in zip(cells, firsts, strict=True)])[
            codes
        ]

    def _distinct(self, column: pd.Series) -> tuple[Array, list[Any], Array]:
        """Each row's code, each code's cell, and its first row."""
        codes, values = pd.factorize(column, use_na_sentinel=False)
        cells = ["" if pd.isna(value) else clean_cell(value) for value in values]
        firsts = np.unique(codes, return_index=True)[1]
        if not self._is_small:  # the column alone settles its decimal mark
            own = (
                [str(clean_cell(column.name))],
                [[cell] for cell in cells],
                list(column.index[firsts]),
            )
            self._cells, firsts = (
                Sheet(self.sheet.source, *own, self.sheet.delimiter),
                np.arange(len(cells)),
            )
        return codes, cells, firsts

    def _number(self, cell: Any, row: int, name: str) -> float:
        word = str(cell).casefold().replace("\u2212", "-")
        if word in _INFINITE or word in ("true", "false"):
            return float(_INFINITE.get(word, word == "true"))
        return (self.sheet if self._is_small else self._cells).number(cell, row, name)

    def labels(self, name: str, *, required: bool = True) -> pd.Series:
        """Numbers if all are, and otherwise text, in which other spellings count as the first."""
        codes, cells, firsts = self._distinct(self._column(name))
        values: list[Any]
        if all(map(is_number, cells)):
            values = [
                self._number(cell, row, name) for cell, row in zip(cells, firsts, strict=True)
            ]
        else:
            texts = [f"{c:.15g}" if isinstance(c, float) else str(c) for c in cells]
            texts = [text[1:] if text[:2] in ("'+", "'-", "'=", "'@") else text for text in texts]
            spellings: dict[str, str] = {}
            values = [spellings.setdefault(name_key(text), text) for text in texts]
            if len(spellings) < len(set(texts)):
                self.sheet.notes.append(
                    f'Values of "{name}" that differ only in case or form count as one.'
                )
            words = [text for text in texts if not is_number(text)]
            if required and 2 * len(words) < len(texts):
                self.sheet.notes.append(
                    f'"{name}" has {listing(words, most=3)} among its numbers, so it is text.'
                )
            if required and (
                blank := [at for at, text in enumerate(texts) if _BLANK.fullmatch(text)]
            ):
                row = self.frame.index[np.argmax(codes == blank[0])]
                raise InputError(f'{self.sheet.source}: row {row} has no value in "{name}"')
        return pd.Series(np.array(values, float if isinstance(values[0], float) else object)[codes])


def _assigned(sheet: Sheet, named: Mapping[str, Any], by: list[str]) -> dict[str, str]:
    columns = {part: sheet.require(name) for part, name in named.items() if isinstance(name, str)}
    for part in (part for part in NAMES if named.get(part) is None):
        free = (c for c in map(sheet.find, NAMES[part]) if c and c not in (*columns.values(), *by))
        if column := next(free, None):
            columns[part] = column
    if ("lower" in columns) != ("upper" in columns):
        raise InputError(f"give both {argument('lower')} and {argument('upper')}")
    if not columns.keys() & {"estimate", "lower"}:
        raise InputError(
            f"{sheet.source}: name the column of the estimates with {argument('estimate')}"
        )
    return columns


def read_estimates(
    source: pd.DataFrame | str | os.PathLike[str],
    named: Mapping[str, Any],
    by: Sequence[str],
    estimand: str | None,
    level: float | None,
) -> Estimates:
    """`named` has a column for some of the parts in `NAMES`, or for the truth a number."""
    names = [name for name in named.values() if isinstance(name, str)]
    table = _Table(source, [*names, *by, *(name for own in NAMES.values() for name in own)])
    sheet, named = table.sheet, dict(named)
    if table.frame.empty:
        raise InputError(f"{sheet.source}: there are no rows")
    if isinstance(named.get("truth"), str) and not sheet.find(named["truth"]):
        with suppress(ValueError):
            named["truth"] = float(named["truth"])
    by = list(dict.fromkeys(map(sheet.require, by)))
    columns = _assigned(sheet, named, by)
    parts = {"value" if part == "estimate" else part: name for part, name in columns.items()}
    method, replicate = parts.pop("method_column", None), parts.pop("replicate", None)
    rows = pd.DataFrame({part: table.numbers(name) for part, name in parts.items()})
    if named.get("truth") is not None and "truth" not in parts:
        rows["truth"] = float(named["truth"])
    rows["method"] = _texts(table.labels(method)) if method else columns.get("estimate", "method")
    if replicate:
        rows["replicate"] = table.labels(replicate)
    factors = pd.DataFrame({name: table.labels(name) for name in by}, rows.index)
    if set(_OUR_OWN) <= set(sheet.columns) - set(by):
        rows = _with_our_own(table, rows, estimand, level)
    else:
        rows = _with_intervals(rows, estimand or "beta0", checked_levels([level or 0.95])[0])
    factors = factors.loc[rows.index]
    rows.index = factors.index = table.frame.index[rows.index]
    return Estimates(sheet.source, rows, factors, columns, sheet.notes)


def _texts(labels: pd.Series) -> pd.Series:
    return (
        labels.map({x: f"{x:.15g}" for x in labels.unique()}) if labels.dtype == float else labels
    )


def _with_intervals(rows: pd.DataFrame, estimand: str, level: float) -> pd.DataFrame:
    """A method without any limits gets those of its t test. Without any df, that is a z test."""
    rows = rows.reindex(columns=rows.columns.union(["value", "se", "lower", "upper", "df"]))
    has = rows[["lower", "upper", "df"]].notna().groupby(rows["method"]).transform("any")
    df = rows["df"].where(has["df"], np.inf).to_numpy()
    with np.errstate(invalid="ignore"):
        found: Any = Estimate.symmetric(
            rows["value"], rows["se"], [level], df=df if has["df"].any() else np.inf
        )
    for end in ("lower", "upper"):
        rows[end] = rows[end].where(has["lower"] | has["upper"], getattr(found, end)[:, 0])
    return rows.drop(columns="df").assign(estimand=estimand, level=level)


def _with_our_own(
    table: _Table, rows: pd.DataFrame, estimand: str | None, level: float | None
) -> pd.DataFrame:
    """The output of `estimates` has several estimands and levels, empty sets, regions and
    causes."""
    for name in _OUR_OWN:
        is_text = name in ("estimand", "error")
        rows[name] = table.labels(name, required=False) if is_text else table.numbers(name)
    is_void = (rows.get("value") == 0) & (rows.get("se") == 0) & rows["p_value"].isna()
    tests = rows["p_value"].notna().groupby([rows["method"], rows["estimand"]]).transform("any")
    rows.loc[is_void & tests, "p_value"] = 1.0  # a t of 0 / 0 rejects nothing, and is no failure
    for name, wanted in (("estimand", estimand), ("level", level)):
        if wanted is not None:
            if not (rows[name] == wanted).any():
                raise InputError(f"{table.sheet.source} has no {name} {wanted}")
            rows = rows[rows[name].isin([wanted, ""]) | rows[name].isna()]
    return rows
