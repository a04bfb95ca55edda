"""The answer in one picture: each method's coverage, its verdict, and what it pays in width."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from simstudy.core.data import Array
from simstudy.core.errors import InputError
from simstudy.io.messages import chosen_names
from simstudy.report.advice.ranking import Standings, judge
from simstudy.report.figures import panels as p
from simstudy.report.figures.by_method import label_rows
from simstudy.report.figures.rendering import text_width
from simstudy.report.figures.style import (
    FAINT,
    FORM,
    INK,
    Figure,
    Look,
    new_figure,
    place_axes,
    title_room,
)
from simstudy.report.page.contents import MOST_ANSWERED
from simstudy.report.tables.cells import percent
from simstudy.report.view import View
from simstudy.results.verdicts import FALLS_SHORT, HOLDS, UNDECIDED

ROW = 0.175  # inches
REACH = 0.16  # beyond the level; what lies further out is written at the edge
REFUTED = "refuted"
COLOURS = {HOLDS: "#14589c", UNDECIDED: "#a86a00", FALLS_SHORT: "#b3261e", REFUTED: "#b3261e"}
SPREAD, BEYOND = "#b9c0c7", "#fcf0ee"
SMALL = 6.5


def answer(
    view: View,
    estimand: str | None = None,
    level: float | None = None,
    methods: p.Names = None,
    measure: str | None = None,
    scenario: str | None = None,
) -> Figure:
    """By default of intervals, or of tests if there are none; `measure` can say "rejection"."""
    standings = _standings(view.within(scenario), estimand, level, measure)
    verdicts = standings.verdicts
    names = standings.leading(MOST_ANSWERED)
    if methods is not None:
        chosen = chosen_names(standings.order, methods, "has a verdict here")
        names = [name for name in standings.order if name in chosen]
    table, looks = verdicts.table.loc[names], p.method_looks(view)
    shown = [looks[name] for name in names]
    words = [
        REFUTED if standings.is_refuted(n) and v != FALLS_SHORT else v
        for n, v in table["verdict"].items()
    ]
    merits = _merits(standings, names)

    form, far = FORM.get(), _beyond(standings, table)
    colours = [INK if form.plain else COLOURS[word] for word in words]
    title, entries = verdicts.judged.title.replace("Rejection rate", "Size"), _key(standings, table)
    key_lines = len(entries) if form.is_narrow else 1
    bottom, height = 0.6 if form.is_narrow else 0.48, max(0.54, ROW * len(names) + 0.04)
    figure = new_figure(height + bottom + 0.49 + 0.135 * key_lines, title, fixed=True)
    # Figures beyond the scale have a column of their own, on the side on which they lie.
    gutter = max(text_width(text, SMALL) + 0.08 * bool(text) for text in far)
    before, after = (0.0, gutter) if verdicts.is_test else (gutter, 0.0)
    left, told = p.label_width(shown) + before, 0.12 if form.plain else 0.85
    last = 0.0 if merits is None else 0.5 if form.is_narrow else 1.85
    right = max(left + 0.4, form.width - after - told - last)
    ax = place_axes(figure, left, bottom, right - left, height)
    label_rows(ax, shown)
    ax.tick_params(axis="y", pad=2 + 72 * before)
    _coverages(ax, standings, table, colours)
    for row, (word, name) in enumerate(zip(words, names, strict=True)):
        if far[row]:
            _beside(ax, row, far[row], at_end=verdicts.is_test, fontsize=SMALL)
        if not form.plain:
            word += " \u2020" * (not table.at[name, "everywhere"]) + " \u2021" * (
                name in standings.flaws
            )
            weight = "bold" if words[row] == HOLDS else "normal"
            _beside(ax, row, word, after, color=colours[row], weight=weight)
    if merits is not None:
        _merit_column(
            place_axes(figure, right + after + told, bottom, last - 0.45, height),
            standings,
            merits,
            shown,
            colours,
        )
    figure.legend(
        [Line2D([], [], **style) for style in entries.values()],
        list(entries),
        loc="upper center",
        bbox_to_anchor=(0.5, 1 - (title_room(title) + 0.08) / figure.get_figheight()),
        ncols=len(entries) // key_lines,
        columnspacing=1.2 if len(entries) < 5 else 0.4,
        labelspacing=0.3,
        fontsize=None if len(entries) < 5 else SMALL,
        handlelength=1.6,
    )
    return figure


def _standings(
    view: View, estimand: str | None, level: float | None, measure: str | None
) -> Standings:
    counts = view.hit_counts
    kinds = (
        [] if estimand is None else list(counts["measure"][counts["estimand"] == estimand].unique())
    )
    measure = measure or min(kinds or counts["measure"].unique(), default="coverage")
    estimand = view.select(measure, estimand).estimand
    verdicts = judge(view, estimand, view.checked_level(level), is_test=measure == "rejection")
    if verdicts is None or measure not in ("coverage", "rejection"):
        raise InputError(f'there is no verdict on the {measure} of "{estimand}"')
    return verdicts.standings


def _merits(standings: Standings, names: list[str]) -> pd.DataFrame | None:
    """Each width relative to the best method's, or each power that is over all configurations."""
    if standings.verdicts.by_power:
        table = standings.verdicts.table.loc[names]
        found = table[["power", "power_mcse"]].set_axis(["value", "mcse"], axis=1)
        found.loc[~table["everywhere"]] = np.nan
    else:
        found = standings.compared(names, standings.best, ratio=True)
    return found if np.isfinite(found["value"]).any() else None


