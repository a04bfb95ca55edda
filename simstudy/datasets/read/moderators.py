"""Turns columns of moderators into a design matrix."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import InputError
from simstudy.core.limits import MAX_P
from simstudy.io.messages import argument, counted
from simstudy.io.sheet import Sheet, is_missing, is_number


@dataclass(frozen=True)
class Moderator:
    """Numbers, or categories. A missing value is NaN or None."""

    name: str
    values: Array
    order: tuple[str, ...] = ()  # of the categories, if the user has set one
    marks: tuple[str, ...] = ()  # texts among the categories that were taken for missing values

    @property
    def is_factor(self) -> bool:
        return self.values.dtype.kind != "f"

    @property
    def missing(self) -> Array:
        return (
            np.array([v is None for v in self.values]) if self.is_factor else np.isnan(self.values)
        )

    def terms(self, kept: Array, with_reference: bool) -> tuple[dict[str, Array], list[str]]:
        """Its columns by their names, and notes. The first category is the reference, if any."""
        values = self.values[kept]
        if not self.is_factor:
            return {self.name: values}, []
        spellings: dict[str, str] = {}
        for value in values:
            spellings.setdefault(category_key(value), value)
        ranks = {category_key(name): rank for rank, name in enumerate(self.order)}
        first, *others = sorted(spellings, key=lambda key: (ranks.get(key, 0), _natural(key)))
        notes = [
            f'"{mark}" in "{self.name}" was read as a missing value. If it is a category, give it '
            "another name."
            for mark in self.marks
        ]
        if not 0 < len(others) < min(MAX_P, len(values) - 1):
            found = f"{counted(len(spellings), 'value')} in {counted(len(values), 'trial')}"
            reason = f'"{self.name}" has {found}, so that it cannot be a moderator.'
            raise InputError(" ".join([reason, *notes]))
        if with_reference:
            notes.append(f'The categories of "{self.name}" are compared with "{spellings[first]}".')
        else:
            others.insert(0, first)
        if len(spellings) < len(set(values)):
            notes.append(f'Values of "{self.name}" that differ only in case or form count as one.')
        keys = np.array([category_key(value) for value in values])
        return {f"{self.name}[{spellings[key]}]": 1.0 * (keys == key) for key in others}, notes


def category_key(text: str) -> str:
    """A category without regard to case, the width of letters or a closing full stop."""
    return unicodedata.normalize("NFKC", text).casefold().removesuffix(".")


def _natural(text: str) -> tuple[float, str]:
    try:
        return float(text), ""
    except ValueError:
        return np.inf, text


def read_moderator(
    sheet: Sheet, column: str, kept: Array, is_factor: bool, order: tuple[str, ...]
) -> Moderator:
    """It has a value for each row of the sheet, but only those that are `kept` must make sense."""
    everything = sheet.cells(column)
    cells = [(row, everything[row]) for row in kept.tolist() if not is_missing(everything[row])]
    words = [(row, cell) for row, cell in cells if not is_number(cell)]
    if is_factor or (words and len(words) == len(cells)):
        texts = sheet.texts(column)
        marks = dict.fromkeys(everything[row] for row in kept if texts[row] is None)
        return Moderator(column, np.array(texts, dtype=object), order, tuple(filter(None, marks)))
    if words:
        raise InputError(
            f'{sheet.where(words[0][0], column)}: "{words[0][1]}" is text among numbers. Correct '
            f"it, or give {argument('factors', column)} if the column holds categories."
        )
    gone = set(range(len(everything))) - set(kept.tolist())
    return Moderator(column, sheet.numbers(column, lenient=gone))
