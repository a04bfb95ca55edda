"""The forms that a parameter takes in a study file: a value, grid, range, draw or formula."""

from __future__ import annotations

import difflib
import keyword
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import InputError, about, listing, suggest
from simstudy.core.formula import FUNCTIONS, Columns, Formula, read_formula
from simstudy.core.parameters import Draw, Parameter, check_number
from simstudy.design.draws import check_keys, parse_draw
from simstudy.io.sheet import Sheet, is_missing, is_number
from simstudy.models.inputs import FACTOR, INTERCEPT
from simstudy.models.selection import OTHER_SELECTION, SELECTION, Chance

_NUMBER = Parameter()
_TAKEN = re.compile(
    r"trial|x|beta\d*|moderators|scenario|config|model|grid|range|draw|formula|.*_draw|"
    + "|".join((*(name for name in FUNCTIONS if name != "pnorm"), *SELECTION))
)


@dataclass(frozen=True)
class Grid:
    values: tuple[Any, ...]


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    log: bool
    integer: bool
    cube: str

    def at(self, unit: Array) -> Array:
        """The values at places in [0, 1). Each whole number gets a slice of its own."""
        low, high = self.low, self.high + self.integer
        values = low * (high / low) ** unit if self.log else low + unit * (high - low)
        return np.clip(np.floor(values) if self.integer else values, self.low, self.high)


def parse_form(name: str, parameter: Parameter, given: Any) -> Any:
    """A `Grid`, a `Range` or a fixed value."""
    if isinstance(given, dict) and "grid" in given:
        check_keys(name, given, ("grid",))
        if not isinstance(given["grid"], list) or not given["grid"]:
            raise InputError(f'the grid of "{name}" must be a list of values, such as [7, 13]')
        values = tuple(parse_value(name, parameter, item) for item in given["grid"])
        if len(set(values)) < len(values):
            raise InputError(f'the grid of "{name}" has a value twice. Remove one.')
        return Grid(values)
    if isinstance(given, dict) and "range" in given:
        return _range(name, parameter, given)
    return parse_value(name, parameter, given)


def parse_value(name: str, parameter: Parameter, given: Any) -> Any:
    """A float, a word, a truth value, a tuple, a `Draw` or a `Formula`."""
    if parameter is INTERCEPT:
        if (word := str(given).lower()) not in ("true", "false"):
            raise InputError(f'"{name}" must be true or false, or a grid of both, not {given!r}')
        return word == "true"
    if parameter is OTHER_SELECTION["selection"]:
        return _chance(given)
    if isinstance(given, dict):
        return _formula_or_draw(name, parameter, given)
    if name == "moderators":
        return _moderators(given)
    if isinstance(given, list):
        if not takes_list(name, parameter):
            raise InputError(f'"{name}" takes one value. For several, write {{ grid = {given} }}.')
        if not given or any(isinstance(item, dict | list) for item in given):
            raise InputError(f'"{name}" must be a list of numbers, or a grid of such lists')
        return tuple(check_number(name, parameter, item) for item in given)
    if parameter.choices and isinstance(given, str):
        if given not in parameter.choices:
            raise InputError(
                f'"{name}" cannot be "{given}". It can be: {listing(parameter.choices)}.'
            )
        return given
    if parameter == Parameter() and isinstance(given, str | bool):  # undescribed, so anything goes
        return given
    number = check_number(name, parameter, given)
    return (number,) if name == "beta" else number


def takes_list(name: str, parameter: Parameter) -> bool:
    listed = name == "beta" or parameter is SELECTION.get(name)
    return listed or parameter.per_study or parameter is FACTOR


def _range(name: str, parameter: Parameter, given: dict[str, Any]) -> Range:
    check_keys(name, given, ("range", "scale", "cube"))
    ends, scale, cube = given["range"], given.get("scale", "linear"), given.get("cube", "")
    if parameter is INTERCEPT or parameter is OTHER_SELECTION["selection"]:
        raise InputError(f'"{name}" cannot be a range. Use a grid.')
    if name == "moderators":
        raise InputError('"moderators" cannot be a range. Use a draw or a matrix.')
    if not isinstance(ends, list) or len(ends) != 2:
        raise InputError(f'the range of "{name}" must be two numbers, such as [0, 1]')
    low, high = (check_number(name, parameter, end) for end in ends)
    if low >= high:
        mend = f"Write [{high:g}, {low:g}]" if low > high else f"Write {name} = {low:g}"
        raise InputError(
            f'the range of "{name}" is {"reversed" if low > high else "empty"}. {mend}.'
        )
    if scale not in ("linear", "log"):
        raise InputError(f'the scale of "{name}" must be "linear" or "log", not {scale!r}')
    if scale == "log" and low <= 0:
        raise InputError(f'the range of "{name}" must start above zero to be on a log scale')
    if not isinstance(cube, str):
        raise InputError(f'the cube of "{name}" must be a name in quotation marks')
    return Range(low, high, scale == "log", parameter.integer, cube)


