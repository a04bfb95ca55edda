"""One point of a design: its values checked, worked out and in their standard spelling."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from simstudy.core.catalogue import Part
from simstudy.core.errors import InputError
from simstudy.core.formula import Formula, read_formula
from simstudy.core.limits import MAX_K, check_design_matrix, check_dimensions
from simstudy.core.parameters import Draw, FromI2, is_drawn, moderator_count, most_trials
from simstudy.design.derived import check_names, dependencies_of, used_by, work_out
from simstudy.design.forms import Range
from simstudy.design.selection import selection_values
from simstudy.models.inputs import (
    coefficient_count,
    has_intercept,
    parameters_of,
    varies_by_row,
)
from simstudy.models.random_effects import HETEROGENEITY, variances_of
from simstudy.models.selection import (
    MECHANISM,
    SELECTION,
)

_REQUIRED = inspect.Parameter.empty
_FROM_TAU = read_formula("tau ** 2")


def design_point(
    model: Part, cell: Mapping[str, Any], point: Mapping[str, Any], factors: Collection[str] = ()
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `values` and `labels` of a `Configuration`.

    Args:
        cell: The forms of one cell of the grids, with `k` among them.
        point: A value for each of its ranges: a float, or a list for `beta` or for a per-study
            parameter. Entries beyond the k trials are dropped.
        factors: The keys that are the scenario's own names.
    """
    values = {**cell, **point}
    for key, value in point.items():
        if isinstance(value, list):
            values[key] = tuple(value[: None if key == "beta" else most_trials(values["k"])])
    _add_tau2(values, model)
    _check_lengths(values, model)
    needed = work_out(values, model)
    if isinstance(values.get("moderators"), tuple):
        _check_moderators(values["moderators"], has_intercept(model, values))
    if not has_intercept(model, values):
        needed.add("intercept")
    if values.get("moderator_level") == "study" and moderator_count(values.get("moderators")):
        needed.add("moderator_level")
    selection = selection_values(values, model, factors)
    labels = {key: value for key, value in values.items() if key not in model.parameters}
    own = {key: value for key, value in values.items() if key in model.parameters}
    kept = {key: value for key, value in labels.items() if key in needed | selection.keys()}
    return standard_values(own, model) | kept | {
        k: v for k, v in selection.items() if k == MECHANISM
    }, labels


def worked_out_k(cell: Mapping[str, Any], model: Part) -> float:
    """`k` from its formula. It comes first, since it decides how many axes the ranges have."""
    dependencies = dependencies_of(cell, model)
    values = {key: cell[key] for key in used_by(["k"], dependencies) if key in cell}
    for key in values.keys() & dependencies.keys():
        check_names(key, cell, model)
    for key, value in values.items():
        if isinstance(value, Range | Draw | tuple):
            raise InputError(f'the formula of "k" can use single, fixed values only, not "{key}"')
    work_out(values, model)
    return float(values["k"])


def _add_tau2(values: dict[str, Any], model: Part) -> None:
    others = [key for key in HETEROGENEITY if key in values and key not in model.parameters]
    others = [key for key in others if key in parameters_of(model)]
    if len(given := ["tau2"] * ("tau2" in values) + others) > 1:
        raise InputError(f"{' and '.join(given)} each set the heterogeneity. Keep one.")
    if others == ["tau"]:
        values["tau2"] = _FROM_TAU
    elif others and (variances := variances_of(model, values)):
        values["tau2"] = FromI2(("i2", *variances[1]))


def _check_lengths(values: dict[str, Any], model: Part) -> None:
    k, moderators = most_trials(values["k"]), values.get("moderators", "none")
    fewest = int(values["k"].support[0]) if is_drawn(values["k"]) else k
    count = f"k is at most {k}" if is_drawn(values["k"]) else f"k = {k}"
    p, intercept = coefficient_count(model, values), has_intercept(model, values)
    rows = _fixed_rows(values, model)
    if varies_by_row(model, values) and isinstance(moderators, tuple | Formula):
        if isinstance(moderators, Formula) or len(moderators) != rows:
            each = f"a row for each of the {rows} effects" if rows else "a draw"
            raise InputError(
                f'"moderators" vary by row, so give {each}. For those of whole studies, say '
                'moderator_level = "study".'
            )
    elif isinstance(moderators, tuple) and len(moderators) != k:
        raise InputError(
            f'"moderators" has {len(moderators)} rows, but {count}. Give one row a trial.'
        )
    check_dimensions(MAX_K if varies_by_row(model, values) else fewest, p, intercept)
    if model.options.get("beta", False) in (_REQUIRED, None):
        values.setdefault("beta", (0.0,) * p)
    for key, value in {**model.options, **values}.items():
        parameter = model.parameters.get(key)
        if parameter and value is _REQUIRED:
            meaning = f", {parameter.meaning}," if parameter.meaning else ""
            raise InputError(f'"{key}"{meaning} is missing')
        length = len(value) if isinstance(value, tuple) else None
        if key == "beta" and isinstance(value, Formula):
            length = 1
        if key == "beta" and length not in (None, p):
            raise InputError(
                f'"beta" has length {length}, but there are {p} coefficients: '
                + (f"the intercept and {p - 1} for the moderators" if intercept else "no intercept")
            )
        per_study = parameter.per_study if parameter else key not in SELECTION
        if per_study and length not in (None, k, rows if key == "delta" else None):
            raise InputError(f'"{key}" has {length} values, but {count}. Give one value, or k.')


def _fixed_rows(values: dict[str, Any], model: Part) -> int | None:
    """The rows of a replicate, if a model counts them and they are not drawn."""
    counts = values.get(model.rows or "", model.options.get(model.rows or ""))
    if is_drawn(values["k"]) or not isinstance(counts, int | float | tuple):
        return None
    return int(sum(counts) if isinstance(counts, tuple) else counts * values["k"])


@functools.lru_cache(maxsize=64)
def _check_moderators(rows: tuple[tuple[float, ...], ...], intercept: bool) -> None:
    x = np.column_stack([np.ones((len(rows), int(intercept))), rows])
    check_design_matrix(x, intercept=intercept)


def standard_values(values: dict[str, Any], model: Part) -> dict[str, Any]:
    """One spelling for each configuration, so that equal ones have equal random numbers."""
    standard = {}
    for key, value in values.items():
        if model.parameters[key].per_study and isinstance(value, tuple) and len(set(value)) == 1:
            value = value[0]
        default = "none" if key == "moderators" else model.options.get(key)
        if not isinstance(default, int | float | str | tuple) or value != default:
            standard[key] = value
    return standard
