"""Reads the cells of a file that holds a table, before anything is made of them."""

from __future__ import annotations

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from simstudy.core.errors import InputError, listing
from simstudy.core.limits import MAX_TABLE_CELLS
from simstudy.io import foreign
from simstudy.io.files import read_bytes, unicode_encoding
from simstudy.io.messages import argument

_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CODE_PAGES += ["cp932", "cp949", "cp950", "gb18030"]
_SPELLINGS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u2007'\u2019", " ")
    | {"\u00b7": ".", "\uff0e": "."}
)
_SHAPE = re.compile(r"([-+]?) ?([\d., ]*\d[\d.,]*)([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Grid:
    """Rows of cells, each with the number under which its owner would find it."""

    rows: list[tuple[int, list[Any]]]
    name: str = ""  # of the worksheet
    delimiter: str = ""
    note: str = ""
    starts_with_header: bool = False


def read_grids(path: Path, encoding: str | None = None) -> list[Grid]:
    """The file's one grid, or one for each visible worksheet. Its first bytes tell its kind."""
    raw = read_bytes(path)
    is_open_document = raw.startswith(b"PK") and b"opendocument.spreadsheet" in raw[:200]
    try:
        if is_open_document or raw.startswith(b"\xd0\xcf\x11\xe0"):
            sheets = foreign.worksheets(raw)
            _check_size(sum(len(row) for rows in sheets.values() for row in rows))
            return [Grid(list(enumerate(rows, 1)), name) for name, rows in sheets.items()]
        if program := foreign.reader_of(raw, path.suffix):
            return [_of_frame(*foreign.frame_of(raw, program))]
        reader = {b"PK\x03\x04": _workbook, b"PAR1": _parquet}.get(raw[:4])
        if (
            not reader
            and path.suffix.lower() in (".dta", ".sav", ".rds", ".ods")
            and b"\x00" in raw
        ):
            raise InputError(f"is damaged, or is no {path.suffix} file")
        return reader(raw) if reader else [_delimited(raw, encoding)]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the libraries have no common base for a damaged file
        raise InputError(f"{path}: cannot be read as a table: {error}") from None


def _check_size(cells: int) -> None:
    if cells > MAX_TABLE_CELLS:
        raise InputError(f"larger than the limit of {MAX_TABLE_CELLS:,} cells")


def _workbook(raw: bytes) -> list[Grid]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()) // 100)
    grids, cells = [], 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        for sheet in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True):
            sheet.reset_dimensions()  # some programs record them wrongly
            rows = []
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                cells += len(row)
                _check_size(cells)
                rows.append((number, list(row)))
            if sheet.sheet_state == "visible":
                grids.append(Grid(rows, name=sheet.title))
    return grids


def _of_frame(frame: Any, note: str) -> Grid:
    _check_size(frame.size)
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return Grid(list(enumerate([list(frame.columns), *cells])), note=note, starts_with_header=True)


def _parquet(raw: bytes) -> list[Grid]:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(raw))
    _check_size(file.metadata.num_rows * file.metadata.num_columns)
    table = file.read()
    rows = [table.column_names, *zip(*(c.to_pylist() for c in table.columns), strict=True)]
    return [Grid([(number, list(row)) for number, row in enumerate(rows)], starts_with_header=True)]


