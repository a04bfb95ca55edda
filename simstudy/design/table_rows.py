"""Reads parameter values from the rows of a table."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from simstudy.core.errors import InputError, about, suggest
from simstudy.core.parameters import Parameter
from simstudy.design.forms import parse_value, takes_list
from simstudy.io.sheet import Sheet, is_missing, is_number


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
