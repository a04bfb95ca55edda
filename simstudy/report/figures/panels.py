"""Cuts figures into panels, and draws the lines that give a measure its meaning."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.ticker import Formatter, Locator, LogLocator, MaxNLocator, NullLocator
from scipy import special

from simstudy.core.errors import InputError
from simstudy.io.messages import as_list
from simstudy.report.averages import grouped
from simstudy.report.figures.rendering import text_width
from simstudy.report.figures.style import BAND, FORM, INK, Figure, Look, looks, short
from simstudy.report.tables.layout import heading
from simstudy.report.view import SHORTFALL, Selection, View

Names: TypeAlias = str | Iterable[str] | None

MOST_COLUMNS = 4
MOST_PANELS = 60
MOST_GROUP = 8  # methods whose lines share a panel
_CENTRED_ON_ZERO = ("bias", "relative_bias", "se_error")


class Panel(NamedTuple):
    title: str
    rows: pd.DataFrame


def method_looks(view: View) -> dict[str, Look]:
    return looks(view.methods, view.own, view.labels.marked)


def panels(view: View, selection: Selection, by: Names, *, besides: str = "") -> list[Panel]:
    """A panel for each group that has something to draw. By default, for each scenario and k."""
    specs = view.parameters.facets(besides) if by is None else as_list(by)
    rows, names = grouped(view, selection, specs)
    rows = rows[np.isfinite(rows["value"])]
    if rows.empty:
        raise InputError(f"{selection.title}: there is no finite figure to draw")
    if not names:
        return [Panel("", rows)]
    labels = {name: view.parameters.label(name) for name in names}
    found = [
        Panel("\n".join(short(line, 26) for line in heading(labels, names, key)), part)
        for key, part in rows.groupby(names, observed=True, dropna=False)
    ]
    if len(found) > MOST_PANELS:
        raise InputError(f"{len(found)} panels are more than the limit of {MOST_PANELS}")
    return found


def most_columns(labels: float = 0.5) -> int:
    """Of panels, beside labels that take so many inches."""
    return int(np.clip((FORM.get().width - labels) // 1.1, 1, MOST_COLUMNS))


def shape(count: int, labels: float = 0.5) -> tuple[int, int]:
    """Rows and columns for so many panels, with few gaps."""
    rows = math.ceil(count / most_columns(labels))
    return rows, math.ceil(count / rows)


def crossed_shape(found: Sequence[Panel]) -> tuple[int, int]:
    """Where factors are crossed, the last one makes the columns."""
    last = [panel.title.rpartition("\n")[2] for panel in found]
    values = list(dict.fromkeys(last))
    rows = len(found) // len(values)
    is_grid = rows > 1 and 1 < len(values) <= most_columns() and last == values * rows
    return (rows, len(values)) if is_grid else shape(len(found))


def label_width(shown: Iterable[Look]) -> float:
    """In inches."""
    return 0.12 + max(text_width(look.label, 7, look.own) for look in shown)


def title_height(found: Sequence[Panel]) -> float:
    return 0.14 * max(panel.title.count("\n") + bool(panel.title) for panel in found)


def add_axes(figure: Figure, rows: int, columns: int) -> Any:
    axes = figure.subplots(rows, columns, squeeze=False)
    for ax in axes.flat:
        ax.tick_params(labelsize=7, length=2.5, width=0.6, pad=2)
    return axes


def method_groups(methods: Sequence[str]) -> list[list[str]]:
    """Groups whose lines can be told apart in one panel: by interval rule, if there are many."""
    by_rule: dict[str, list[str]] = {}
    for name in methods:
        by_rule.setdefault(name.partition("+")[2] * (len(methods) > MOST_GROUP), []).append(name)
    groups: list[list[str]] = []
    for names in by_rule.values():
        for part in np.array_split(
            np.array(names, dtype=object), math.ceil(len(names) / MOST_GROUP)
        ):
            if groups and len(groups[-1]) + len(part) <= MOST_GROUP - 2:
                groups[-1] += list(part)
            else:
                groups.append(list(part))
    return groups


class Ideal(NamedTuple):
    """What a perfect method would give, and the band in which chance would leave 95% of it."""

    line: float
    band: tuple[float, float] | None = None


def banded(line: float, low: float, high: float) -> Ideal:
    return Ideal(line, None if FORM.get().plain else (low, high))


def reference(measure: str, rows: pd.DataFrame, n: float | None = None) -> Ideal | None:
    if measure in _CENTRED_ON_ZERO:
        return Ideal(0.0)
    if measure not in ("coverage", SHORTFALL, "rejection") or rows["level"].nunique() != 1:
        return None
    level, count = float(rows["level"].iloc[0]), int(rows["n"].median() if n is None else n)
    low, high = np.searchsorted(
        special.bdtr(np.arange(count + 1), count, level), [0.025, 0.975]
    ) / max(count, 1)
    if measure == "coverage":
        return banded(level, low, high)
    top = level if measure == SHORTFALL else 1.0
    return banded(top - level, top - high, top - low)


def draw_reference(ax: Any, found: Ideal | None, axis: str) -> None:
    if found is None:
        return
    line, span = (ax.axvline, ax.axvspan) if axis == "x" else (ax.axhline, ax.axhspan)
    line(found.line, color=INK, linewidth=0.7, zorder=2.5)
    if found.band:
        span(*found.band, color=BAND, linewidth=0, zorder=0.5)


class AxisRange(NamedTuple):
    low: float
    high: float
    log: bool


def scale_for(
    values: Any, references: Iterable[Ideal | None] = (), log: bool | None = None
) -> AxisRange:
    """Limits that show all values and references. Logarithmic if they span a factor of 100."""
    marks = [mark for r in references if r for mark in (r.line, *(r.band or ()))]
    low, high = min([np.min(values), *marks]), max([np.max(values), *marks])
    if low > 0 and ((not marks and high > 100 * low) if log is None else log):
        margin = max(high / low, 1.5) ** 0.05
        return AxisRange(low / margin, high * margin, True)
    margin = 0.05 * (high - low) or 0.1 * abs(high) or 0.1
    return AxisRange(low - margin, high + margin, False)


def apply_scale(
    ax: Any, axis: str, scale: AxisRange, ticks: int = 4, labelled: bool = True
) -> None:
    own = getattr(ax, f"{axis}axis")
    if scale.log:
        ax.set(**{f"{axis}scale": "log"})
        steps = (1.0,) if scale.high > 60 * scale.low else (1.0, 2.0, 5.0)
        own.set_major_locator(_Roomy(LogLocator(subs=steps, numticks=ticks + 2)))
        own.set_minor_locator(NullLocator())
    else:
        own.set_major_locator(_Roomy(MaxNLocator(ticks, steps=[1, 2, 5, 10], min_n_ticks=3)))
    own.set_major_formatter(_Ticks(is_even=not scale.log))
    own.set_tick_params(label1On=labelled)
    ax.set(**{f"{axis}lim": scale[:2]})


class _Roomy(Locator):
    """Of another locator's ticks, every second or third where their labels would meet."""

    def __init__(self, ticks: Locator) -> None:
        self._ticks = ticks

    def __call__(self) -> Any:
        axis: Any = self.axis
        self._ticks.set_axis(axis)
        values, (low, high) = np.asarray(self._ticks()), sorted(axis.get_view_interval())
        values = values[(values >= low) & (values <= high)]
        if axis.axis_name == "y" or len(values) < 2:
            return values
        places = axis.get_transform().transform(np.array([low, *values, high]))
        gap = np.diff(places[1:-1]).min() / np.ptp(places) * axis.axes.bbox.width / axis.figure.dpi
        every = math.ceil((0.062 * max(len(f"{x:.6g}") for x in values) + 0.04) / gap)
        return values[np.argmin(np.abs(values)) % every :: every]


class _Ticks(Formatter):
    """Evenly spaced ones all have the same decimals."""

    def __init__(self, is_even: bool) -> None:
        self._is_even = is_even

    def __call__(self, value: float, pos: int | None = None) -> str:
        return self.format_ticks([value])[0]

    def format_ticks(self, values: Any) -> list[str]:
        texts = [f"{x + 0.0:.6g}" for x in values]
        if self._is_even and texts and "e" not in "".join(texts):
            decimals = max(len(text.partition(".")[2]) for text in texts)
            texts = [f"{float(text):.{decimals}f}" for text in texts]
        return [text.replace("-", "\u2212") for text in texts]


def axis_label(words: str, scale: AxisRange) -> str:
    return FORM.get().filled(words + " (log scale)" * scale.log, 100)
