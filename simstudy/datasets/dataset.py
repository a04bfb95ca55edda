"""Reads a meta-analysis from a file or a DataFrame, and refuses what cannot be right."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy.core.data import Arms, Array, Data
from simstudy.core.design_matrix import check_design_matrix
from simstudy.core.effect_sizes import COUNT_MEASURES, effect_sizes
from simstudy.core.errors import InputError, about, listing
from simstudy.core.limits import MAX_K, MAX_MAGNITUDE
from simstudy.datasets.columns import Request, assign_columns
from simstudy.datasets.moderators import read_moderator
from simstudy.io.messages import argument, counted
from simstudy.io.sheet import Sheet, clean_cell, is_missing, read_sheet

MEASURE_WORDS = {
    "rr": "log risk ratio",
    "or": "log odds ratio",
    "rd": "risk difference",
    "md": "mean difference",
    "smd": "standardised mean difference",
    "rom": "log ratio of means",
}
_WHOLE = ("size", "events", "nonevents")


@dataclass(frozen=True)
class DataSet:
    source: str
    data: Data
    labels: list[str]
    terms: list[str]  # the coefficients' names
    columns: dict[str, str]  # by their part
    moderators: list[str]
    notes: list[str]
    request: Request

    @property
    def scale(self) -> str:
        return MEASURE_WORDS.get(self.data.measure or "") or self.columns["effect"]

    def term(self, estimand: str) -> str:
        """A coefficient's own name, or else the estimand."""
        at = estimand.removeprefix("beta")
        return self.terms[int(at)] if at.isdigit() and int(at) < len(self.terms) else estimand


def read_dataset(source: pd.DataFrame | str | os.PathLike[str], request: Request) -> DataSet:
    orders: dict[str, tuple[str, ...]] = {}
    if isinstance(source, pd.DataFrame):
        sheet, orders = _as_sheet(source)
    else:
        options = {"encoding": request.encoding, "sheet": request.sheet}
        sheet = read_sheet(Path(source).expanduser(), request.expected(), **options)
    if len(sheet.rows) > MAX_K:
        raise InputError(f"{sheet.source}: {len(sheet.rows):,} rows, but the limit is {MAX_K:,}")
    marks = " or ".join(argument("decimal", mark) for mark in ".,")
    sheet.decimal = request.decimal
    sheet.decimal_advice = f"Say which mark is the decimal one: {marks}"
    columns, notes = assign_columns(sheet, request), list(sheet.notes)
    if "size" in columns and "size" not in request.named and not _has_sizes(sheet, columns):
        notes.append(f'The column "{columns.pop("size")}" lacks some sizes, and is not used.')
    table = _Numbers(sheet, {role: name for role, name in columns.items() if role != "label"})
    factors = {*map(sheet.require, request.factors), *orders}
    moderators = [
        read_moderator(sheet, name, name in factors, orders.get(name, ()))
        for name in dict.fromkeys(map(sheet.require, (*request.moderators, *request.factors)))
    ]
    names = sheet.texts(columns["label"]) if "label" in columns else [None] * len(sheet.rows)
    notes += table.leave_out({m.name: m.missing for m in moderators}, names)
    notes += table.leave_out_totals()
    data = table.from_arms(request, notes) if request.measure else table.from_effects()
    terms = [("intercept", np.ones(data.k))]
    with about(sheet.source):
        for moderator in moderators:
            own, remarks = moderator.terms(table.kept)
            terms, notes = terms + list(own.items()), notes + remarks
        x = np.column_stack([column for _, column in terms])
        if np.abs(x).max() > MAX_MAGNITUDE:
            raise InputError(f"a moderator is larger than the limit of {MAX_MAGNITUDE:g}")
        check_design_matrix(x, [f'"{name}"' for name, _ in terms[1:]])
    labels = [names[row] or f"trial {i}" for i, row in enumerate(table.kept, 1)]
    described = [name for name, _ in terms], columns, [m.name for m in moderators]
    return DataSet(sheet.source, replace(data, x=x), labels, *described, notes, request)


def _as_sheet(frame: pd.DataFrame) -> tuple[Sheet, dict[str, tuple[str, ...]]]:
    """With the order of the categories of each categorical column."""
    names = [_name(column) for column in frame.columns]
    cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    rows = [[clean_cell(cell) for cell in row] for row in cells]
    orders = {
        name: tuple(map(_name, dtype.categories))
        for name, dtype in zip(names, frame.dtypes, strict=True)
        if isinstance(dtype, pd.CategoricalDtype)
    }
    return Sheet("the DataFrame", names, rows, list(frame.index)), orders


def _name(value: object) -> str:
    cell = clean_cell(value)
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def _has_sizes(sheet: Sheet, columns: dict[str, str]) -> bool:
    """A column that nobody asked for must not cost a row, or stop the fit."""
    try:
        sizes = sheet.numbers(columns["size"], counts=True)
    except InputError:
        return False
    lost = np.array([is_missing(cell) for cell in sheet.cells(columns["effect"])])
    return bool((((sizes >= 2) & (sizes % 1 == 0)) | lost).all())


