"""A table of one measure, by method and group."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from simstudy.core.errors import InputError
from simstudy.io.messages import as_list
from simstudy.report.averages import FIGURES, averaged
from simstudy.report.paired import paired, pairing_notes
from simstudy.report.view import View


@dataclass(frozen=True)
class Table:
    """`frame` has a row for each method and group: method, the columns of `by`, and `FIGURES`."""

    title: str
    frame: pd.DataFrame
    by: dict[str, str]  # each column's label
    notes: tuple[str, ...] = ()


def make_table(
    view: View,
    measure: str,
    estimand: str | None = None,
    level: float | None = None,
    by: str | Iterable[str] | None = None,
    methods: str | Iterable[str] | None = None,
    *,
    versus: str | None = None,
    relative_to: str | None = None,
) -> Table:
    specs = as_list(by)
    selection = view.select(measure, estimand, level, methods, all_levels="level" in specs)
    title, reference = selection.title, relative_to if versus is None else versus
    notes: tuple[str, ...] = ()
    if versus is not None and relative_to is not None:
        raise InputError("compare by the difference or by the ratio, not by both at once")
    if reference is None:
        frame = averaged(view, selection, specs)
    else:
        frame = paired(view, selection, reference, specs, ratio=versus is None)
        notes = tuple(pairing_notes(frame.pop("df"), reference))
        title += f", {'relative to' if versus is None else 'minus that of'} {reference}"
    names = [name for name in frame.columns[1:] if name not in FIGURES]
    return Table(title, frame, {name: view.parameters.label(name) for name in names}, notes)
