"""Reads a meta-analysis from a file, a DataFrame or arrays, and refuses what cannot be right."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from simstudy.core.data import Array, Data, as_floats
from simstudy.core.errors import InputError, about
from simstudy.core.limits import MAX_K, MAX_MAGNITUDE, check_design_matrix, checked_intercept
from simstudy.datasets.read.columns import Request, assign_columns, with_limits_if_no_variance
from simstudy.datasets.read.doubts import doubts
from simstudy.datasets.read.groups import check_groups, read_groups
from simstudy.datasets.read.moderators import Moderator, read_moderator
from simstudy.datasets.read.pooled_rows import leave_out_pooled, summary_labels
from simstudy.datasets.read.scales import Scale, scale_of
from simstudy.datasets.read.trials import TrialRows, merge_spreads, trial_data
from simstudy.datasets.read.where import keep_rows
from simstudy.io.messages import argument
from simstudy.io.sheet import Sheet, clean_cell, plain_name, read_sheet

if TYPE_CHECKING:
    import pandas as pd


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
    studies: list[str]  # the names behind the codes of `data.group`

    @property
    def scale(self) -> Scale:
        return scale_of(self.data.measure, self.columns.get("effect", ""), self.request.ratio)

    def term(self, estimand: str) -> str:
        """A coefficient's own name, or else the estimand."""
        return dict(zip(self.data.coefficient_names, self.terms, strict=True)).get(
            estimand, estimand
        )


def read_dataset(source: pd.DataFrame | str | os.PathLike[str], request: Request) -> DataSet:
    sheet, orders = _read(source, request)
    request = with_limits_if_no_variance(sheet, request)
    columns, notes = assign_columns(sheet, request)
    names = list(dict.fromkeys(map(sheet.require, (*request.moderators, *request.factors))))
    summaries = summary_labels(sheet, columns.get("label"), names)
    optional = "size" in columns and "size" in request.extras and "size" not in request.named
    lenient = {row for row, summary in summaries.items() if not summary.ambiguous}
    rows = TrialRows(sheet, columns, lenient, ["size"] if optional else [])
    merge_spreads(rows)
    leave_out_pooled(rows, summaries, request)
    if optional:
        _drop_unusable_sizes(rows)
    factors = {*map(sheet.require, request.factors), *orders}
    moderators = [
        read_moderator(sheet, name, rows.kept, name in factors, orders.get(name, ()))
        for name in names
    ]
    rows.leave_out_incomplete({m.name: m.missing for m in moderators})
    data = trial_data(rows, request)
    group, studies = None, list[str]()
    if request.group:
        columns["group"] = sheet.require(request.group)
        group, studies = read_groups(rows, columns["group"])
    with about(sheet.source):
        terms, x, remarks = _design_matrix(moderators, rows.kept, request.intercept)
        if group is not None:
            remarks += check_groups(group, len(terms), f'"{columns["group"]}"')
    notes = [*sheet.notes, *notes, *rows.notes, *doubts(rows, request, names), *remarks]
    noun = "trial" if group is None else "effect"
    labels = [label or f"{noun} {i}" for i, label in enumerate(_with_years(rows), 1)]
    data = replace(data, x=x, intercept=request.intercept, group=group)
    return DataSet(sheet.source, data, labels, terms, columns, names, notes, request, studies)


def _with_years(rows: TrialRows) -> list[str | None]:
    """The labels, with the years if those tell some of them apart."""
    labels, sheet = rows.labels, rows.sheet
    column = next((c for c in sheet.columns if plain_name(c) == "year"), None)
    if column is None or column == rows.columns.get("label"):
        return labels
    years = np.array(sheet.texts(column), object)[rows.kept]
    dated = [
        f"{label} {year}" if label and year and year not in label else label
        for label, year in zip(labels, years, strict=True)
    ]
    return dated if len(set(dated)) > len(set(labels)) else labels


def _read(
    source: pd.DataFrame | str | os.PathLike[str], request: Request
) -> tuple[Sheet, dict[str, tuple[str, ...]]]:
    orders: dict[str, tuple[str, ...]] = {}
    if isinstance(source, str | os.PathLike):
        options = {"encoding": request.encoding, "sheet": request.sheet}
        sheet = read_sheet(Path(source).expanduser(), request.expected(), **options)
    else:
        sheet, orders = _as_sheet(source)
    if not sheet.rows:
        raise InputError(f"{sheet.source}: there are no rows")
    marks = " or ".join(argument("decimal", mark) for mark in ".,")
    sheet.decimal = request.decimal
    sheet.decimal_advice = f"Say which mark is the decimal one: {marks}"
    if request.where is not None:
        keep_rows(sheet, request.where)
    if len(sheet.rows) > MAX_K:
        raise InputError(f"{sheet.source}: {len(sheet.rows):,} rows, but the limit is {MAX_K:,}")
    return sheet, orders


