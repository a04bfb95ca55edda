"""A measure against a parameter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from simstudy.core.data import Array
from simstudy.core.errors import InputError
from simstudy.report.figures import panels as p
from simstudy.report.figures.style import (
    BESIDE,
    FORM,
    Figure,
    Look,
    legend,
    legend_height,
    new_figure,
)
from simstudy.report.view import Selection, View

PANEL_HEIGHT = 1.45  # inches
BANDWIDTH = 0.15  # of the parameter's range


def scatter(
    view: View,
    measure: str,
    estimand: str | None = None,
    level: float | None = None,
    methods: p.Names = None,
    by: p.Names = None,
    x: str | None = None,
) -> Figure:
    """A point for each configuration. The trend is local-linear, or on a grid joins the means."""
    parameters = view.parameters
    x = x or parameters.main_axis()
    if x is None or not parameters.is_numeric(x):
        raise InputError(f'"{x}" is not a number' if x else "no numeric parameter varies")
    selection = view.select(measure, estimand, level, methods)
    along = parameters.column(x).to_numpy(dtype=float)
    shown = along[selection.rows["row"].unique()] if view.shown else along
    selection.rows.loc[np.isnan(along[selection.rows["row"]]), "value"] = np.nan
    found = p.panels(view, selection, by, besides=x)
    across = p.scale_for(shown[~np.isnan(shown)], log=parameters.is_logarithmic(x))
    everything = pd.concat(panel.rows for panel in found)
    line = p.reference(measure, everything)
    scale = p.scale_for(everything["value"], [line])
    smooth = parameters.is_continuous(x)

    def draw(ax: Any, rows: pd.DataFrame, look: Look) -> None:
        places, values = along[rows["row"]], rows["value"].to_numpy()
        size, alpha = (1.6, 0.45) if len(rows) > 30 else (2.8, 0.8)
        dots = {"markersize": size, "alpha": alpha, "markeredgewidth": 0, "color": look.colour}
        ax.plot(places, values, look.marker, **dots, rasterized=len(rows) > 1000)
        if smooth and len(np.unique(places)) > 3:
            ax.plot(*_local_linear(places, values, across.log), **look.line)
        else:
            ax.plot(pd.Series(values).groupby(places).mean(), **look.line)

    def finish(ax: Any, first: bool) -> None:
        p.draw_reference(ax, line, "y")
        p.apply_scale(ax, "x", across, ticks=4)
        p.apply_scale(ax, "y", scale, ticks=5, labelled=first)

    figure = by_group(view, selection, found, draw, finish)
    figure.supxlabel(p.axis_label(parameters.long_label(x), across))
    figure.supylabel(p.axis_label(selection.words, scale))
    return figure


def by_group(
    view: View,
    selection: Selection,
    found: Sequence[p.Panel],
    draw: Callable[[Any, pd.DataFrame, Look], None],
    finish: Callable[[Any, bool], None],
    markers: bool = True,
) -> Figure:
    """The panels once for each group of methods, with the group's legend beside them.

    `draw` gets one method's rows in a panel. `finish` is told whether a panel starts its line.
    """
    looks, (lines, columns) = p.method_looks(view), p.crossed_shape(found)
    drawn = set(pd.concat(panel.rows["method"] for panel in found))
    groups = p.method_groups([name for name in selection.methods if name in drawn])
    each = (PANEL_HEIGHT + 0.6 * (lines * len(groups) == 1)) + p.title_height(found)
    keys = [[looks[name] for name in names] for names in groups]
    figure, blocks, owners = panel_blocks(selection.title, keys, each, lines, columns)
    for names, block, owner, shown in zip(groups, blocks, owners, keys, strict=True):
        parts = [p.Panel(title, rows[rows["method"].isin(names)]) for title, rows in found]
        for at, (ax, part) in enumerate(zip(block, parts, strict=False)):
            for name, rows in part.rows.groupby("method", observed=True):
                draw(ax, rows, looks[name])
            finish(ax, at % columns == 0)
            ax.set_title(part.title)
        for ax in block[len(found) :]:
            ax.set_axis_off()
        legend(owner, shown, markers=markers, **BESIDE)
    return figure


def panel_blocks(
    title: str, keys: list[list[Look]], height: float, lines: int, columns: int, foot: float = 0.0
) -> tuple[Figure, list[list[Any]], list[Any]]:
    """A block of axes for each legend, and the axes that own the legends. In a narrow figure those
    are rows of their own. With a `foot`, a last block has one axes of that height."""
    is_narrow = FORM.get().is_narrow
    heights = [h for shown in keys for h in [legend_height(shown)] * is_narrow + [height] * lines]
    heights += [foot] if foot else []
    figure = new_figure(sum(heights) + 0.6 + 0.25 * is_narrow * len(keys) * lines, title)
    grid, blocks, owners = figure.add_gridspec(len(heights), columns, height_ratios=heights), [], []
    for top in range(0, len(keys) * (lines + is_narrow), lines + is_narrow):
        places = np.ndindex(lines, columns)
        blocks.append([figure.add_subplot(grid[top + is_narrow + r, c]) for r, c in places])
        owners.append(figure.add_subplot(grid[top, :]) if is_narrow else blocks[-1][columns - 1])
        if is_narrow:
            owners[-1].set_axis_off()
    return figure, blocks + ([[figure.add_subplot(grid[-1, :])]] if foot else []), owners


def _local_linear(x: Array, y: Array, log: bool) -> tuple[Array, Array]:
    x = np.log(x) if log else x
    grid = np.linspace(x.min(), x.max(), 40)
    distance = (x - grid[:, None]) / (BANDWIDTH * np.ptp(x))
    weights = np.exp(-(distance**2) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    centre = (weights * distance).sum(axis=1)
    centred = distance - centre[:, None]
    slope = (weights * centred) @ y / np.maximum((weights * centred**2).sum(axis=1), 1e-9)
    return np.exp(grid) if log else grid, np.clip(weights @ y - slope * centre, y.min(), y.max())
