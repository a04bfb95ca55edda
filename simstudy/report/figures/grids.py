"""Figures that show each cell of a grid: heat maps and nested-loop plots."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors

from simstudy.core.errors import InputError
from simstudy.io.messages import as_list
from simstudy.report.averages import averaged, grouped
from simstudy.report.figures import panels as p
from simstudy.report.figures.by_method import label_rows
from simstudy.report.figures.style import BESIDE, FAINT, INK, Figure, legend, new_figure, short
from simstudy.report.tables.cells import as_text
from simstudy.report.view import Selection, View

MOST_CELLS = 2000
MOST_ANNOTATED = 14  # columns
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
            shown = values if len(values) <= MOST_STEPS else [*values[:2], "\u2026", values[-1]]
            text = f"{label}: " + ("; " if " " in "".join(shown) else ", ").join(shown)
            ax.text(0, -row - 0.38, short(text, 100), fontsize=6.5, va="bottom", clip_on=True)
        ax.set(xlim=(0, self.count), ylim=(-max(1, len(self.names)), 0.05))
        ax.set_axis_off()


def heat(
    view: View,
    measure: str,
    estimand: str | None = None,
    level: float | None = None,
    methods: p.Names = None,
    by: p.Names = None,
) -> Figure:
    """A tile for each method and cell. The staircases below say which cell a column is."""
    selection = view.select(measure, estimand, level, methods)
    cells, looks = _Cells(view, selection, by), p.method_looks(view)
    height = max(1.2, 0.2 * len(selection.methods))
    figure = new_figure(height + cells.key_height + 0.5, selection.title)
    ax, key = figure.subplots(2, 1, height_ratios=[height, cells.key_height])
    palette, norm = _palette(cells, selection.measure)
    edges = np.arange(cells.count + 1), np.arange(len(cells.values) + 1) - 0.5
    mesh = ax.pcolormesh(
        *edges, cells.values, cmap=palette, norm=norm, rasterized=cells.count > 100
    )
    label_rows(ax, [looks[name] for name in selection.methods])
    ax.set(xticks=[], xlim=(0, cells.count))
    ax.spines["bottom"].set_visible(False)
    if cells.count <= MOST_ANNOTATED:
        for (row, column), value in np.ndenumerate(cells.values):
            if not math.isnan(value):
                dark = np.dot(palette(norm(value))[:3], (0.3, 0.59, 0.11)) < 0.5
                style = {"fontsize": 6, "color": "white" if dark else INK, "in_layout": False}
                ax.text(column + 0.5, row, f"{value:.3g}", ha="center", va="center", **style)
    bar = figure.colorbar(mesh, ax=ax, label=selection.words, fraction=0.03, pad=0.02)
    if cells.reference:
        bar.ax.axhline(cells.reference.line, color=INK, linewidth=0.8)
        for end in cells.reference.band or ():
            bar.ax.axhline(end, color=INK, linewidth=0.5, linestyle=":")
    cells.draw_key(key)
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
    heights = [2.4 if len(groups) == 1 else 1.5] * len(groups) + [cells.key_height]
    figure = new_figure(sum(heights) + 0.5, selection.title)
    *axes, key = figure.subplots(len(heights), 1, height_ratios=heights)
    scale = p.scale_for(cells.values[~np.isnan(cells.values)], [cells.reference])
    for ax, names in zip(axes, groups, strict=True):
        for name in names:
            ax.stairs(values[name], np.arange(cells.count + 1), baseline=None, **looks[name].line)
        p.draw_reference(ax, cells.reference, "y")
        p.apply_scale(ax, "y", scale, ticks=5)
        ax.set(xticks=[], xlim=(0, cells.count), ylabel=p.axis_label(selection.words, scale))
        legend(ax, [looks[name] for name in names], markers=False, **BESIDE)
    cells.draw_key(key)
    return figure
