"""One point of a design: its values checked, worked out and in their standard spelling."""

from __future__ import annotations

import functools
import graphlib
import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from simstudy.core.catalogue import Part
from simstudy.core.data import Array, coefficient_names
from simstudy.core.errors import InputError, listing, suggest
from simstudy.core.formula import Formula, read_formula
from simstudy.core.limits import MAX_K, check_design_matrix, check_dimensions
from simstudy.core.parameters import Draw, FromI2, is_drawn, moderator_count, most_trials
from simstudy.design.forms import Range
from simstudy.models.inputs import (
    Inputs,
    coefficient_count,
    has_intercept,
    parameters_of,
    source_of,
    varies_by_row,
)
from simstudy.models.random_effects import HETEROGENEITY, variances_of
from simstudy.models.selection import SELECTION

_REQUIRED = inspect.Parameter.empty
_FROM_TAU = read_formula("tau ** 2")


def design_point(
    model: Part, cell: Mapping[str, Any], point: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `values` and `labels` of a `Configuration`.

    Args:
        cell: The forms of one cell of the grids, with `k` among them.
        point: A value for each of its ranges: a float, or a list for `beta` or for a per-study
            parameter. Entries beyond the k trials are dropped.
    """
    values = {**cell, **point}
    for key, value in point.items():
        if isinstance(value, list):
            values[key] = tuple(value[: None if key == "beta" else most_trials(values["k"])])
    _add_tau2(values, model)
    _check_lengths(values, model)
    needed = _work_out(values, model)
    if isinstance(values.get("moderators"), tuple):
        _check_moderators(values["moderators"], has_intercept(model, values))
    if not has_intercept(model, values):
        needed.add("intercept")
    if values.get("moderator_level") == "study" and moderator_count(values.get("moderators")):
        needed.add("moderator_level")
    if _selects(values, model):
        needed |= SELECTION.keys()
    labels = {key: value for key, value in values.items() if key not in model.parameters}
    own = {key: value for key, value in values.items() if key in model.parameters}
    return standard_values(own, model) | {k: v for k, v in labels.items() if k in needed}, labels


def worked_out_k(cell: Mapping[str, Any], model: Part) -> float:
    """`k` from its formula. It comes first, since it decides how many axes the ranges have."""
    dependencies = _dependencies(cell, model)
    values = {key: cell[key] for key in _used_by(["k"], dependencies) if key in cell}
    for key in values.keys() & dependencies.keys():
        _check_names(key, cell, model)
    for key, value in values.items():
        if isinstance(value, Range | Draw | tuple):
            raise InputError(f'the formula of "k" can use single, fixed values only, not "{key}"')
    _work_out(values, model)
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


def _dependencies(values: Mapping[str, Any], model: Part) -> dict[str, set[str]]:
    return {
        key: {source_of(name, model, values) for name in value.names}
        for key, value in values.items()
        if isinstance(value, Formula | FromI2)
    }


def _used_by(keys: Iterable[str], dependencies: Mapping[str, set[str]]) -> set[str]:
    """The keys, and all that they depend on."""
    found = set(keys)
    while more := {used for key in found for used in dependencies.get(key, ())} - found:
        found |= more
    return found


def _work_out(values: dict[str, Any], model: Part) -> set[str]:
    """Put its value in place of each formula that uses nothing drawn. Gives the keys that the
    model's other formulas need in each replicate."""
    if not (dependencies := _dependencies(values, model)):
        return set()
    for key in dependencies:
        if isinstance(values[key], Formula):
            _check_names(key, values, model)
    try:
        order = list(graphlib.TopologicalSorter(dependencies).static_order())
    except graphlib.CycleError as error:
        cycle = " needs ".join(f'"{key}"' for key in reversed(error.args[1]))
        raise InputError(f"the formulas form a cycle: {cycle}. Give one a value.") from None
    drawn = {key for key, value in values.items() if isinstance(value, Draw)}
    for key in filter(dependencies.__contains__, order):
        if isinstance(values[key], FromI2) and values["i2"] == 0:
            values[key] = 0.0  # whatever variances are drawn
        elif dependencies[key] & drawn or ("k" in drawn and _follows_k(key, values, dependencies)):
            drawn.add(key)
            continue
        else:
            values[key] = _plain(key, Inputs(model, values, 1)[key])
        del dependencies[key]
    return _used_by(dependencies.keys() & model.parameters.keys(), dependencies)


def _follows_k(key: str, values: Mapping[str, Any], dependencies: Mapping[str, set[str]]) -> bool:
    """Whether a value depends on the number of trials, although it does not name it."""
    if isinstance(values[key], FromI2) or values[key].summarises:
        return True
    used = dependencies[key] - {"beta"}
    return "moderators" in used or any(isinstance(values.get(name), tuple) for name in used)


def _check_names(key: str, values: Mapping[str, Any], model: Part) -> None:
    given = {name for name, value in {**model.options, **values}.items() if value is not None}
    known = given - {"beta", "moderators", *SELECTION} | {"trial"}
    p = coefficient_count(model, values)
    if "beta" in given:
        known |= {*coefficient_names(p, has_intercept(model, values)), *["beta"] * (p == 1)}
    if moderator_count(values.get("moderators")) == 1 and not varies_by_row(model, values):
        known.add("moderators")
    for name in values[key].names:
        if (
            isinstance(used := values.get(name), tuple)
            and model.rows
            and name == "delta"
            and len(used) != most_trials(values["k"])
        ):
            raise InputError(f'the formula of "{key}" cannot use a "delta" for each row')
        if name not in known:
            unset = name in parameters_of(model) and name not in given
            hint = suggest(name, sorted(known), list_all=True)
            fault = f'"{name}" is not given' if unset else f'unknown name "{name}". {hint}'
            raise InputError(f'the formula of "{key}": {fault}')


def _plain(key: str, found: Array) -> Any:
    """One replicate's values to 14 digits. So tau = 0.1 is tau2 = 0.01, with the same random
    numbers, and a last bit that differs between processors seldom makes another configuration."""
    numbers = tuple(float(f"{x:.14g}") + 0.0 if x % 1 else x + 0.0 for x in found.ravel().tolist())
    if key == "moderators":
        return tuple((number,) for number in numbers)
    return numbers if key == "beta" or len(set(numbers)) > 1 else numbers[0]


def _selects(values: dict[str, Any], model: Part) -> bool:
    """Check the selection, and say whether it can hide a trial."""
    given = [key for key in SELECTION if key in values and key not in model.parameters]
    if not given:
        return False
    if len(given) < 2:
        raise InputError(f"give both of {listing(SELECTION)}: a chance for each cut")
    for key in SELECTION:
        if is_drawn(values[key]):
            raise InputError(f'"{key}" cannot be drawn for each replicate. Use a grid or a range.')
        values[key] = values[key] if isinstance(values[key], tuple) else (values[key],)
    cuts, chances = (values[key] for key in SELECTION)
    if len(cuts) != len(chances):
        raise InputError(
            f'"selection_cuts" has length {len(cuts)} and "selection_chances" {len(chances)}. '
            "Give one chance for each cut: a trial below the first cut is always seen."
        )
    if list(cuts) != sorted(set(cuts)):
        raise InputError('"selection_cuts" must ascend, as in [0.025, 0.5]')
    return bool(min(chances) < 1)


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
