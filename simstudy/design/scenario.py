"""Expands a scenario into its configurations."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simstudy.core import limits, streams
from simstudy.core.catalogue import Part
from simstudy.core.errors import InputError, about, suggest
from simstudy.core.formula import Formula
from simstudy.core.parameters import STANDARD, Configuration, Parameter, is_drawn, most_trials
from simstudy.design.forms import Grid, Range, check_words, listed_rows, parse_factors, parse_form
from simstudy.design.hypercube import Hypercubes
from simstudy.design.points import design_point, worked_out_k
from simstudy.io.sheet import Sheet
from simstudy.models.inputs import FACTOR, Inputs, coefficient_count, parameters_of, source_of
from simstudy.models.random_effects import variances_of
from simstudy.models.selection import OTHER_SELECTION, SELECTION

_KEYS = ("name", "model", "points", "table")
_STUDY_KEYS = (
    "seed",
    "replicates",
    "levels",
    "draws",
    "methods",
    "plugins",
    "published",
    "alternative",
)
_ONCE_FREE = {"shape", "split", "baseline_sd"}  # names that released study files may use
_AMBIGUOUS = {
    "delta": "per_study=True, above=0",
    "sigma2": "per_study=True, above=0",
    "size": "per_study=True, integer=True, at_least=2",
}


@dataclass(frozen=True)
class Scenario:
    name: str
    model: Part
    given: dict[str, Any]  # as in the file
    configurations: list[Configuration]
    parameters: dict[str, Parameter]  # all that it may set, and its factors
    cells: list[dict[str, Any]]  # if it has ranges, the forms of each cell of its grids
    derived: list[str]  # the parameters and factors whose values follow from the others


def expand_scenario(
    given: dict[str, Any],
    models: Mapping[str, Part],
    seed: int,
    cubes: Hypercubes,
    read_table: Callable[[str, list[str]], Sheet],
) -> Scenario:
    model = _model(given, models)
    name = given.get("name", model.name)
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"the name must be one line of text, not {name!r}")
    parameters, factors = parameters_of(model), given.get("factors")
    if isinstance(factors, dict) and "factors" not in parameters:
        for key in OTHER_SELECTION.keys() & factors.keys() - given.keys() - model.parameters.keys():
            parameters.pop(key, None)
    forms = _forms(given, parameters)
    rows: list[tuple[str, dict[str, Any]]] = [("", {})]
    if "table" in given:
        sheet = read_table(given["table"], list(parameters))
        rows = [(sheet.where(i), row) for i, row in enumerate(listed_rows(sheet, parameters))]
        for key in forms.keys() & {key for _, row in rows for key in row}:
            raise InputError(f'"{key}" is given both here and in {sheet.source}. Keep one.')
    parameters |= {key: FACTOR for key in forms if key not in parameters}
    points, factors = _points(given, forms), factors_among(parameters)
    count = _count(forms, rows, points)
    cells = []
    configurations: list[Configuration] = []
    repeats: Counter[int] = Counter()
    for place, row in rows:
        with about(place):
            for cell in _cells(forms | row, model, count):
                spread = _spread(cell, model, parameters, points, cubes)
                cells += [cell] * bool(spread)
                for at in range(points):
                    point = {key: column[at] for key, column in spread.items()}
                    values, labels = design_point(model, cell, point, factors)
                    stream = stream_of(seed, model, values)
                    repeats[stream] += 1
                    if repeats[stream] > 1:  # equal points are independent experiments
                        stream = streams.key(stream, repeats[stream])
                    configurations.append(
                        Configuration(name, len(configurations), model.name, values, stream, labels)
                    )
    derived = [key for key, form in forms.items() if isinstance(form, Formula)]
    if "tau2" in parameters:
        chosen = {*forms, *(key for _, row in rows for key in row)}
        derived += [key for key in ("tau2", "tau", "i2") if key not in chosen]
    return Scenario(name, model, given, configurations, parameters, cells, derived)


def yielding_to_factors(
    models: dict[str, Part], scenarios: list[dict[str, Any]]
) -> dict[str, Part]:
    """The models without those of their newer parameters whose names the study gives to factors."""
    for given in scenarios:
        model, factors = models.get(str(given.get("model"))), given.get("factors")
        if model and model.builtin and isinstance(factors, dict):
            taken = _ONCE_FREE & factors.keys() - given.keys()
            options = {k: v for k, v in model.options.items() if k not in taken}
            parameters = {k: v for k, v in model.parameters.items() if k not in taken}
            if len(options) < len(model.options):
                models = models | {
                    model.name: replace(model, options=options, parameters=parameters)
                }
    return models


def factors_among(parameters: Mapping[str, Parameter]) -> frozenset[str]:
    return frozenset(name for name, parameter in parameters.items() if parameter is FACTOR)


def least_configurations(given: Mapping[str, Any]) -> int:
    """From a scenario's grids and points, before it is checked. A table may multiply them."""
    factors = given.get("factors")
    forms = [*given.values(), *(factors.values() if isinstance(factors, dict) else ())]
    grids = (form.get("grid") for form in forms if isinstance(form, dict))
    points = given.get("points")
    count = points if isinstance(points, int) and 0 < points <= limits.MAX_POINTS else 1
    return count * math.prod(len(grid) for grid in grids if isinstance(grid, list))


