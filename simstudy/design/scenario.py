"""Expands a scenario into its configurations."""

from __future__ import annotations

import functools
import inspect
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.core import limits, streams
from simstudy.core.catalogue import Part
from simstudy.core.configuration import Configuration, coefficient_count
from simstudy.core.design_matrix import check_design_matrix, check_dimensions
from simstudy.core.errors import InputError, about, suggest
from simstudy.design.forms import Grid, Range, parse_form
from simstudy.design.hypercube import Hypercubes
from simstudy.design.table_rows import listed_rows
from simstudy.io.sheet import Sheet

_KEYS = ("name", "model", "points", "table")
_REQUIRED = inspect.Parameter.empty


@dataclass(frozen=True)
class Scenario:
    name: str
    model: Part
    given: dict[str, Any]  # as in the file
    configurations: list[Configuration]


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
    forms = {key: _form(key, value, model) for key, value in given.items() if key not in _KEYS}
    rows: list[tuple[str, dict[str, Any]]] = [("", {})]
    if "table" in given:
        sheet = read_table(given["table"], list(model.parameters))
        rows = [(sheet.where(i), row) for i, row in enumerate(listed_rows(sheet, model.parameters))]
        for key in forms.keys() & {key for _, row in rows for key in row}:
            raise InputError(f'"{key}" is given both here and in {sheet.source}. Keep one.')
    points = _points(given, forms)
    _check_size(forms, rows, points)
    configurations: list[Configuration] = []
    repeats: Counter[int] = Counter()
    for place, row in rows:
        with about(place):
            for values in _design(forms | row, model, points, cubes):
                stream = streams.key(seed, model.name, {k: _plain(v) for k, v in values.items()})
                repeats[stream] += 1
                if repeats[stream] > 1:  # equal points are independent experiments
                    stream = streams.key(stream, repeats[stream])
                index = len(configurations)
                configurations.append(Configuration(name, index, model.name, values, stream))
    return Scenario(name, model, given, configurations)


def _plain(value: Any) -> Any:
    return value if isinstance(value, float | tuple | bool) else str(value)


def _model(given: dict[str, Any], models: Mapping[str, Part]) -> Part:
    if "model" not in given:
        raise InputError(f'the key "model" is missing. {suggest("", models)}')
    name = str(given["model"])
    if name not in models:
        raise InputError(f'unknown model "{name}". {suggest(name, models)}')
    return models[name]


def _form(key: str, value: Any, model: Part) -> Any:
    if key in ("seed", "replicates", "levels", "draws", "methods", "plugins", "published"):
        if key not in model.parameters:
            raise InputError(f'"{key}" belongs to the study. Move it above the first [[scenario]].')
    elif key not in model.parameters:
        hint = suggest(key, [*model.parameters, *_KEYS])
        for name, parameter in model.parameters.items():
            if parameter.meaning and hint == f'Did you mean "{name}"?':
                hint = f'Did you mean "{name}", {parameter.meaning}?'
        raise InputError(f'unknown parameter "{key}". {hint}')
    return parse_form(key, model.parameters[key], value)


def _points(given: dict[str, Any], forms: dict[str, Any]) -> int:
    ranges = [key for key, form in forms.items() if isinstance(form, Range)]
    if ranges and "points" not in given:
        raise InputError(f'"{ranges[0]}" is a range, so say how many points it gets: points = 50')
    if "points" in given and not ranges and given["points"] != 1:
        raise InputError('"points" counts the points of a hypercube, but no parameter is a range')
    return limits.checked_count("points", given.get("points", 1), 1, limits.MAX_POINTS)


def _check_size(forms: dict[str, Any], rows: list[Any], points: int) -> None:
    cells = math.prod(len(form.values) for form in forms.values() if isinstance(form, Grid))
    count = cells * len(rows) * points
    if count > limits.MAX_CONFIGURATIONS:
        raise InputError(
            f"{count:,} configurations are beyond the limit of {limits.MAX_CONFIGURATIONS:,}"
        )
    k = forms.get("k", 0)
    most = max(k.values) if isinstance(k, Grid) else k.high if isinstance(k, Range) else k
    if count * most > limits.MAX_DESIGN_VALUES:
        raise InputError(
            f"{count:,} configurations of {most:,.0f} trials are beyond the limit of "
            f"{limits.MAX_DESIGN_VALUES:,} trials in all"
        )


