"""Reads the tables that Stata, SPSS and R save, and spreadsheets other than xlsx."""

from __future__ import annotations

import importlib
import io
import re
import tempfile
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.core.errors import InputError, listing

if TYPE_CHECKING:
    import pandas as pd

Labels = Mapping[Any, Mapping[Any, str]]  # by column, the words for some of its codes


def _library(name: str, kind: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f'{kind} needs simstudy\'s extra "files": pip install pyreadstat python-calamine rdata'
        ) from None


def worksheets(raw: bytes) -> dict[str, list[list[Any]]]:
    """The rows of each visible sheet of an .xls or .ods file."""
    calamine = _library("python_calamine", "an .xls or .ods file")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        shown = (s for s in book.sheets_metadata if s.visible == calamine.SheetVisibleEnum.Visible)
        return {
            s.name: book.get_sheet_by_name(s.name).to_python(skip_empty_area=False) for s in shown
        }
    except BaseException as error:
        if type(error).__name__ == "PanicException":  # Rust's, which is no `Exception`
            raise ValueError("it is damaged") from None
        raise


def _stata(raw: bytes) -> tuple[pd.DataFrame, Labels]:
    import pandas as pd

    frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
        has_labels = bool(reader.value_labels())
    labels = {}
    for name in frame if has_labels else ():  # pandas tells a column's labels only by applying them
        try:
            words = pd.read_stata(io.BytesIO(raw), columns=[name], order_categoricals=False)[name]
        except ValueError:  # two codes have one label, so the codes stand
            continue
        if words.dtype == "category":
            pairs = zip(frame[name], words, strict=True)
            labels[name] = {code: word for code, word in pairs if isinstance(word, str)}
    return frame, labels


def _spss(raw: bytes) -> tuple[pd.DataFrame, Labels]:
    library = _library("pyreadstat", "an SPSS file")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table.sav")).write_bytes(raw)
        frame, about = library.read_sav(str(path))
    return frame, about.variable_value_labels


def _rds(raw: bytes) -> tuple[pd.DataFrame, Labels]:
    import pandas as pd

    rdata = _library("rdata", "an .rds file")

    def labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
        """What haven makes of Stata's and SPSS's columns."""
        column, words = pd.Series(np.ma.filled(np.ma.array(values, object), None)), {}
        column = column.mask(column.isin(list(attributes.get("na_values", ()))))
        if "na_range" in attributes:
            column = column.mask(column.astype(float).between(*attributes["na_range"]))
        if (codes := attributes.get("labels")) is not None:
            words = dict(
                zip(codes.values.tolist(), codes[codes.dims[0]].values.tolist(), strict=True)
            )
        if column.dropna().isin(words).all():
            return np.array([words.get(code) for code in column], object)
        return column.infer_objects().to_numpy(na_value=np.nan)

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "haven_labelled": labelled}
    parsed = rdata.parser.parse_data(raw, extension=".rds")
    frame = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    if not isinstance(frame, pd.DataFrame):
        raise InputError("holds no data frame. Save one with saveRDS().")
    if frame.index.dtype.kind not in "iu" and not frame.index.astype(str).str.isdigit().all():
        frame = frame.reset_index(names="" if "label" in frame else "label")  # R's row names
    return frame, {}


def reader_of(raw: bytes, suffix: str) -> Callable[[bytes], tuple[pd.DataFrame, Labels]] | None:
    """By the first bytes. A compressed file does not tell, so there its name does."""
    if re.match(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00", raw):
        return _stata
    if raw.startswith((b"$FL2", b"$FL3")):
        return _spss
    is_packed = raw.startswith((b"\x1f\x8b", b"BZh", b"\xfd7zXZ"))
    return _rds if raw.startswith(b"X\n\x00") or (is_packed and suffix.lower() == ".rds") else None


def frame_of(
    raw: bytes, reader: Callable[[bytes], tuple[pd.DataFrame, Labels]]
) -> tuple[pd.DataFrame, str]:
    """With a note. Missing codes are missing, and labels stand for codes if all in a column have
    one."""
    with warnings.catch_warnings(
        action="ignore"
    ):  # about classes and attributes, which are not read
        frame, labels = reader(raw)
    partly = []
    for name, words in labels.items():
        if (has_word := frame[name].dropna().isin(list(words))).all():
            frame[name] = frame[name].map(words)
        elif has_word.any():
            codes = frame[name].dropna()[has_word].unique()
            partly.append(f'"{name}" ({listing((f"{c} = {words[c]}" for c in codes), most=3)})')
    for name in frame.select_dtypes("float32"):  # Stata's default, in which 0.1 is 0.100000001
        frame[name] = frame[name].to_numpy().astype(str).astype(float)
    note = f"labels only some values of {listing(partly)}, which were read as numbers like the rest"
    return frame, note if partly else ""
