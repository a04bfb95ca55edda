"""Figures that show each cell of a grid: heat maps and nested-loop plots."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors

from simstudy.core.data import Array
from simstudy.core.errors import InputError
from simstudy.io.messages import as_list
from simstudy.report.averages import averaged, grouped
from simstudy.report.figures import panels as p
from simstudy.report.figures.by_method import label_rows
from simstudy.report.figures.rendering import text_width
from simstudy.report.figures.style import (
    BESIDE,
    FAINT,
    FORM,
    INK,
    Figure,
    legend,
    literal,
    new_figure,
    place_axes,
    short,
)
from simstudy.report.figures.trends import panel_blocks
from simstudy.report.tables.cells import as_text, same_decimals
from simstudy.report.view import Selection, View

MOST_CELLS = 2000
SMALL = 6.5  # points
MOST_STEPS = 8  # values of a parameter that are written out


class _Cells:
    """The means, a row for each method and a column for each cell, and each loop's steps."""

    def __init__(self, view: View, selection: Selection, by: p.Names) -> None:
        specs = view.parameters.loops() if by is None else as_list(by)
        rows, self.names = grouped(view, selection, specs)
        self.labels = [view.parameters.label(name) for name in self.names]
        self.categories = [list(map(as_text, rows[name].cat.categories)) for name in self.names]
        means = averaged(view, selection, specs)
        means = means[np.isfinite(means["value"])]
        codes = [
            pd.Index(rows[name].cat.categories).get_indexer(means[name]) for name in self.names
        ]
        if means.empty:
            raise InputError(f"{selection.title}: there is no finite figure to draw")
        self.steps, cell = np.unique(
            [np.zeros(len(means), int), *codes], axis=1, return_inverse=True
        )
        self.steps, self.count = self.steps[1:], self.steps.shape[1]
        if self.count > MOST_CELLS:
            raise InputError(f"{self.count:,} cells are more than the limit of {MOST_CELLS:,}")
        self.values = np.full((len(selection.methods), self.count), np.nan)
        self.values[means["method"].map(selection.methods.index), cell.ravel()] = means["value"]
        self.reference = p.reference(selection.measure, selection.rows, means["n"].median())

    @property
    def key_height(self) -> float:
        return 0.36 * max(1, len(self.names))

    def draw_key(self, ax: Any) -> None:
        """A staircase for each parameter, under the cells."""
        edges = np.arange(self.count + 1)
        for row, (label, values, steps) in enumerate(
            zip(self.labels, self.categories, self.steps, strict=True)
        ):
            heights = np.where(steps < 0, np.nan, 0.5 * steps / max(1, len(values) - 1))
            ax.stairs(-row - 0.95 + heights, edges, baseline=None, color=FAINT, linewidth=0.8)
            text = short(f"{label}: {_listed(values)}", int(14 * FORM.get().width))
            ax.text(0, -row - 0.38, text, fontsize=6.5, va="bottom", in_layout=False)
        ax.set(xlim=(0, self.count), ylim=(-max(1, len(self.names)), 0.05))
        ax.set_axis_off()


def _listed(values: list[str]) -> str:
    shown = values if len(values) <= MOST_STEPS else [*values[:2], "\u2026", values[-1]]
    return ("; " if " " in "".join(shown) else ", ").join(shown)


class _Heading:
    """One parameter's values under the columns that share them: level, or else upright. Where even
    that is too tight, a staircase runs through them."""

    def __init__(
        self, label: str, values: list[str], steps: Array, breaks: Array, inches: float
    ) -> None:
        self.label, self._steps, self._values = short(label, 16), steps, values
        self._edges = np.concatenate([[0], np.flatnonzero(breaks) + 1, [len(steps)]])
        self._texts = ["" if s < 0 else short(values[s], 22) for s in steps[self._edges[:-1]]]
        room = np.diff(self._edges) * inches / len(steps)
        widths = np.array([text_width(text, SMALL) for text in self._texts])
        self._is_level, self._fits, self._inches = (
            (widths + 0.04 <= room).all(),
            room.min() >= 0.1,
            inches,
        )
        self.height = 0.16 if self._is_level else widths.max() + 0.08 if self._fits else 0.3

    def draw(self, ax: Any, top: float) -> None:
        """The axes count columns across, and inches downwards."""
        style = {"fontsize": SMALL, "va": "center"}
        ax.text(
            -0.015,
            top + self.height / 2,
            self.label,
            ha="right",
            transform=ax.get_yaxis_transform(),
            **style,
        )
        if not (self._is_level or self._fits):
            rise = np.where(self._steps < 0, np.nan, self._steps / max(1, len(self._values) - 1))
            ax.stairs(top + 0.28 - 0.12 * rise, baseline=None, color=FAINT, linewidth=0.8)
            ax.text(0, top + 0.08, short(_listed(self._values), int(17 * self._inches)), **style)
            return
        starts, ends, gap = (
            self._edges[:-1],
            self._edges[1:],
            0.01 * len(self._steps) / self._inches,
        )
        ax.hlines(np.full(len(starts), top + 0.015), starts + gap, ends - gap, FAINT, linewidth=0.5)
        for middle, text in zip((starts + ends) / 2, self._texts, strict=True):
            turn = 0 if self._is_level else 90
            ax.text(middle, top + self.height / 2 + 0.01, text, ha="center", rotation=turn, **style)


