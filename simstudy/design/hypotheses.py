"""Finds the configurations in which the hypotheses of users' tests are true."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.core.catalogue import Method, Part
from simstudy.core.data import coefficient_names
from simstudy.core.errors import InputError, about, listing, suggest
from simstudy.core.estimands import (
    FALSE,
    INSIDE,
    SLOPES,
    TRUE,
    UNKNOWN,
    coefficient_index,
    mark_of,
)
from simstudy.core.formula import Formula
from simstudy.core.parameters import Configuration, is_drawn
from simstudy.design.scenario import Scenario, full_values
from simstudy.models.inputs import has_intercept
from simstudy.models.selection import MECHANISM, OTHER_SELECTION, SELECTION, selection_mark_of

_SPREADS = ("tau2", "tau", "i2", "zeta2")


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
            if found.setdefault(estimand, marks).replace(INSIDE, TRUE) != marks.replace(
                INSIDE, TRUE
            ):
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
    return _mark(null, _values(configuration, model)) in (TRUE, INSIDE)


def _values(configuration: Configuration, model: Part) -> dict[str, Any]:
    values = full_values(configuration, model)
    values |= {key: value for key, value in configuration.values.items() if key == MECHANISM}
    if isinstance(beta := values.get("beta"), tuple):
        names = coefficient_names(len(beta), has_intercept(model, values))
        values = dict(zip(names, beta, strict=True)) | values
    return {name: math.nan if is_drawn(value) else value for name, value in values.items()}


def _mark(formula: Formula, values: dict[str, Any]) -> str:
    """A condition on a list, or on each trial, is true if it is for every entry."""
    if not values.keys() >= {name for name in formula.names if formula.words}:
        return UNKNOWN  # text cannot be compared with what is not there
    if (is_k_drawn := math.isnan(values["k"])) and formula.summarises:
        return UNKNOWN
    try:
        k = 1 if is_k_drawn else int(values["k"])
        holds = formula.evaluate(lambda name: values.get(name, math.nan), k)
    except ValueError:
        raise InputError("it combines lists of different lengths") from None
    if (holds == 0).any() or np.isnan(holds).any():
        return FALSE if (holds == 0).any() else UNKNOWN
    strict = _strict(formula)
    return INSIDE if strict and _mark(strict, values) == TRUE else TRUE


@functools.cache
def _strict(formula: Formula) -> Formula | None:
    """A hypothesis such as "tau2 <= 0.1" without its boundary."""
    text = formula.text.replace("<=", "<").replace(">=", ">")
    return None if text == formula.text or "==" in text else replace(formula, text=text)


def matching_nulls(
    scenarios: Sequence[Scenario], alternative: str, stated: Mapping[str, Formula]
) -> list[dict[str, int]]:
    """For each configuration and hypothesis, the place of the first configuration in which that
    is just true, and whose other parameters are the same."""
    described, nulls = list[dict[str, Any]](), dict[Any, int]()
    for scenario in scenarios:
        for configuration in scenario.configurations:
            own, values = {}, _values(configuration, scenario.model)
            given = (values | dict(configuration.values)).items()  # with the draws
            others = sorted((k, str(v)) for k, v in given if k not in (*scenario.derived, "beta"))
            for estimand, (names, mark) in _tested(values, alternative, stated).items():
                own[estimand] = (
                    estimand,
                    configuration.model,
                    *(o for o in others if o[0] not in names),
                )
                if mark == TRUE:
                    nulls.setdefault(own[estimand], len(described))
            described.append(own)
    return [{e: nulls[key] for e, key in own.items() if key in nulls} for own in described]


def _tested(
    values: dict[str, Any], alternative: str, stated: Mapping[str, Formula]
) -> dict[str, tuple[Collection[str], str]]:
    """For each hypothesis, the parameters that it is about, and its mark."""
    found: dict[str, tuple[Collection[str], str]] = {}
    if slopes := [name for name in values if coefficient_index(name) is not None]:
        found = {name: ([name], mark_of(values[name], name, alternative)) for name in slopes}
        found["beta"] = slopes, mark_of([values[name] for name in slopes], "beta", alternative)
        found["beta_f"] = found[slopes[0]]
    if slopes := [name for name in slopes if name != "beta0"]:
        found["moderators"] = slopes, mark_of([values[n] for n in slopes], SLOPES, alternative)
    if spread := [name for name in _SPREADS if name in values]:
        mark = mark_of(values[spread[0]], "homogeneity", alternative)
        found |= dict.fromkeys(("homogeneity", "tau2", "zeta2"), (_SPREADS, mark))
        if "omega2" in values:
            both = mark_of([values[spread[0]], values["omega2"]], "homogeneity", alternative)
            found["homogeneity"] = (*_SPREADS, "omega2"), both
    found["symmetry"] = (*SELECTION, *OTHER_SELECTION, MECHANISM), selection_mark_of(values)
    return found | {name: (null.names, _mark(null, values)) for name, null in stated.items()}
