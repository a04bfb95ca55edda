"""The ranges of one grid cell as a unit cube, in which a search can move."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simstudy.core.catalogue import Part
from simstudy.core.data import Array
from simstudy.core.parameters import Configuration, is_drawn, most_trials
from simstudy.design.forms import Range, parse_form
from simstudy.design.points import design_point
from simstudy.design.scenario import Scenario, factors_among, list_widths
from simstudy.models.inputs import parameters_of
from simstudy.models.selection import Chance


@dataclass(frozen=True)
class SearchSpace:
    """`example` is one of the study's configurations in the cell.

    `widths` has the number of axes of each range that takes a list. `zeros` names the axes, as
    (key, entry), that are held at zero so that a test's hypothesis is true.
    """

    example: Configuration
    cell: Mapping[str, Any]
    widths: Mapping[str, int]
    factors: frozenset[str]
    zeros: tuple[tuple[str, int], ...] = ()

    @property
    def ranges(self) -> dict[str, Range]:
        return {key: form for key, form in sorted(self.cell.items()) if isinstance(form, Range)}

    @property
    def axes(self) -> list[tuple[str, int]]:
        return [(key, entry) for key in self.ranges for entry in range(self.widths.get(key, 1))]

    @property
    def identity(self) -> str:
        return repr([(key, str(form)) for key, form in sorted(self.cell.items())])

    def with_zeros(self) -> Iterator[SearchSpace]:
        """Itself, and then with axes held at zero: each by itself, each list, and all."""
        ranges = self.ranges
        axes = [axis for axis in self.axes if ranges[axis[0]].low <= 0 <= ranges[axis[0]].high]
        lists = [tuple(axis for axis in axes if axis[0] == key) for key in ranges]
        for zeros in dict.fromkeys([(), *((axis,) for axis in axes), *lists, tuple(axes)]):
            yield replace(self, zeros=zeros)

    def point(self, unit: Array) -> dict[str, Any]:
        """The ranges' values at a place in the cube, whose faces are the ranges' ends.

        They have four digits, so that what is simulated is what can be printed.
        """
        point, start = {}, 0
        for key, form in self.ranges.items():
            own = np.clip(unit[start : start + self.widths.get(key, 1)], 0, 1)
            start += len(own)
            # Variances and sizes act by their ratios, and much happens near a variance of 0.
            by_ratios = key in self.widths and key != "beta" and form.low > 0
            own = own**2 if form.low == 0 else own
            values = (replace(form, log=True) if by_ratios else form).at(own).tolist()
            values = [x if form.integer else _short(x, form) for x in values]
            values = [0.0 if (key, i) in self.zeros else x for i, x in enumerate(values)]
            point[key] = values if key in self.widths else values[0]
        return point

    def configuration(self, model: Part, point: Mapping[str, Any], stream: int) -> Configuration:
        values, labels = design_point(model, self.cell, point, self.factors)
        return replace(self.example, values=values, labels=labels, stream=stream)


def _short(value: float, form: Range) -> float:
    magnitude = max(abs(form.low), abs(form.high)) / (form.high - form.low)
    digits = 4 + int(np.log10(max(1.0, magnitude)))  # a narrow range needs more
    return min(max(float(f"{value:.{digits}g}"), form.low), form.high)


def search_spaces(scenario: Scenario) -> list[SearchSpace]:
    """One for each cell of the grids, or none if the scenario has no range."""
    points = len(scenario.configurations) // max(1, len(scenario.cells))
    return [
        SearchSpace(
            scenario.configurations[i * points],
            cell,
            list_widths(cell, scenario.model, scenario.parameters),
            factors_among(scenario.parameters),
        )
        for i, cell in enumerate(scenario.cells)
    ]


def as_scenario(
    scenario: Scenario, space: SearchSpace, point: Mapping[str, Any], name: str
) -> dict[str, Any]:
    """The keys of a scenario with that one configuration, as a study file has them."""
    own, values = parameters_of(scenario.model), {**space.cell, **point}
    given = (
        scenario.given if "factors" in own else scenario.given | scenario.given.get("factors", {})
    )

    def spelt(key: str, value: Any) -> Any:
        if is_drawn(value) or isinstance(value, Chance):  # only the file has its form
            form = given.get(key, str(value))  # a table may hold the text of a selection
            forms = form.get("grid", [form]) if isinstance(form, dict) else [form]
            return next(f for f in forms if parse_form(key, scenario.parameters[key], f) == value)
        if isinstance(value, list | tuple):
            entries = [spelt(key, entry) for entry in value]
            if key in space.widths and key != "beta":
                entries = entries[: most_trials(values["k"])]
            return entries
        return (
            int(value)
            if isinstance(value, float) and value.is_integer() and abs(value) < 1e15
            else value
        )

    found = {key: spelt(key, value) for key, value in values.items()}
    factors = {key: found.pop(key) for key in list(found) if key in space.factors}
    return (
        {"name": name, "model": scenario.model.name}
        | ({"factors": factors} if factors else {})
        | found
    )