def heat(
    view: View,
    measure: str,
    estimand: str | None = None,
    level: float | None = None,
    methods: p.Names = None,
    by: p.Names = None,
) -> Figure:
    """A tile for each method and cell. The values below a column say which cell it is."""
    selection = view.select(measure, estimand, level, methods)
    cells, looks = _Cells(view, selection, by), p.method_looks(view)
    names = (text_width(short(label, 16), SMALL) + 0.15 for label in cells.labels)
    left = max([p.label_width(looks[name] for name in selection.methods), *names])
    across, height = FORM.get().width - left - 0.85, max(1.2, 0.2 * len(selection.methods))
    breaks = np.cumsum(np.diff(cells.steps) != 0, axis=0) > 0  # where it or an outer loop moves on
    loops = zip(cells.labels, cells.categories, cells.steps, breaks, strict=True)
    headings = [_Heading(*loop, across) for loop in loops][::-1]
    below = sum(heading.height for heading in headings) + 0.01
    figure = new_figure(height + below + 0.45, selection.title, fixed=True)
    ax = place_axes(figure, left, below + 0.08, across, height)
    palette, norm = _palette(cells, selection.measure)
    edges = np.arange(cells.count + 1), np.arange(len(cells.values) + 1) - 0.5
    mesh = ax.pcolormesh(
        *edges, cells.values, cmap=palette, norm=norm, rasterized=cells.count > 100
    )
    label_rows(ax, [looks[name] for name in selection.methods])
    ax.set(xticks=[], xlim=(0, cells.count))
    ax.spines["bottom"].set_visible(False)
    written = same_decimals(cells.values.ravel(), 3)
    longest = max(
        text_width(written(x), 6) for x in (np.nanmin(cells.values), np.nanmax(cells.values))
    )
    if longest + 0.04 <= across / cells.count:
        for (row, column), value in np.ndenumerate(cells.values):
            if not math.isnan(value):
                dark = np.dot(palette(norm(value))[:3], (0.3, 0.59, 0.11)) < 0.5
                style = {"fontsize": 6, "color": "white" if dark else INK, "in_layout": False}
                ax.text(column + 0.5, row, written(value), ha="center", va="center", **style)
    beside = place_axes(figure, left + across + 0.07, below + 0.08, 0.1, height)
    bar = figure.colorbar(
        mesh, beside, label=literal(textwrap.fill(selection.words, int(16 * height)))
    )
    if cells.reference:
        bar.ax.axhline(cells.reference.line, color=INK, linewidth=0.8)
        for end in cells.reference.band or ():
            bar.ax.axhline(end, color=INK, linewidth=0.5, linestyle=":")
    key = place_axes(figure, left, 0.06, across, below)
    for heading, top in zip(headings, np.cumsum([0, *(h.height for h in headings)]), strict=False):
        heading.draw(key, top)
    key.set(xlim=(0, cells.count), ylim=(below, 0))
    key.set_axis_off()
    return figure


def _palette(cells: _Cells, measure: str) -> tuple[Any, Any]:
    scale = p.scale_for(cells.values[~np.isnan(cells.values)], [cells.reference])
    if cells.reference is None:
        return colormaps["viridis"], (colors.LogNorm if scale.log else colors.Normalize)(*scale[:2])
    centre = cells.reference.line
    reach = max(scale.high - centre, centre - scale.low)
    ends = 0.5 + (np.array(scale[:2]) - centre) / (2 * reach)  # equal steps on both sides
    shades = colormaps["RdBu" if measure == "coverage" else "RdBu_r"](
        np.linspace(ends[0], ends[1], 256)
    )
    return colors.ListedColormap(shades), colors.Normalize(*scale[:2])


def nested_loop(
    view: View,
    measure: str,
    estimand: str | None = None,
    level: float | None = None,
    methods: p.Names = None,
    by: p.Names = None,
) -> Figure:
    """The cells in the order of nested loops, with a line for each method (Rücker and Schwarzer
    2014)."""
    selection = view.select(measure, estimand, level, methods)
    cells, looks = _Cells(view, selection, by), p.method_looks(view)
    values = dict(zip(selection.methods, cells.values, strict=True))
    groups = p.method_groups([name for name, row in values.items() if not np.isnan(row).all()])
    keys, height = [[looks[name] for name in names] for names in groups], 1.5 if groups[1:] else 2.4
    figure, (*blocks, (key,)), owners = panel_blocks(
        selection.title, keys, height, 1, 1, cells.key_height
    )
    scale = p.scale_for(cells.values[~np.isnan(cells.values)], [cells.reference])
    for (ax,), names, owner in zip(blocks, groups, owners, strict=True):
        for name in names:
            ax.stairs(values[name], np.arange(cells.count + 1), baseline=None, **looks[name].line)
        p.draw_reference(ax, cells.reference, "y")
        p.apply_scale(ax, "y", scale, ticks=5)
        ax.set(xticks=[], xlim=(0, cells.count), ylabel=p.axis_label(selection.words, scale))
        legend(owner, [looks[name] for name in names], markers=False, **BESIDE)
    cells.draw_key(key)
    return figure