def _beside(
    ax: Any, row: float, text: str, gap: float = 0.0, *, at_end: bool = True, **style: Any
) -> None:
    shift = (gap + 4 / 72) * (1 if at_end else -1)
    where = ax.get_yaxis_transform() + ScaledTranslation(shift, 0, ax.figure.dpi_scale_trans)
    side = "left" if at_end else "right"
    ax.text(
        int(at_end), row, text, transform=where, ha=side, va="center", **{"fontsize": 7} | style
    )


def _marks(
    standings: Standings, table: pd.DataFrame
) -> tuple[pd.DataFrame, Array, float, p.AxisRange]:
    """The quartiles, what stress found, the nominal value, and a scale for those near it."""
    verdicts = standings.verdicts
    values = verdicts.judged.rows.groupby("method", observed=True)["value"]
    spread = values.quantile(np.linspace(0, 1, 5)).unstack().rename(index=str).reindex(table.index)
    found = standings.stressed["value"].reindex(table.index).to_numpy(dtype=float)
    nominal = 1 - verdicts.level if verdicts.is_test else verdicts.level
    bounds = table[["worst_lower", "worst_upper", "limit"]].to_numpy().ravel()
    marks = np.concatenate([spread.to_numpy().ravel(), bounds, found, [nominal]])
    ends = np.clip([np.nanmin(marks), np.nanmax(marks)], nominal - REACH, nominal + REACH)
    return spread, found, nominal, p.scale_for(ends, log=False)


def _beyond(standings: Standings, table: pd.DataFrame) -> list[str]:
    """For each method, the figures that lie off the scale."""
    _, found, _, scale = _marks(standings, table)
    texts = []
    for pair in zip(found, table["worst"], strict=True):
        marked = zip("\u00d7\u2022", pair, strict=True)
        texts.append(
            "  ".join(f"{m} {x:.2f}" for m, x in marked if x < scale.low or x > scale.high)
        )
    return texts


