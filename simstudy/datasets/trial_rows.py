"""The rows of a table that count as trials, and the reasons why the others do not."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import InputError, listing
from simstudy.datasets.request import is_count
from simstudy.io.sheet import Sheet


class TrialRows:
    """`values` has the numeric columns by their part, and `kept` their rows' places in the sheet.

    Methods take and give places among the kept rows. Text counts as missing in the `lenient` rows,
    and in the columns of the `optional` parts.
    """

    def __init__(
        self,
        sheet: Sheet,
        columns: dict[str, str],
        lenient: Collection[int],
        optional: Collection[str],
    ) -> None:
        self.sheet, self.columns = sheet, columns
        self.kept: Array = np.arange(len(sheet.rows))
        self.values = {
            role: sheet.numbers(
                name,
                counts=is_count(role),
                lenient=range(len(sheet.rows)) if role in optional else lenient,
            )
            for role, name in columns.items()
            if role != "label"
        }
        self.notes: list[str] = []
        label = columns.get("label")
        self._labels = sheet.texts(label) if label else [None] * len(sheet.rows)

    def __len__(self) -> int:
        return len(self.kept)

    @property
    def labels(self) -> list[str | None]:
        return [self._labels[row] for row in self.kept]

    def name(self, at: int) -> str:
        """As in "row 3 (Aronson)"."""
        row = self.kept[at]
        label = self._labels[row]
        return f"row {self.sheet.labels[row]}" + (f" ({label})" if label else "")

    def names(self, places: Iterable[int]) -> str:
        return listing(map(self.name, places), most=12)

    def leave_out(self, reasons: dict[int, str]) -> None:
        self.notes += [f"Left out {self.name(at)}: {reasons[at]}." for at in sorted(reasons)]
        if len(reasons) == len(self):
            raise InputError(" ".join([f"{self.sheet.source}: no row is left.", *self.notes[-3:]]))
        stay = np.setdiff1d(np.arange(len(self)), list(reasons))
        self.kept = self.kept[stay]
        self.values = {role: values[stay] for role, values in self.values.items()}

    def leave_out_where(self, gone: Array, reason: str) -> None:
        self.leave_out(dict.fromkeys(np.flatnonzero(gone).tolist(), reason))

    def leave_out_incomplete(self, others: dict[str, Array]) -> None:
        """`others` marks the missing values of further columns, for all rows of the sheet."""
        missing = {self.columns[role]: np.isnan(values) for role, values in self.values.items()}
        missing |= {name: mask[self.kept] for name, mask in others.items()}
        gone = np.flatnonzero(np.any(list(missing.values()), axis=0)).tolist()
        if len(gone) == len(self):
            empty = listing(f'"{name}"' for name, mask in missing.items() if mask.any())
            raise InputError(f"{self.sheet.source}: every row lacks a value in {empty}")
        lacking = {at: [name for name, mask in missing.items() if mask[at]] for at in gone}
        self.leave_out(
            {
                at: "no value for " + listing(f'"{name}"' for name in names)
                for at, names in lacking.items()
            }
        )

    def refuse(self, role: str | None, wrong: Array, reason: str) -> None:
        """Stop at the first row that is wrong, with its cell if a part is given."""
        for at in np.flatnonzero(wrong)[:1]:
            row, column = self.kept[at], self.columns.get(role or "")
            cell = f"{self.sheet.texts(column)[row]} " if column else ""
            raise InputError(f"{self.sheet.where(row, column)}: {cell}{reason}")