def _decode(raw: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and a note if its encoding had to be guessed."""
    chosen = encoding or unicode_encoding(raw)
    try:
        return raw.decode(chosen), ""
    except LookupError:
        raise InputError(f'unknown encoding "{encoding}"') from None
    except UnicodeDecodeError as error:
        if encoding or chosen != "utf-8":
            raise InputError(f"not valid {chosen}: {error.reason}") from None
    patched = raw.decode("utf-8", errors="replace")
    if sum(not mark.isascii() for mark in patched) > 3 * patched.count("\ufffd"):
        return patched, "is UTF-8 with some stray bytes, which were read as \ufffd"
    from charset_normalizer import from_bytes

    matches = from_bytes(raw, cp_isolation=_CODE_PAGES, threshold=1.0)
    chaos = {name: match.chaos for match in matches for name in match.could_be_from_charset}
    # A few accents fit many code pages. The commonest stands unless it is clearly worse.
    guess = min(_CODE_PAGES, key=lambda name: chaos.get(name, 9) - 0.1 * (name == "cp1252"))
    note = f"is not UTF-8, and was read as {guess}. If names look wrong, name the right one with "
    note += argument("encoding")
    return raw.decode(guess, errors="replace"), note


def _delimited(raw: bytes, encoding: str | None) -> Grid:
    text, note = _decode(raw, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")
    if "\x00" in text:
        raise InputError("holds binary data. Save it as CSV, TSV, xlsx or Parquet.")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = delimiter_of(text)
    _check_size(text.count(delimiter) + text.count("\n"))
    rows: list[tuple[int, list[str]]] = []
    reader, line = _reader(text, delimiter), 1
    for row in reader:
        if sum(cell.count("\n") for cell in row) and _swallows_rows(row, delimiter, rows):
            raise InputError(f"line {line} opens a quotation mark that is not closed on that line")
        rows.append((line, row))
        line = reader.line_num + 1
    return Grid(rows, delimiter=delimiter, note=note)


def _swallows_rows(row: list[str], delimiter: str, before: list[tuple[int, list[str]]]) -> bool:
    """A cell may hold a line break, but not what looks like whole rows of the table."""
    width = max((len(cells) for _, cells in before[-3:]), default=0)
    lines = [line for cell in row if "\n" in cell for line in cell.split("\n")]
    return (
        width > 1
        and sum(line.count(delimiter) for line in lines) >= max(2, width - 1)
        and any(re.search(rf"{re.escape(delimiter)}\s*-?\d", line) for line in lines)
    )


def _reader(text: str, delimiter: str) -> Any:
    lines = io.StringIO(text)
    rows = (line.strip() + "\n" for line in lines) if delimiter == " " else lines
    return csv.reader(rows, delimiter=delimiter, skipinitialspace=True)


def delimiter_of(text: str) -> str:
    """The mark that splits most rows alike. Commas come late, for they may be decimal."""

    # A quoted cell is one cell, whichever mark it holds. The reader would only know that for the
    # right mark, and split the cell at any other.
    sample = re.sub(r'(?<![^\n\t;|, ])"(?:[^"]|"")*"(?![^\n\t;|, ])', "x", text[:100_000])

    def regularity(mark: str) -> float:
        rows = itertools.islice(_reader(sample, mark), 200)
        widths = Counter(len(row) for row in rows if any(row))
        split = [count for width, count in widths.items() if width > 1]
        return (max(split) + sum(split)) / (2 * widths.total()) if split else 0.0

    def numbers(mark: str) -> int:
        rows = itertools.islice(_reader(sample, mark), 200)
        return sum(read_numeral(cell) is not None for row in rows for cell in row)

    scores = {mark: regularity(mark) for mark in "\t;|,"}
    best = max(scores.values())
    if best == 0:
        return " " if regularity(" ") == 1 else ","
    likely = [mark for mark, score in scores.items() if score >= 0.8 * best]
    # Semicolons in a column of notes may split every row alike, but they set no number free.
    most = max(map(numbers, likely))
    return next(mark for mark in likely if 4 * numbers(mark) >= most)


def named_sheet(grids: list[Grid], name: str) -> Grid:
    for grid in grids:
        if grid.name.strip().casefold() == name.strip().casefold():
            return grid
    raise InputError(f'no sheet "{name}". There are: {listing(g.name for g in grids if g.name)}.')


def _grouped(digits: str, mark: str) -> bool:
    """Whether digits stand in groups of three, or as in India, between marks."""
    m = re.escape(mark)
    return bool(re.fullmatch(rf"[1-9]\d{{0,2}}({m}\d{{3}})+|[1-9]\d?({m}\d\d)+{m}\d{{3}}", digits))


class Reading(NamedTuple):
    """What a numeral is worth if the decimal mark is a point, and if it is a comma."""

    point: float | None
    comma: float | None

    @property
    def evidence(self) -> str:
        """The decimal mark that this numeral proves, if any."""
        return "." if self.comma is None else "," if self.point is None else ""


def read_numeral(text: str) -> Reading | None:
    """None if the text is no number under either mark."""
    match = _SHAPE.fullmatch(text.translate(_SPELLINGS).strip())
    if match is None:
        return None
    sign, digits, exponent = match.groups("")

    def under(decimal: str, other: str) -> float | None:
        whole, _, fraction = digits.partition(decimal)
        if not exponent and (_grouped(whole, other) or _grouped(whole, " ")):
            whole = re.sub(r"\D", "", whole)
        return (
            float(f"{sign}{whole}.{fraction}{exponent}") if (whole + fraction).isdigit() else None
        )

    reading = Reading(under(".", ","), under(",", "."))
    return None if reading == (None, None) else reading