def _design(
    forms: dict[str, Any], model: Part, points: int, cubes: Hypercubes
) -> Iterator[dict[str, Any]]:
    """Grids are crossed, the last changing fastest, and each cell gets the same hypercubes."""
    grids = {key: form.values for key, form in forms.items() if isinstance(form, Grid)}
    ranges = {key: form for key, form in sorted(forms.items()) if isinstance(form, Range)}
    for cell in itertools.product(*grids.values()):
        fixed = forms | dict(zip(grids, cell, strict=True))
        fixed["k"] = fixed["k"] if "k" in fixed else _implied_k(fixed, model)
        spread = _spread(fixed, ranges, model, points, cubes)
        for point in range(points):
            values = fixed | {key: column[point] for key, column in spread.items()}
            for key in spread:
                if isinstance(values[key], list):
                    values[key] = tuple(values[key][: None if key == "beta" else int(values["k"])])
            yield standard_values(_checked(values, model), model)


def _implied_k(values: dict[str, Any], model: Part) -> float:
    for key, value in values.items():
        if isinstance(value, tuple) and (key == "moderators" or model.parameters[key].per_study):
            return float(limits.checked_count("k", len(value), 2, limits.MAX_K))
    raise InputError('"k", the number of trials, is missing')


def _spread(
    fixed: dict[str, Any], ranges: dict[str, Range], model: Part, points: int, cubes: Hypercubes
) -> dict[str, list[Any]]:
    k = int(ranges["k"].high if "k" in ranges else fixed["k"])
    widths = {key: k for key in ranges if model.parameters[key].per_study}
    widths["beta"] = coefficient_count(fixed.get("moderators"))
    columns = {}
    for name in {form.cube for form in ranges.values()}:
        members = [key for key, form in ranges.items() if form.cube == name]
        edges = np.cumsum([0, *(widths.get(key, 1) for key in members)])
        cube = cubes.get(name, points, int(edges[-1]))
        for key, start, stop in zip(members, edges, edges[1:], strict=False):
            unit = cube[:, start:stop] if key in widths else cube[:, start]
            columns[key] = ranges[key].at(unit).tolist()
    return columns


def _checked(values: dict[str, Any], model: Part) -> dict[str, Any]:
    k, moderators = int(values["k"]), values.get("moderators", "none")
    p = coefficient_count(moderators)
    if isinstance(moderators, tuple):
        _check_moderators(moderators, k)
    check_dimensions(k, p)
    if model.options.get("beta", False) in (_REQUIRED, None):
        values.setdefault("beta", (0.0,) * p)
    for key, default in model.options.items():
        value, parameter = values.get(key, default), model.parameters[key]
        if value is _REQUIRED:
            meaning = f", {parameter.meaning}," if parameter.meaning else ""
            raise InputError(f'"{key}"{meaning} is missing')
        if key == "beta" and isinstance(value, tuple) and len(value) != p:
            raise InputError(
                f'"beta" has length {len(value)}, but there are {p} coefficients: '
                f"the intercept and {p - 1} for the moderators"
            )
        if parameter.per_study and isinstance(value, tuple) and len(value) != k:
            raise InputError(f'"{key}" has {len(value)} values, but k = {k}. Give one value, or k.')
    return values


@functools.lru_cache(maxsize=64)
def _check_moderators(rows: tuple[tuple[float, ...], ...], k: int) -> None:
    if len(rows) != k:
        raise InputError(f'"moderators" has {len(rows)} rows, but k = {k}. Give one row a trial.')
    check_design_matrix(np.column_stack([np.ones(k), rows]))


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


def full_values(configuration: Configuration, model: Part) -> dict[str, Any]:
    """The configuration's values with the model's defaults, in the model's order."""
    defaults = {"moderators": "none", **model.options}
    values = {key: configuration.values.get(key, defaults.get(key)) for key in model.parameters}
    return {key: value for key, value in values.items() if value is not None}
