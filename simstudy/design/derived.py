"""Works out the formulas of one point of a design, in the order in which they need each other."""

from __future__ import annotations

import graphlib
from collections.abc import Iterable, Mapping
from typing import Any

from simstudy.core.catalogue import Part
from simstudy.core.data import Array, coefficient_names
from simstudy.core.errors import InputError, suggest
from simstudy.core.formula import Formula
from simstudy.core.parameters import Draw, FromI2, moderator_count, most_trials
from simstudy.models.inputs import (
    Inputs,
    coefficient_count,
    has_intercept,
    parameters_of,
    source_of,
    varies_by_row,
)
from simstudy.models.selection import (
    SELECTION,
)


def dependencies_of(values: Mapping[str, Any], model: Part) -> dict[str, set[str]]:
    return {
        key: {source_of(name, model, values) for name in value.names}
        for key, value in values.items()
        if isinstance(value, Formula | FromI2)
    }


def used_by(keys: Iterable[str], dependencies: Mapping[str, set[str]]) -> set[str]:
    """The keys, and all that they depend on."""
    found = set(keys)
    while more := {used for key in found for used in dependencies.get(key, ())} - found:
        found |= more
    return found


def work_out(values: dict[str, Any], model: Part) -> set[str]:
    """Put its value in place of each formula that uses nothing drawn. Gives the keys that the
    model's other formulas need in each replicate."""
    if not (dependencies := dependencies_of(values, model)):
        return set()
    for key in dependencies:
        if isinstance(values[key], Formula):
            check_names(key, values, model)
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
    return used_by(dependencies.keys() & model.parameters.keys(), dependencies)


def _follows_k(key: str, values: Mapping[str, Any], dependencies: Mapping[str, set[str]]) -> bool:
    """Whether a value depends on the number of trials, although it does not name it."""
    if isinstance(values[key], FromI2) or values[key].summarises:
        return True
    used = dependencies[key] - {"beta"}
    return "moderators" in used or any(isinstance(values.get(name), tuple) for name in used)


def check_names(key: str, values: Mapping[str, Any], model: Part, more: Iterable[str] = ()) -> None:
    given = {name for name, value in {**model.options, **values}.items() if value is not None}
    known = given - {"beta", "moderators", *SELECTION} | {"trial", *more}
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
        return tuple(zip(*[iter(numbers)] * found.shape[-1], strict=True))  # row by row
    return numbers if key == "beta" or len(set(numbers)) > 1 else numbers[0]
