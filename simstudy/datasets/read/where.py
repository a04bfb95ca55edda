"""Picks the rows of a table for which a formula is true."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import InputError, about, listing, suggest
from simstudy.core.formula import read_formula
from simstudy.datasets.read.groups import name_key
from simstudy.io.messages import argument
from simstudy.io.sheet import Sheet, clean_cell, is_number


def keep_rows(sheet: Sheet, text: str) -> None:
    """Words match whatever their case. A row for which the formula is not defined is named."""
    flag = argument("where").removesuffix("=...")
    with about(flag):
        try:
            formula = read_formula(text)
        except InputError as error:
            if spaced := [c for c in sheet.columns if c in text and c and not c.isidentifier()]:
                raise InputError(
                    f"{error} Write such a name in backticks: `{spaced[0]}`."
                ) from None
            raise
    words = {name_key(clean_cell(word)): word for word in formula.words}
    columns = {name: _values(sheet, sheet.require(name), words) for name in formula.names}
    with about(flag):
        found = np.broadcast_to(
            formula.evaluate(columns.__getitem__, len(sheet.rows)), len(sheet.rows)
        )
        known = {w for c in columns.values() if c.dtype == object for w in c if isinstance(w, str)}
        for word in set(words.values()) - known:
            raise InputError(f'no row has "{word}". {suggest(word, sorted(known), list_all=True)}')
        if not columns or not np.isin(found[~np.isnan(found)], (0, 1)).all():
            raise InputError(f'"{formula}" is no condition on the columns, such as "year >= 2000"')
        if not (found == 1).any():
            raise InputError(f'no row of {sheet.source} has "{formula}"')
    if undefined := [f"row {sheet.labels[row]}" for row in np.flatnonzero(np.isnan(found))]:
        sheet.notes.append(f"Left out {listing(undefined, most=12)}: {flag} meets a missing value.")
    sheet.keep(np.flatnonzero(found == 1))


def _values(sheet: Sheet, column: str, words: dict[str, str]) -> Array:
    texts = sheet.texts(column)
    filled = [text for text in texts if text is not None]
    if 2 * sum(map(is_number, filled)) >= len(filled) and words.keys().isdisjoint(
        map(name_key, filled)
    ):
        return sheet.numbers(column)
    return np.array([np.nan if t is None else words.get(name_key(t), t) for t in texts], object)
