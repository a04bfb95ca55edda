"""Densities over configurations, and our figures against a paper's."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from simstudy.core.data import Array
from simstudy.core.errors import InputError
from simstudy.performance.measures import SHARES
from simstudy.report.figures import panels as p
from simstudy.report.figures.by_method import ROW, label_rows
from simstudy.report.figures.style import Figure, Look, new_figure, short
from simstudy.report.figures.trends import by_group
from simstudy.report.published import AGREEMENT, comparison
from simstudy.report.view import View


def density(
    view: View,
    measure: str = "coverage",
    estimand: str | None = None,
    level: float | None = None,
    methods: p.Names = None,
    by: p.Names = None,
) -> Figure:
    """A kernel estimate of the measure's distribution over configurations."""
    selection = view.select(measure, estimand, level, methods)
    found = p.panels(view, selection, by)
    bounds = (0.0, 1.0) if measure in SHARES else (-math.inf, math.inf)

    everything = pd.concat(panel.rows for panel in found)
    line = p.reference(measure, everything)
    scale = p.scale_for(everything["value"], [line], log=False)

    def draw(ax: Any, rows: pd.DataFrame, look: Look) -> None:
        least = np.nan_to_num(rows["mcse"].max()) / 2
        ax.plot(*kernel_density(rows["value"].to_numpy(), least, bounds), **look.line)

    def finish(ax: Any, first: bool) -> None:
        p.draw_reference(ax, line, "x")
        p.apply_scale(ax, "x", scale, ticks=3)
        ax.set(yticks=[], ylim=(0, None))
        ax.spines["left"].set_visible(False)

    figure = by_group(view, selection, found, draw, finish, markers=False)
    figure.supxlabel(selection.words)
    figure.supylabel("density over configurations")
    return figure


def kernel_density(values: Array, least: float, bounds: tuple[float, float]) -> tuple[Array, Array]:
    """Silverman's bandwidth, but at least `least`. Mass beyond the bounds is reflected."""
    quartiles = np.subtract(*np.quantile(values, [0.75, 0.25])) / 1.34
    spread = min(values.std(), quartiles) or values.std()
    width = max(0.9 * spread * len(values) ** -0.2, least) or 1e-3 * (abs(values[0]) or 1)
    low, high = max(bounds[0], values.min() - 3 * width), min(bounds[1], values.max() + 3 * width)
    grid = np.linspace(low, high, 200)
    points = np.concatenate([values, *(2 * b - values for b in bounds if math.isfinite(b))])
    heights = np.zeros(len(grid))
    for part in np.array_split(points, -(-len(points) // 500)):  # to bound the memory
        heights += np.exp(-np.minimum(((grid[:, None] - part) / width) ** 2 / 2, 700)).sum(axis=1)
    return grid, heights / (len(values) * width * math.sqrt(2 * math.pi))


def published(view: View) -> Figure:
    """The differences from the published figures, in standard errors."""
    table = comparison(view.stored)
    table = table[np.isfinite(table["z"])]
    if table.empty:
        raise InputError("this study has no published figures to compare with")
    looks = p.method_looks(view)
    names = [name for name in view.methods if name in set(table["method"])]
    groups = list(table.groupby(["measure", "estimand"], sort=False))
    lines, columns = p.shape(len(groups), p.label_width(looks[name] for name in names))
    band = p.banded(0.0, -AGREEMENT, AGREEMENT)
    scale = p.scale_for(table["z"], [band])
    figure = new_figure(lines * (ROW * len(names) + 0.6) + 0.5, "Our figures against the published")
    for at, ax in enumerate(p.add_axes(figure, lines, columns).flat):
        if at >= len(groups):
            ax.remove()
            continue
        (measure, estimand), rows = groups[at]
        label_rows(ax, [looks[name] for name in names], labelled=at % columns == 0)
        p.draw_reference(ax, band, "x")
        colours = [looks[name].colour for name in rows["method"]]
        ax.scatter(rows["z"], rows["method"].map(names.index), 9, colours, linewidths=0, zorder=3)
        p.apply_scale(ax, "x", scale)
        ax.set_title(short(f"{measure}, {view.labels.short(estimand)}"))
    figure.supxlabel(
        p.axis_label("ours minus published, in standard errors of the difference", scale)
    )
    return figure
