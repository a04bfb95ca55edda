"""Figures with a row for each method: box plots and lollipops."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb

from simstudy.io.messages import as_list
from simstudy.report.averages import averaged
from simstudy.report.figures import panels as p
from simstudy.report.figures.style import FORM, HIGHLIGHT, INK, Figure, Look, new_figure
from simstudy.report.view import Selection, View

ROW = 0.16  # inches
FEWEST_FOR_BOX = 5


def box(
    view: View,
    measure: str,
    estimand: str | None = None,
    level: float | None = None,
    methods: p.Names = None,
    by: p.Names = None,
) -> Figure:
    """Quartiles over configurations, whiskers to 1.5 box lengths, and the points beyond."""
    selection = view.select(measure, estimand, level, methods, all_levels="level" in as_list(by))
    found = p.panels(view, selection, by)
    references = [p.reference(measure, panel.rows) for panel in found]
    scale = p.scale_for(np.concatenate([panel.rows["value"] for panel in found]), references)
    return _by_method(view, selection, found, references, scale, _boxes)


def lollipop(
    view: View,
    measure: str,
    estimand: str | None = None,
    level: float | None = None,
    methods: p.Names = None,
    by: p.Names = None,
) -> Figure:
    """Means over configurations, with 1.96 Monte Carlo standard errors on either side."""
    selection = view.select(measure, estimand, level, methods, all_levels="level" in as_list(by))
    found, references = [], []
    for panel in p.panels(view, selection, by):
        means = averaged(view, replace(selection, rows=panel.rows)).fillna({"mcse": 0})
        references.append(p.reference(measure, panel.rows, means["n"].median()))
        found.append(p.Panel(panel.title, means))
    ends = [m["value"] + sign * 1.96 * m["mcse"] for _, m in found for sign in (-1, 1)]
    scale = p.scale_for(np.concatenate(ends), references)
    if not scale.log and references[0] is None:
        scale = p.scale_for(np.concatenate([*ends, [0]]))
    return _by_method(view, selection, found, references, scale, _lollipops)


def _by_method(
    view: View,
    selection: Selection,
    found: Sequence[p.Panel],
    references: Sequence[p.Ideal | None],
    scale: p.AxisRange,
    marks: Callable[[Any, dict[int, Any], list[Look], float], None],
) -> Figure:
    names, looks = selection.methods, p.method_looks(view)
    shown = [looks[name] for name in names]
    rows, columns = p.shape(len(found), p.label_width(shown))
    height = rows * (ROW * (len(names) + 1) + p.title_height(found) + 0.3) + 0.5
    figure = new_figure(height, selection.title)
    axes = p.add_axes(figure, rows, columns)
    for at, ax in enumerate(axes.flat):
        if at >= len(found):
            ax.remove()
            continue
        label_rows(ax, shown, labelled=at % columns == 0)
        p.draw_reference(ax, references[at], "x")
        figures = found[at].rows[["value", "mcse"]].to_numpy()
        places = found[at].rows.groupby("method", observed=True).indices
        groups = {row: figures[places[name]] for row, name in enumerate(names) if name in places}
        origin = references[at] or p.Ideal(scale.low if scale.log else 0.0)
        marks(ax, groups, shown, origin.line)
        p.apply_scale(ax, "x", scale, ticks=max(3, round(FORM.get().width / 0.9) // columns))
        ax.set_title(found[at].title)
    figure.supxlabel(p.axis_label(selection.words, scale))
    return figure


def label_rows(ax: Any, shown: Sequence[Look], labelled: bool = True) -> None:
    """Methods down the side, with the user's own picked out."""
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.set_yticks(range(len(shown) * labelled), [look.label for look in shown] * labelled)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    guides = [[(0, row), (1, row)] for row in range(len(shown))]
    _strokes(ax, guides, "#ededed", linewidths=0.5, transform=ax.get_yaxis_transform(), zorder=0.2)
    if own := [row for row, look in enumerate(shown) if look.own]:
        bands = [[(0, r - 0.5), (1, r - 0.5), (1, r + 0.5), (0, r + 0.5)] for r in own]
        style = {"color": HIGHLIGHT, "linewidth": 0, "transform": ax.get_yaxis_transform()}
        ax.add_collection(PolyCollection(bands, zorder=0.3, **style), autolim=False)
        for tick, look in zip(ax.yaxis.get_major_ticks(), shown, strict=False):
            tick.label1.set_fontweight("bold" if look.own else "normal")


def _strokes(ax: Any, lines: list[Any], colour: str, **style: Any) -> None:
    """As one path with gaps, which a PDF takes many times faster than a path for each."""
    path = np.reshape([[*line, (np.nan, np.nan)] for line in lines], (-1, 2))
    ax.add_collection(LineCollection([path], colors=colour, **style), autolim=False)


def _boxes(ax: Any, groups: dict[int, Any], shown: list[Look], _: float) -> None:
    # Three collections, for `Axes.bxp` makes seven artists a box and is many times slower.
    boxes, colours = [], []
    points: dict[int, list[Any]] = {}  # by size: a PDF draws a dot of one size many times faster
    lines: list[Any] = []
    for row, group in groups.items():
        values = group[:, 0]
        inside = np.zeros(len(values), dtype=bool)
        if len(values) >= FEWEST_FOR_BOX:
            first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
            inside = np.abs(values - (first + third) / 2) <= 2 * (third - first)
            top, bottom = row - 0.33, row + 0.33
            boxes.append([(first, top), (third, top), (third, bottom), (first, bottom)])
            colours.append(shown[row].colour)
            lines += [
                [(min(first, values[inside].min()), row), (first, row)],
                [(third, row), (max(third, values[inside].max()), row)],
                [(median, top), (median, bottom)],
            ]
        if dots := [(value, row, to_rgb(shown[row].colour)) for value in values[~inside]]:
            points.setdefault(3 if inside.any() else 12, []).extend(dots)
    style: dict[str, Any] = {"edgecolors": INK, "linewidths": 0.4, "zorder": 3, "gid": "boxes"}
    ax.add_collection(PolyCollection(boxes, facecolors=colours, **style))
    _strokes(ax, lines, INK, linewidths=0.7, zorder=4)
    for size, dots in points.items():
        x, y, fills = map(np.array, zip(*dots, strict=True))
        ax.scatter(x, y, size, fills, linewidths=0, zorder=4, rasterized=len(dots) > 2000)


def _lollipops(ax: Any, groups: dict[int, Any], shown: list[Look], origin: float) -> None:
    rows, colours = list(groups), [shown[row].colour for row in groups]
    value, mcse = np.array([group[0] for group in groups.values()]).T
    ax.hlines(rows, origin, value, colours, linewidth=1.2, zorder=3)
    ax.scatter(value, rows, 20, colours, edgecolors=INK, linewidths=0.4, zorder=4)
    ends = np.concatenate([value - 1.96 * mcse, value + 1.96 * mcse])
    ax.scatter(ends, rows * 2, 22, INK, marker="|", linewidths=0.6, zorder=3.5)