def _design_matrix(
    moderators: list[Moderator], kept: Array, intercept: bool
) -> tuple[list[str], Array, list[str]]:
    """The coefficients' names, their columns, and notes."""
    terms, notes = [("intercept", np.ones(len(kept)))] * intercept, []
    # Without an intercept, the first factor has a coefficient for each category, as in R.
    whole = None if intercept else next((m for m in moderators if m.is_factor), None)
    for moderator in moderators:
        own, remarks = moderator.terms(kept, with_reference=moderator is not whole)
        terms += own.items()
        notes += remarks
    x = np.column_stack([np.empty((len(kept), 0)), *(column for _, column in terms)])
    if np.abs(x).max(initial=0) > MAX_MAGNITUDE:
        raise InputError(f"a moderator is larger than the limit of {MAX_MAGNITUDE:g}")
    if x.shape != (1, 1) or not intercept:  # a single trial has its own interval
        check_design_matrix(x, [f'"{name}"' for name, _ in terms[intercept:]], intercept)
    return [name for name, _ in terms], x, notes


def _as_sheet(frame: pd.DataFrame) -> tuple[Sheet, dict[str, tuple[str, ...]]]:
    """With the order of the categories of each categorical column."""
    names = [_name(column) for column in frame.columns]
    cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    rows = [[clean_cell(cell) for cell in row] for row in cells]
    orders = {
        name: tuple(map(_name, dtype.categories))
        for name, dtype in zip(names, frame.dtypes, strict=True)
        if dtype.name == "category"
    }
    return Sheet("the DataFrame", names, rows, list(frame.index)), orders


def _name(value: object) -> str:
    cell = clean_cell(value)
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def _drop_unusable_sizes(rows: TrialRows) -> None:
    """A column that nobody asked for must not cost a row, or stop the fit."""
    sizes, lost = rows.values["size"], np.isnan(rows.values["effect"])
    if not (((sizes >= 2) & (sizes % 1 == 0)) | lost).all():
        del rows.values["size"]
        name = rows.columns.pop("size")
        rows.notes.append(f'The column "{name}" lacks some sizes, and is not used.')


def data_from_arrays(
    y: ArrayLike,
    v: ArrayLike,
    moderators: ArrayLike | None,
    size: ArrayLike | None,
    intercept: bool,
) -> Data:
    """A variance that comes with a size is taken to have size - 1 degrees of freedom."""
    effects = _numbers("y", y)
    if effects.ndim != 1:
        raise InputError(f"y must hold one estimate for each trial, not the shape {effects.shape}")
    k = len(effects)
    if k > MAX_K:
        raise InputError(f"{k:,} trials are beyond the limit of {MAX_K:,}")
    variances = _per_trial("v", v, k)
    _require("v", variances, variances > 0, "a variance must be above zero")
    least = 1 / MAX_MAGNITUDE
    _require("v", variances, variances >= least, f"a variance must be at least {least:g}")
    x = np.ones((k, int(checked_intercept(intercept))))
    if moderators is not None:
        columns = _numbers("moderators", moderators)
        if columns.ndim not in (1, 2) or len(columns) != k:
            raise InputError(
                f"moderators has the shape {columns.shape}, but must have one row for each of "
                f"the {k} trials"
            )
        x = np.column_stack([x, columns])
    if x.shape != (1, 1) or not intercept:  # a single trial has its own interval
        check_design_matrix(x, intercept=intercept)
    if size is None:
        return Data(effects, variances, x, intercept=intercept)
    sizes = _per_trial("size", size, k)
    _require("size", sizes, sizes >= 2, "a study size must be at least 2")
    return Data(effects, variances, x, sizes, sizes - 1, intercept=intercept)


def with_groups(data: Data, labels: ArrayLike) -> tuple[Data, list[str]]:
    """With each row's study, and notes."""
    import pandas as pd

    if np.shape(labels) != (data.k,):
        raise InputError(f"group has the shape {np.shape(labels)}, but y has length {data.k}")
    group = pd.factorize(np.asarray(labels, dtype=object))[0]
    if (group < 0).any():
        raise InputError(f"group[{group.argmin()}] is missing. Give each row its study.")
    return replace(data, group=group), check_groups(group, data.p, "group")


def _numbers(name: str, given: ArrayLike) -> Array:
    array = as_floats(name, given)
    _require(name, array, ~np.isnan(array), "leave out the trials with missing values (NaN)")
    within = np.abs(array) <= MAX_MAGNITUDE
    _require(name, array, within, f"it must be a finite number below {MAX_MAGNITUDE:g}")
    return array


def _per_trial(name: str, given: ArrayLike, k: int) -> Array:
    array = _numbers(name, given)
    if array.ndim and array.shape != (k,):
        raise InputError(f"{name} has the shape {array.shape}, but y has length {k}")
    return np.broadcast_to(array, (k,))


def _require(name: str, array: Array, holds: Array, rule: str) -> None:
    if not holds.all():
        at = tuple(np.argwhere(~holds)[0])
        place = f"{name}[{', '.join(map(str, at))}]" if at else name
        raise InputError(f"{place} is {array[at]:g}: {rule}")
