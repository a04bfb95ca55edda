"""Densities over configurations, coverage against width, and our figures against a paper's."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.core.data import Array
from simstudy.core.errors import InputError
from simstudy.performance.names import SHARES
from simstudy.report.averages import averaged
from simstudy.report.cells import percent
from simstudy.report.comparison import AGREEMENT, comparison
from simstudy.report.figures import panels as p
from simstudy.report.figures.by_method import ROW, label_rows
from simstudy.report.figures.style import INK, Figure, Look, legend, new_figure, short
from simstudy.report.figures.trends import by_group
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

    def draw(ax: Any, rows: pd.DataFrame, look: Look) -> None:
        least = np.nan_to_num(rows["mcse"].max()) / 2
        ax.plot(*kernel_density(rows["value"].to_numpy(), least, bounds), **look.line)

    def finish(ax: Any, rows: pd.DataFrame, group: pd.DataFrame, first: bool) -> None:
        line = p.reference(measure, group)
        p.draw_reference(ax, line, "x")
        p.apply_scale(ax, "x", p.scale_for(group["value"], [line], log=False), ticks=3)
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
    heights = np.array([np.exp(-(((at - points) / width) ** 2) / 2).sum() for at in grid])
    return grid, heights / (len(values) * width * math.sqrt(2 * math.pi))


def tradeoff(
    view: View,
    estimand: str | None = None,
    level: float | None = None,
    methods: p.Names = None,
    by: p.Names = None,
) -> Figure:
    """Mean coverage against mean width. A line runs down to the worst configuration."""
    coverage = view.select("coverage", estimand, level, methods)
    width = view.select("width", coverage.estimand, level, coverage.methods)
    found, looks = p.panels(view, coverage, by), p.method_looks(view)
    points = []
    for _, rows in found:
        table = averaged(view, replace(coverage, rows=rows)).set_index("method")
        own = replace(width, rows=width.rows[width.rows["row"].isin(rows["row"])])
        table["width"] = averaged(view, own).set_index("method")["value"]
        table["worst"] = rows.groupby("method", observed=True)["value"].min()
        points.append(table[np.isfinite(table["width"])])
    if not all(map(len, points)):
        raise InputError(f"{width.title}: there is no finite figure to draw")
    line = p.reference("coverage", coverage.rows)
    up = p.scale_for(pd.concat(points)[["value", "worst"]].to_numpy(), [line])
    lines, columns = p.shape(len(found)) if len(found) != 4 else (2, 2)
    key_columns = min(len(coverage.methods), 5 if max(map(len, coverage.methods)) < 15 else 3)
    key_height = 0.15 * math.ceil(len(coverage.methods) / key_columns)
    title = f"Coverage against mean width for {coverage.estimand} at {percent(coverage.level or 0)}"
    figure = new_figure(lines * (2 + p.title_height(found)) + key_height + 0.5, title)
    for at, ax in enumerate(p.add_axes(figure, lines, columns).flat):
        if at >= len(found):
            ax.remove()
            continue
        for name, point in points[at].iterrows():
            look = looks[name]
            ax.plot(
                [point["width"]] * 2, point[["worst", "value"]], color=look.colour, linewidth=0.7
            )
            edge = {"markeredgecolor": INK, "markeredgewidth": 1.2 if look.own else 0.3}
            size = 7 if look.own else 4.5
            ax.plot(
                point["width"],
                point["value"],
                look.marker,
                color=look.colour,
                markersize=size,
                zorder=4,
                **edge,
            )
        p.draw_reference(ax, line, "y")
        across = p.scale_for(points[at]["width"])
        p.apply_scale(ax, "x", across)
        p.apply_scale(ax, "y", up, ticks=5, labelled=at % columns == 0)
        ax.set(title=found[at].title, xlabel=p.axis_label("mean width", across))
    figure.supylabel("coverage")
    shown = [looks[name] for name in coverage.methods]
    legend(figure, shown, lines=False, loc="outside lower center", ncols=key_columns)
    return figure


def published(view: View) -> Figure:
    """The differences from the published figures, in standard errors."""
    table = comparison(view.stored)
    table = table[np.isfinite(table["z"])]
    if table.empty:
        raise InputError("this study has no published figures to compare with")
    looks = p.method_looks(view)
    names = [name for name in view.methods if name in set(table["method"])]
    groups = list(table.groupby(["measure", "estimand"], sort=False))
    lines, columns = p.shape(len(groups))
    band = p.Reference(0.0, (-AGREEMENT, AGREEMENT))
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
        ax.set_title(short(f"{measure}, {estimand}"))
    figure.supxlabel("ours minus published, in standard errors of the difference")
    return figure