def _formula_or_draw(name: str, parameter: Parameter, given: dict[str, Any]) -> Formula | Draw:
    if "formula" in given:
        check_keys(name, given, ("formula",))
        if parameter.choices:
            raise InputError(f'"{name}" is a word, so it cannot be a formula')
        with about(f'"{name}"'):
            return read_formula(given["formula"])
    if "draw" not in given:
        hint = suggest(next(iter(given), ""), ("grid", "range", "draw", "formula"))
        raise InputError(f'"{name}" must be a value, a grid, a range, a draw or a formula. {hint}')
    if parameter is FACTOR and "per_study" in given:
        rest = dict(given)
        if not isinstance(per_study := rest.pop("per_study"), bool):
            raise InputError(f'the per_study of "{name}" must be true or false')
        return replace(parse_draw(name, parameter, rest), per_study=per_study)
    return parse_draw(name, parameter, given)


def _chance(given: Any) -> Chance | str:
    if given == "none":
        return "none"
    if isinstance(given, dict) and given.keys() == {"formula"}:
        given = given["formula"]
    if not isinstance(given, str):
        raise InputError(
            '"selection" must be a formula, such as { formula = "where(p < 0.025, 1, 0.2)" }, or '
            '"none", or a grid of those'
        )
    with about('"selection"'):
        return Chance(read_formula(given))


def _moderators(given: Any) -> Any:
    if given in ("none", "index"):
        return given
    if not isinstance(given, list) or not given:
        raise InputError(
            f'"moderators" must be "none", "index", a matrix of k rows, a draw or formulas, '
            f"not {given!r}"
        )
    if any(isinstance(column, dict | str) for column in given):
        texts = [
            c["formula"] if isinstance(c, dict) and c.keys() == {"formula"} else c for c in given
        ]
        with about('"moderators" as a list of formulas'):
            columns = [read_formula(text) for text in texts]
            if not all(column.names for column in columns):
                raise InputError("each must name something, such as trial. Numbers take no quotes.")
        return Columns.of(columns) if len(columns) > 1 else columns[0]
    rows = [row if isinstance(row, list) else [row] for row in given]
    if len({len(row) for row in rows}) > 1 or not rows[0]:
        raise InputError('the rows of "moderators" must all have the same length')
    return tuple(tuple(check_number("moderators", _NUMBER, x) for x in row) for row in rows)


def parse_factors(given: Any, parameters: Collection[str]) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise InputError('"factors" is a table, such as factors = { large = { grid = [1, 10] } }')
    for name in given:
        if not (name.isascii() and name.isidentifier()) or keyword.iskeyword(name):
            raise InputError(
                f"a formula could not name the factor {name!r}. Use letters, digits and _, and "
                'no word of Python, such as "lambda".'
            )
        if name in parameters or _TAKEN.fullmatch(name):
            raise InputError(f'the name of the factor "{name}" is taken. Choose another.')
    return {name: parse_form(name, FACTOR, form) for name, form in given.items()}


def check_words(forms: Mapping[str, Any]) -> None:
    """A misspelt word in a comparison would be false everywhere, and pass unnoticed."""
    values = [value for form in forms.values() for value in _alternatives(form)]
    values = [value.formula if isinstance(value, Chance) else value for value in values]
    words = {value for value in values if isinstance(value, str)}
    compared = {word for value in values if isinstance(value, Formula) for word in value.words}
    for word in sorted(compared - words):
        for close in difflib.get_close_matches(word, words - compared, n=1, cutoff=0.8):
            raise InputError(f'a formula compares with "{word}". Did you mean "{close}"?')


def _alternatives(form: Any) -> Iterable[Any]:
    return form.values if isinstance(form, Grid) else [form]


def cell_value(
    sheet: Sheet, cell: Any, row: int, column: str, name: str, parameter: Parameter
) -> Any:
    """A cell as a parameter's value. Spaces separate the values of a list."""
    given = cell
    if isinstance(cell, str):
        is_list = takes_list(name, parameter) or name == "moderators"
        # Only a plain space separates: "100 200" is two sizes, and never one with a separator.
        words = re.split(r"[,;]? +|;", cell.strip("[]() ")) if is_list else [cell]
        if all(map(is_number, words)):
            numbers = [sheet.number(word, row, column, parameter.integer) for word in words]
            given = numbers if len(numbers) > 1 else numbers[0]
    with about(sheet.where(row, column)):
        return parse_value(name, parameter, given)


def listed_rows(sheet: Sheet, parameters: Mapping[str, Parameter]) -> list[dict[str, Any]]:
    """One dict of values for each row. An empty cell leaves its parameter out."""
    names = {column: name for name in parameters if (column := sheet.find(name))}
    for column in sheet.columns:
        if column and column not in names:
            raise InputError(
                f'{sheet.source}: the column "{column}" is no parameter of the model. '
                f"{suggest(column, parameters)}"
            )
    rows: list[dict[str, Any]] = [{} for _ in sheet.rows]
    for column, name in names.items():
        for row, cell in enumerate(sheet.cells(column)):
            if cell == "none" or not is_missing(cell):
                rows[row][name] = cell_value(sheet, cell, row, column, name, parameters[name])
    return rows