def stream_of(seed: int, model: Part, values: Mapping[str, Any]) -> int:
    """The identity of the random numbers of a configuration with these standard values."""
    plain = {k: v if isinstance(v, float | tuple | bool) else str(v) for k, v in values.items()}
    return streams.key(seed, model.name, plain)


def _model(given: dict[str, Any], models: Mapping[str, Part]) -> Part:
    if "model" not in given:
        raise InputError(f'the key "model" is missing. {suggest("", models)}')
    name = str(given["model"])
    if name not in models:
        raise InputError(f'unknown model "{name}". {suggest(name, models)}')
    return models[name]


def _forms(given: dict[str, Any], parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    forms: dict[str, Any] = {}
    for key, value in given.items():
        if key in parameters:
            forms[key] = parse_form(key, parameters[key], value)
        elif key == "factors":
            forms |= parse_factors(value, parameters)
        elif key == "intercept":
            raise InputError(
                '"intercept" is for the built-in models that have moderators. A plugin\'s model '
                "may return a design matrix of its own, as Data(y, v, x, intercept=False)."
            )
        elif key in SELECTION or key in OTHER_SELECTION:
            raise InputError(
                f'"{key}" needs a model that says that its trials are independent. A plugin\'s '
                "model does so with independent=True."
            )
        elif key in _STUDY_KEYS:
            raise InputError(f'"{key}" belongs to the study. Move it above the first [[scenario]].')
        elif key not in _KEYS:
            hint = suggest(key, [*parameters, *_KEYS, "factors"])
            for name, parameter in parameters.items():
                if parameter.meaning and hint == f'Did you mean "{name}"?':
                    hint = f'Did you mean "{name}", {parameter.meaning}?'
            raise InputError(f'unknown parameter "{key}". {hint}')
    check_words(forms)
    return forms


def _points(given: dict[str, Any], forms: dict[str, Any]) -> int:
    ranges = [key for key, form in forms.items() if isinstance(form, Range)]
    if ranges and "points" not in given:
        raise InputError(f'"{ranges[0]}" is a range, so say how many points it gets: points = 50')
    if "points" in given and not ranges and given["points"] != 1:
        raise InputError('"points" counts the points of a hypercube, but no parameter is a range')
    return limits.checked_count("points", given.get("points", 1), 1, limits.MAX_POINTS)


def _count(forms: dict[str, Any], rows: list[Any], points: int) -> int:
    cells = math.prod(len(form.values) for form in forms.values() if isinstance(form, Grid))
    count = cells * len(rows) * points
    if count > limits.MAX_CONFIGURATIONS:
        raise InputError(
            f"{count:,} configurations are beyond the limit of {limits.MAX_CONFIGURATIONS:,}"
        )
    k = forms.get("k", 0.0)
    for form in k.values if isinstance(k, Grid) else [k]:
        if not isinstance(form, Formula):
            _check_trials(count, _most(form))
    return count


def _most(k: Any) -> int:
    return most_trials(k.high if isinstance(k, Range) else k)


def _check_trials(count: int, k: float) -> None:
    if count * k > limits.MAX_DESIGN_VALUES:
        raise InputError(
            f"{count:,} configurations of {k:,.0f} trials are beyond the limit of "
            f"{limits.MAX_DESIGN_VALUES:,} trials in all"
        )


def _cells(forms: dict[str, Any], model: Part, count: int) -> Iterator[dict[str, Any]]:
    """Grids are crossed, the last changing fastest."""
    grids = {key: form.values for key, form in forms.items() if isinstance(form, Grid)}
    for values in itertools.product(*grids.values()):
        cell = forms | dict(zip(grids, values, strict=True))
        if "k" not in cell:
            cell["k"] = _implied_k(cell, model)
        elif isinstance(cell["k"], Formula):
            cell["k"] = k = worked_out_k(cell, model)
            _check_trials(count, k)
        yield cell


def _implied_k(values: dict[str, Any], model: Part) -> float:
    per_study = {key for key, parameter in model.parameters.items() if parameter.per_study}
    for key, value in values.items():
        if isinstance(value, tuple) and (key == "moderators" or key in per_study):
            return float(limits.checked_count("k", len(value), 2, limits.MAX_K))
    raise InputError('"k", the number of trials, is missing')


def list_widths(
    cell: Mapping[str, Any], model: Part, parameters: Mapping[str, Parameter]
) -> dict[str, int]:
    """The number of axes of each range that takes a list."""
    k = _most(cell["k"])
    ranges = [key for key, form in cell.items() if isinstance(form, Range)]
    widths = {key: k for key in ranges if parameters[key].per_study}
    return widths | {"beta": coefficient_count(model, cell)}


def _spread(
    cell: dict[str, Any],
    model: Part,
    parameters: Mapping[str, Parameter],
    points: int,
    cubes: Hypercubes,
) -> dict[str, list[Any]]:
    """The values of the cell's ranges at each point. Each cell gets the same hypercubes."""
    ranges = {key: form for key, form in sorted(cell.items()) if isinstance(form, Range)}
    widths, columns = list_widths(cell, model, parameters), {}
    for name in {form.cube for form in ranges.values()}:
        members = [key for key, form in ranges.items() if form.cube == name]
        edges = np.cumsum([0, *(widths.get(key, 1) for key in members)])
        cube = cubes.get(name, points, int(edges[-1]))
        for key, start, stop in zip(members, edges, edges[1:], strict=False):
            unit = cube[:, start:stop] if key in widths else cube[:, start]
            columns[key] = ranges[key].at(unit).tolist()
    return columns


def full_values(configuration: Configuration, model: Part) -> dict[str, Any]:
    """The configuration's values with the model's defaults, in the model's order; its labels;
    and `tau` and `i2`, where they are the same in every replicate."""
    defaults = {"moderators": "none", **model.options}
    values = {key: configuration.values.get(key, defaults.get(key)) for key in model.parameters}
    values = {key: value for key, value in values.items() if value is not None}
    return values | _implied(configuration.values | values, model) | configuration.labels


def _implied(values: dict[str, Any], model: Part) -> dict[str, float]:
    offered = parameters_of(model).keys() - model.parameters.keys()
    if "tau" not in offered or not isinstance(tau2 := values.get("tau2"), int | float) or tau2 < 0:
        return {}
    implied = {"tau": math.sqrt(tau2)}
    if "i2" in offered and (variances := variances_of(model, values)):
        used = [values.get(source_of(name, model, values)) for name in variances[1]]
        used += [values["k"] for value in used if isinstance(value, tuple | str)]
        if not any(map(is_drawn, used)):
            implied["i2"] = tau2 / (tau2 + Inputs(model, values, 1).typical_variance()[0])
    return {key: float(f"{value:.14g}") for key, value in implied.items()}


def assumed_meanings(model: Part | None) -> dict[str, str]:
    """A remark for each parameter that has its meaning from its name alone."""
    return {
        name: (
            f'{model.location}: {model.identifier} does not describe "{name}", so it is taken as '
            f"{STANDARD[name].meaning}, with a value for each trial. For a plain number, give the "
            f'decorator parameters={{"{name}": simstudy.Parameter()}}. To confirm the meaning, '
            f"write Parameter({keywords})."
        )
        for name, keywords in _AMBIGUOUS.items()
        if model and not model.builtin and model.parameters.get(name) is STANDARD[name]
    }


@contextmanager
def explaining_meanings(model: Part | None) -> Iterator[None]:
    """Add the remark to an error about such a parameter."""
    try:
        yield
    except InputError as error:
        remarks = [
            text for name, text in assumed_meanings(model).items() if f'"{name}"' in str(error)
        ]
        if not remarks:
            raise
        raise InputError("\n".join([str(error), *remarks])) from None
