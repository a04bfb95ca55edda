"""Finds the configurations in which the hypotheses of users' tests are true."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from simstudy.core.catalogue import Method, Part
from simstudy.core.data import coefficient_names
from simstudy.core.errors import InputError, about, listing, suggest
from simstudy.core.formula import Formula
from simstudy.core.parameters import Configuration, is_drawn
from simstudy.design.scenario import Scenario, full_values
from simstudy.models.inputs import has_intercept

TRUE, FALSE, UNKNOWN = "0", "1", "-"  # as for a true value that is zero, is not, or is not there


def null_marks(
    methods: Sequence[Method], scenarios: Sequence[Scenario], notes: list[str]
) -> dict[str, str]:
    """For each estimand that a `null=` names, a mark for each configuration."""
    parts = {part.identifier: part for method in methods for part in method.parts if part.null}
    if not parts:
        return {}
    values = [_values(c, s.model) for s in scenarios for c in s.configurations]
    known = dict.fromkeys(name for own in values for name in own)
    found: dict[str, str] = {}
    for part in parts.values():
        for estimand, formula in part.null.items():
            subject = f'{part.location}: {part.identifier}: the null of "{estimand}"'
            with about(subject):
                marks = "".join(_mark(formula, own) for own in values)
            if found.setdefault(estimand, marks) != marks:
                raise InputError(
                    f"{subject} is not that of another test of that name. "
                    "Give each hypothesis an estimand of its own."
                )
            if absent := [name for name in formula.names if name not in known]:
                notes.append(
                    f"{subject} uses {listing(absent)}, which no scenario has. "
                    f"{suggest(absent[0], known)}"
                )
            elif UNKNOWN in marks:
                notes.append(
                    f"{subject} cannot be told in {marks.count(UNKNOWN):,} of {len(marks):,} "
                    "configurations, which lack or draw what it uses."
                )
    return found


def is_true(null: Formula, configuration: Configuration, model: Part) -> bool:
    return _mark(null, _values(configuration, model)) == TRUE


def _values(configuration: Configuration, model: Part) -> dict[str, Any]:
    values = full_values(configuration, model)
    if isinstance(beta := values.get("beta"), tuple):
        names = coefficient_names(len(beta), has_intercept(model, values))
        values = dict(zip(names, beta, strict=True)) | values
    return {name: math.nan if is_drawn(value) else value for name, value in values.items()}


def _mark(formula: Formula, values: dict[str, Any]) -> str:
    """A condition on a list, or on each trial, is true if it is for every entry."""
    if not values.keys() >= {name for name in formula.names if formula.words}:
        return UNKNOWN  # text cannot be compared with what is not there
    try:
        holds = formula.evaluate(lambda name: values.get(name, math.nan), int(values["k"]))
    except ValueError:
        raise InputError("it combines lists of different lengths") from None
    return FALSE if (holds == 0).any() else UNKNOWN if np.isnan(holds).any() else TRUE
