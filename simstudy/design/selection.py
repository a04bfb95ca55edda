"""Checks how one point of a design selects its trials."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.core.catalogue import Part
from simstudy.core.errors import InputError, about, listing
from simstudy.core.formula import Formula
from simstudy.core.parameters import Draw, is_drawn
from simstudy.design.derived import check_names, dependencies_of, used_by
from simstudy.models.inputs import (
    Inputs,
    source_of,
)
from simstudy.models.selection import (
    MECHANISM,
    OF_A_TRIAL,
    OTHER_SELECTION,
    SELECTION,
    Chance,
    Mechanism,
)

# Trials of every kind, on which a selection is tried.
_PROBE_Z = np.sinh(np.linspace(-4, 4, 161))[:, None, None]
_PROBE_SE = np.geomspace(1e-6, 1e6, 25)[:, None]


def selection_values(
    values: dict[str, Any], model: Part, factors: Collection[str]
) -> dict[str, Any]:
    """Check the selection, and give the values that it needs if it can hide a trial."""
    others = [
        key for key in OTHER_SELECTION if key in values and key not in (*model.parameters, *factors)
    ]
    found = {key: values[key] for key in SELECTION} if _has_steps(values, model) else {}
    for key in others:
        if (mechanism := _mechanism(key, values, model)) is None:
            continue
        if found:
            raise InputError(f'"{key}" and another key each select trials. Keep one mechanism.')
        names = mechanism.given.formula.names if isinstance(mechanism.given, Chance) else ()
        used = used_by({source_of(n, model, values) for n in names}, dependencies_of(values, model))
        found = {name: values[name] for name in used if name in values} | {MECHANISM: mechanism}
    if found:
        _check_redrawing(values, model)
    return found


def _mechanism(key: str, values: dict[str, Any], model: Part) -> Mechanism | None:
    given = values[key]
    if is_drawn(given):
        raise InputError(f'"{key}" cannot be drawn for each replicate. Use a grid or a range.')
    if not isinstance(given, Chance):
        return None if given in ("none", 0) else Mechanism(given)
    formula = given.formula
    if formula.summarises:
        raise InputError('"selection" is the chance of one trial, so it cannot sum over the trials')
    for name in set(OF_A_TRIAL) & set(formula.names) & {*values, *model.options}:
        raise InputError(
            f'in "selection", "{name}" is that of the trial. Rename the other "{name}".'
        )
    others = tuple(name for name in formula.names if name not in OF_A_TRIAL)
    check_names(key, values | {key: replace(formula, names=others)}, model, OF_A_TRIAL)
    if any(is_drawn(values.get(source_of(name, model, values))) for name in others):
        return Mechanism(given, bool({"y", "p"} & set(formula.names)))
    with about('the formula of "selection"'):
        chances = given.of(_PROBE_Z * _PROBE_SE, _PROBE_SE, Inputs(model, values, 1).operand)
    return None if (chances == 1).all() else Mechanism(given, bool((chances != chances[0]).any()))


def _check_redrawing(values: dict[str, Any], model: Part) -> None:
    """A trial that is drawn anew leaves a sum over the trials as it was, or brings another."""

    def is_per_study(key: str) -> bool:
        if key in model.parameters:
            return key == "moderators" or model.parameters[key].per_study
        return bool(getattr(values.get(key), "per_study", False))

    dependencies = dependencies_of(values, model)
    for key in used_by(filter(is_per_study, dependencies), dependencies):
        if isinstance(values.get(key), Formula) and values[key].summarises:
            for used in used_by([key], dependencies):
                if isinstance(values.get(used), Draw) and is_per_study(used):
                    raise InputError(
                        f'the formula of "{key}" summarises "{used}" over the trials, but '
                        "selection draws single trials again, which would break that. Give it "
                        "fixed values."
                    )


def _has_steps(values: dict[str, Any], model: Part) -> bool:
    """Check the cuts and their chances, and say whether they can hide a trial."""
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