def _coverages(ax: Any, standings: Standings, table: pd.DataFrame, colours: list[str]) -> None:
    verdicts, rows, form = standings.verdicts, np.arange(len(table)), FORM.get()
    (spread, found, nominal, scale), limit = _marks(standings, table), table["limit"].iloc[0]
    if not form.plain:
        edge = scale.high if verdicts.is_test else scale.low
        ax.axvspan(limit, edge, color=BEYOND, linewidth=0, zorder=0.1)
    ax.hlines(rows, spread[0.0], spread[1.0], SPREAD, linewidth=1, gid="range")
    ax.hlines(rows, spread[0.25], spread[0.75], SPREAD, linewidth=6.5, gid="quartiles")
    ax.hlines(
        rows,
        table["worst_lower"],
        table["worst_upper"],
        colours,
        linewidth=2,
        zorder=3,
        gid="bounds",
    )
    ax.scatter(
        table["worst"], rows, 16, colours, edgecolors="white", linewidths=0.5, zorder=4, gid="worst"
    )
    ax.scatter(found, rows, 16, INK, marker="x", linewidths=1, zorder=5, gid="stress")
    ax.axvline(nominal, color=INK, linewidth=0.8, zorder=2)
    colour = INK if form.plain else COLOURS[FALLS_SHORT]
    ax.axvline(limit, color=colour, linewidth=0.8, linestyle=(0, (3, 2)), zorder=2)
    p.apply_scale(ax, "x", scale, ticks=3 if form.is_narrow else 6)
    what = "size, where the hypothesis is true" if verdicts.is_test else "coverage"
    lines = f"nominal {percent(nominal)} (solid)", f"limit {percent(limit)} (dashed)"
    short = "\n".join([what.partition(",")[0], *lines])
    ax.set_xlabel(
        short if form.is_narrow else f"{what}: {', '.join(lines)}",
        labelpad=2 if form.is_narrow else 4,
    )


def _merit_column(
    ax: Any, standings: Standings, merits: pd.DataFrame, shown: list[Look], colours: list[str]
) -> None:
    """In a narrow figure, the numbers alone."""
    label_rows(ax, shown, labelled=False)
    for row, x in enumerate(merits["value"].fillna(-1)):
        if x >= 0:
            _beside(ax, row, "\u221e" if np.isinf(x) else f"{x:.2f}" if x < 100 else f"{x:.0e}")
    if FORM.get().is_narrow:
        ax.set_axis_off()
        _beside(
            ax,
            len(shown) + 0.6,
            "mean\npower" if standings.verdicts.by_power else "relative\nwidth",
            -0.08,
            fontsize=SMALL,
        )
    else:
        _widths(ax, standings, merits, colours)


def _widths(ax: Any, standings: Standings, merits: pd.DataFrame, colours: list[str]) -> None:
    value = merits["value"].where(np.isfinite(merits["value"]))
    half, rows, by_power = (
        1.96 * merits["mcse"].fillna(0),
        np.arange(len(merits)),
        standings.verdicts.by_power,
    )
    origin = 0.0 if by_power else 1.0
    ends = [
        *(value - half).dropna(),
        *(value + half).dropna(),
        *([0, 1] if by_power else [0.9, 1.1]),
    ]
    scale = p.scale_for(ends, log=not by_power and min(ends) > 0 and max(ends) > 10 * min(ends))
    ax.axvline(origin, color=INK, linewidth=0.8)
    ax.hlines(rows, origin, value, SPREAD, linewidth=1)
    ax.hlines(rows, value - half, value + half, colours, linewidth=2, zorder=3, gid="merit errors")
    ax.scatter(value, rows, 14, colours, linewidths=0, zorder=4, gid="merit")
    p.apply_scale(ax, "x", scale, ticks=3)
    best = p.short(standings.verdicts.view.labels.method(standings.best), 24)
    ax.set_xlabel("mean power" if by_power else f"mean width relative to\n{best}", labelpad=2)


def _key(standings: Standings, table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    entries: dict[str, dict[str, Any]] = {
        "configurations: range, quartiles": {"color": SPREAD, "linewidth": 5},
        "the worst, with 95% bounds": {
            "color": INK,
            "linewidth": 2,
            "marker": "o",
            "markersize": 4,
        },
    }
    if table.index.isin(standings.stressed.index).any():
        entries["found by stress"] = {"color": INK, "linestyle": "", "marker": "x", "markersize": 4}
    if FORM.get().plain:
        return entries
    if not table["everywhere"].all():
        entries["where it applies"] = {"color": FAINT, "linestyle": "", "marker": "$\u2020$"}
    if table.index.isin(list(standings.flaws)).any():
        entries["biased or powerless"] = {"color": FAINT, "linestyle": "", "marker": "$\u2021$"}
    return entries