class _Numbers:
    """The numeric columns by their part, for the rows that are kept."""

    def __init__(self, sheet: Sheet, columns: dict[str, str]) -> None:
        self._sheet, self._columns = sheet, columns
        self._values = {
            role: sheet.numbers(name, counts=role.startswith(_WHOLE))
            for role, name in columns.items()
        }
        self._read = dict(self._values)  # of all rows
        self.kept: Array = np.arange(len(sheet.rows))

    def leave_out(self, others: dict[str, Array], labels: Sequence[str | None]) -> list[str]:
        """Drop the rows with a missing value, and name them."""
        self._merge_spreads()
        missing = {self._columns[role]: np.isnan(v) for role, v in self._values.items()} | others
        gone = np.any(list(missing.values()), axis=0)
        self.kept = np.flatnonzero(~gone)
        self._values = {role: values[self.kept] for role, values in self._values.items()}
        if not len(self.kept):
            empty = listing(f'"{name}"' for name, mask in missing.items() if mask.any())
            raise InputError(f"{self._sheet.source}: every row lacks a value in {empty}")
        return [
            f"Left out row {self._sheet.labels[row]}{f' ({labels[row]})' if labels[row] else ''}: "
            "no value for "
            + listing(f'"{name}"' for name, mask in missing.items() if mask[row])
            + "."
            for row in np.flatnonzero(gone).tolist()
        ]

    def leave_out_totals(self) -> list[str]:
        """A last row whose counts are the sums of the others. Sizes alone may be so by chance."""
        whole = {role: values for role, values in self._read.items() if role.startswith(_WHOLE)}
        last = self.kept[-1]
        if last < 3 or not whole or any(v[last] != np.nansum(v[:last]) for v in whole.values()):
            return []
        row = self._sheet.labels[last]
        if "events_t" not in whole:
            return [
                f"The size in row {row} is the sum of those above it. Delete it if it is totals."
            ]
        self.kept = self.kept[:-1]
        self._values = {role: values[:-1] for role, values in self._values.items()}
        return [f"Left out row {row}: its counts are the sums of those above it."]

    def _merge_spreads(self) -> None:
        """Where both vi and sei were found, they must tell one story."""
        if {"variance", "se"} <= self._values.keys():
            v, se = self._values["variance"], self._values.pop("se")
            rounding = 0.1 * np.maximum(v, se**2) + 0.05 * np.nanmedian([*se**2, 0])
            advice = f"Say which to use: {argument('variance')} or {argument('se')}."
            self._refuse(
                "se", np.abs(v - se**2) > rounding, f"does not match the variance. {advice}"
            )
            self._values["variance"] = np.where(np.isnan(v), se * np.abs(se), v)

    def _refuse(self, role: str | None, wrong: Array, reason: str) -> None:
        for at in np.flatnonzero(wrong)[:1]:
            row, column = self.kept[at], self._columns.get(role or "")
            cell = f"{self._sheet.texts(column)[row]} " if column else ""
            raise InputError(f"{self._sheet.where(row, column)}: {cell}{reason}")

    def _count(self, role: str, least: int) -> Array:
        values = self._values[role]
        self._refuse(role, values % 1 != 0, "is no count: it must be a whole number")
        self._refuse(role, values < least, f"is too small: it must be at least {least}")
        return values

    def from_effects(self) -> Data:
        role = "variance" if "variance" in self._values else "se"
        spread, words = self._values[role], {"variance": "variance", "se": "standard error"}
        self._refuse(role, spread <= 0, f"cannot be a {words[role]}, which must be above zero")
        with np.errstate(over="ignore"):
            data = self._checked(Data(self._values["effect"], spread ** (1 + (role == "se"))))
        if "size" not in self._values:
            return data
        size = self._count("size", 2)
        return replace(data, size=size, df=size - 1)

    def from_arms(self, request: Request, notes: list[str]) -> Data:
        measure = str(request.measure)
        read = self._counts if measure in COUNT_MEASURES else self._summaries
        arms = Arms(**read("t"), **read("c"))
        data = effect_sizes(arms, measure, **request.effect_options)
        exists = f"the {MEASURE_WORDS[measure]} does not exist for this trial. Leave the row out."
        self._refuse(None, np.isnan(data.y) | (data.v <= 0), exists)
        rule = request.options.get("zero_cells", "add")
        if arms.events_t is not None and arms.events_c is not None and rule == "add":
            cells = [
                arms.events_t,
                arms.events_c,
                arms.size_t - arms.events_t,
                arms.size_c - arms.events_c,
            ]
            if zeros := int((np.min(cells, axis=0) == 0).sum()):
                notes.append(
                    f"Added 0.5 to each cell of the {counted(zeros, 'trial')} with a zero cell."
                )
        return self._checked(data)

    def _counts(self, arm: str) -> dict[str, Array]:
        events, size, rest = (f"{name}_{arm}" for name in ("events", "size", "nonevents"))
        found = {events: self._count(events, 0)}
        if size in self._values:
            found[size] = self._count(size, 1)
            self._refuse(
                events,
                found[events] > found[size],
                f'events are more than the patients in "{self._columns[size]}"',
            )
        if rest in self._values:
            total = found[events] + self._count(rest, 0)
            self._refuse(rest, total == 0, "leaves the arm without patients")
            self._refuse(
                size,
                found.setdefault(size, total) != total,
                "is not the sum of events and non-events",
            )
        return found

    def _summaries(self, arm: str) -> dict[str, Array]:
        mean, sd, size = (f"{name}_{arm}" for name in ("mean", "sd", "size"))
        self._refuse(sd, self._values[sd] < 0, "cannot be a standard deviation")
        return {mean: self._values[mean], sd: self._values[sd], size: self._count(size, 1)}

    def _checked(self, data: Data) -> Data:
        extreme = (np.maximum(np.abs(data.y), data.v) > MAX_MAGNITUDE) | (
            data.v < 1 / MAX_MAGNITUDE
        )
        self._refuse(
            None, extreme, f"the numbers must lie within {MAX_MAGNITUDE:g} and its inverse"
        )
        return data
