"""Coverage against width, with each method named beside its point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.core.data import Array
from simstudy.core.errors import InputError
from simstudy.report.averages import averaged
from simstudy.report.figures import panels as p
from simstudy.report.figures.rendering import text_width
from simstudy.report.figures.style import (
    FAINT,
    FORM,
    INK,
    Figure,
    Look,
    new_figure,
    place_axes,
)
from simstudy.report.view import View

SIZE, LINE = 6.5, 0.11  # of a label: points, and inches
# The axes span at least this much, so that trifling differences look trifling.
LEAST_WIDTH_RATIO, LEAST_COVERAGE_SPAN = 1.3, 0.03


def tradeoff(
    view: View,
    estimand: str | None = None,
    level: float | None = None,
    methods: p.Names = None,
    by: p.Names = None,
) -> Figure:
    """Mean coverage against mean width, with 1.96 Monte Carlo standard errors each way."""
    coverage = view.select("coverage", estimand, level, methods)
    width = view.select("width", coverage.estimand, level, coverage.methods)
    found, looks, level = p.panels(view, coverage, by), p.method_looks(view), coverage.level or 0.0
    points = []
    for _, rows in found:
        table = averaged(view, replace(coverage, rows=rows)).set_index("method")
        own = averaged(view, replace(width, rows=width.rows[width.rows["row"].isin(rows["row"])]))
        table[["width", "width_mcse"]] = own.set_index("method")[["value", "mcse"]]
        points.append(table[np.isfinite(table["width"])].fillna(0))
    if not all(map(len, points)):
        raise InputError(f"{width.title}: there is no finite figure to draw")
    across, up = _scales(pd.concat(points), level, view.rule.floor(level))
    form = FORM.get()
    columns = min(1 if form.is_narrow else 2, len(found))
    lines, top = math.ceil(len(found) / columns), p.title_height(found) + 0.12
    size = (form.width - 0.7) / columns - 0.1, max(2.3, 0.17 * max(map(len, points)))
    title = coverage.title.replace("Coverage", "Coverage against mean width", 1)
    figure = new_figure(lines * (size[1] + top + 0.2) + 0.65, title, fixed=True)
    for at, (panel, table) in enumerate(zip(found, points, strict=True)):
        line, column = divmod(at, columns)
        corner = 0.7 + column * (size[0] + 0.1), 0.48 + (lines - 1 - line) * (size[1] + top + 0.2)
        ax = place_axes(figure, *corner, *size)
        p.apply_scale(ax, "x", across, ticks=5)
        p.apply_scale(ax, "y", up, ticks=6, labelled=column == 0)
        ax.axhline(level, color=INK, linewidth=0.7)
        ax.axhline(view.rule.floor(level), color=FAINT, linewidth=0.7, linestyle=(0, (3, 2)))
        ax.set_title(panel.title)
        _points(
            ax,
            table,
            [looks[name] for name in table.index],
            np.array(size),
            (level, view.rule.floor(level)),
        )
    figure.supxlabel(p.axis_label("mean width", across), y=0.08 / figure.get_figheight())
    figure.supylabel("mean coverage", x=0.08 / form.width)
    return figure


def _scales(table: pd.DataFrame, level: float, floor: float) -> tuple[p.AxisRange, p.AxisRange]:
    x, y = (
        np.concatenate([table[name] + sign * 1.96 * table[error] for sign in (-1, 1)])
        for name, error in (("width", "width_mcse"), ("value", "mcse"))
    )
    x = np.maximum(x, table["width"].min() / 2)
    stretch = max(1.08, math.sqrt(LEAST_WIDTH_RATIO * x.min() / (x.max() or 1)))
    low, high = min(*y, floor), max(*y, level)
    margin = max(0.04 * (high - low), (LEAST_COVERAGE_SPAN - (high - low)) / 2)
    across = p.scale_for([x.min() / stretch, x.max() * stretch], log=x.max() > 3 * x.min())
    return across, p.scale_for([low - margin, high + margin], log=False)


def _points(
    ax: Any, table: pd.DataFrame, looks: Sequence[Look], size: Array, lines: tuple[float, float]
) -> None:
    x, y, colours = table["width"], table["value"], [look.colour for look in looks]
    dx, dy = 1.96 * table["width_mcse"], 1.96 * table["mcse"]
    ax.hlines(y, x - dx, x + dx, colours, linewidth=0.8, zorder=3, gid="width errors")
    ax.vlines(x, y - dy, y + dy, colours, linewidth=0.8, zorder=3, gid="coverage errors")
    areas = [30 if look.own else 12 for look in looks]
    ax.scatter(x, y, areas, colours, edgecolors=INK, linewidths=0.3, zorder=4, gid="means")
    places, ends = (
        (ax.transScale + ax.transLimits).transform(np.column_stack(at)) * size
        for at in ((x, y), (x + dx, y + dy))
    )
    widths = np.array([text_width(look.label, SIZE, look.own) for look in looks])
    centres = label_centres(
        places, widths, size, np.interp(lines, ax.get_ylim(), (0, size[1])), ends - places
    )
    ends = np.clip(
        places,
        *(centres + sign * np.column_stack([widths, 0 * widths + LINE]) / 2 for sign in (-1, 1)),
    )
    path = np.stack([places, ends, np.nan * ends], axis=1).reshape(-1, 2) / size
    ax.plot(*path.T, color=FAINT, linewidth=0.35, transform=ax.transAxes, zorder=2)
    for look, centre in zip(looks, centres / size, strict=True):
        style = {"fontsize": SIZE, "weight": "bold" if look.own else "normal", "zorder": 5}
        ax.text(*centre, look.label, transform=ax.transAxes, ha="center", va="center", **style)


def label_centres(
    points: Array, widths: Array, size: Array, lines: Array, errors: Array | None = None
) -> Array:
    """For each point in turn, the most crowded first, the nearest free place, off the level
    lines if it can be. All in inches."""
    x, y = (np.arange(0, side, 0.035) for side in size)
    gaps = np.linalg.norm(points[:, None] - points, axis=-1)
    taken, reach = points, np.full(points.shape, 0.05)  # the centres and half sides of boxes
    if errors is not None:
        taken = np.tile(points, (3, 1))
        reach = np.vstack([reach, errors * [1, 0] + 0.01, errors * [0, 1] + 0.01])
    centres = np.empty_like(points)
    for at in np.argsort(-np.exp(-gaps / 0.2).sum(axis=1), kind="stable"):
        half = np.array([widths[at] * 0.53 + 0.02, LINE / 2])
        dx, dy = np.abs(x - points[at, 0]), np.abs(y - points[at, 1])[:, None]
        cost = np.hypot(np.maximum(dx - half[0], 0), np.maximum(dy - half[1], 0)) + 0.25 * dy
        cost[:, (x < half[0]) | (x > size[0] - half[0])] += 100
        cost[(y < half[1]) | (y > size[1] - half[1])] += 100
        cost[(np.abs(y[:, None] - lines) < 0.8 * half[1]).any(axis=1)] += 0.4
        across, up = (
            np.abs(grid - taken[:, [axis]]) < half[axis] + reach[:, [axis]]
            for axis, grid in enumerate((x, y))
        )
        cost += 10.0 * up.T @ across  # for each box that the label would overlap
        row, column = np.unravel_index(cost.argmin(), cost.shape)
        centres[at] = x[column], y[row]
        taken, reach = np.vstack([taken, centres[at]]), np.vstack([reach, half])
    return centres
