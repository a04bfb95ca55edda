"""Methods down and scenarios across, each cell with its verdict and its relative width."""

from __future__ import annotations

import textwrap

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from simstudy.core.errors import InputError
from simstudy.io.messages import chosen_names
from simstudy.report.advice import scorecard as card
from simstudy.report.figures import panels as p
from simstudy.report.figures.by_method import label_rows
from simstudy.report.figures.rendering import text_width
from simstudy.report.figures.style import (
    FORM,
    INK,
    Figure,
    literal,
    looks,
    new_figure,
    place_axes,
    short,
)
from simstudy.report.page.contents import MOST_ROWS
from simstudy.report.tables.cells import percent
from simstudy.report.view import View
from simstudy.results.verdicts import FALLS_SHORT, HOLDS, UNDECIDED

ROW, SMALL = 0.16, 6.5
# Sign, fill and ink. The signs differ and the fills darken, so that no colour is needed.
_CELLS = {
    HOLDS: ("\u2713", "#14589c", "white"),
    UNDECIDED: ("?", "#c5d5e6", INK),
    card.RULED_OUT: ("!", "#f7dcd0", "#b3261e"),
    FALLS_SHORT: ("\u00d7", "#f4f4f4", "#666666"),
}


def scorecard(view: View, estimand: str | None = None, methods: p.Names = None) -> Figure:
    if estimand is not None:
        view.select("mse" if "mse" in view.measures.get(estimand, ()) else "coverage", estimand)
    table = card.scorecard(view, estimand := estimand or card.own_estimand(view))
    scenarios, table = list(table["scenario"].unique()), table[table["verdict"].isin(_CELLS)]
    if table.empty:
        raise InputError("there is no verdict for a scorecard")
    holds = (table["verdict"] == HOLDS).groupby(table["method"]).sum()
    names = [name for name in view.methods if name in holds]
    leading = sorted(names, key=lambda name: (name not in view.own, -holds[name]))[:MOST_ROWS]
    names = chosen_names(names, leading if methods is None else methods, "has a verdict here")
    names.sort(key=lambda name: (name not in view.own, view.methods.index(name)))
    # No daggers: they would tell against a method in every scenario for the sake of one.
    plain = looks(view.methods, view.own, view.labels.method)
    shown, form = [plain[name] for name in names], FORM.get()

    left = p.label_width(shown)
    across = min(0.9, (form.width - left - 0.08) / len(scenarios))
    headings = [
        literal("\n".join(textwrap.wrap(name, int(across / 0.052) + 1, break_long_words=False)))
        for name in scenarios
    ]
    lines = [heading.splitlines() for heading in headings]
    top, turned = 0.12 * max(map(len, lines)), False
    if max(text_width(line, SMALL) for own in lines for line in own) > across or top > 0.4:
        headings, turned = list(map(short, scenarios)), True
        top = max(text_width(heading, SMALL) for heading in headings)
    subject = f" for {view.labels.subject(estimand)}" if estimand else ""
    title = f"Verdicts{subject} at {percent(view.main_level)}"
    has_room = across >= 0.42
    if has_room:
        title += ", and widths relative to the narrowest that holds"
    height = ROW * (len(names) + 0.2)
    bottom = 0.55 if form.is_narrow else 0.43
    figure = new_figure(bottom + height + top + 0.42, title, fixed=True)
    ax = place_axes(figure, left, bottom, across * len(scenarios), height)
    label_rows(ax, shown)
    ax.set_xlim(-0.5, len(scenarios) - 0.5)
    ax.set_xticks(range(len(scenarios)), headings, fontsize=SMALL, rotation=90 * turned)
    ax.tick_params(axis="x", length=0, labeltop=True, labelbottom=False)
    ax.spines["bottom"].set_visible(False)

    boxes, fills = [], []
    worst = _worst_where_none_holds(view, estimand)
    corners = np.array([(-0.48, -0.45), (0.48, -0.45), (0.48, 0.45), (-0.48, 0.45)])
    for cell in table[table["method"].isin(names)].itertuples():
        place = scenarios.index(cell.scenario), names.index(cell.method)
        (text, fill, ink), width = _CELLS[cell.verdict], cell.relative_width
        if has_room and not np.isnan(width):
            text += f" {width:.2f}" if width < 10 else " >10"
        elif has_room and (cell.scenario, cell.method) in worst:
            text += f" {worst[cell.scenario, cell.method]:.1%}"
        weight = "bold" if width == 1 and cell.verdict == HOLDS else "normal"
        ax.text(*place, text, color=ink, fontsize=SMALL, weight=weight, ha="center", va="center")
        boxes.append(corners + place)
        fills.append(fill)
    ax.add_collection(PolyCollection(boxes, facecolors=fills, zorder=1), autolim=False)
    key = {f"{sign} {word}": fill for word, (sign, fill, _) in _CELLS.items()}
    key[card.SKIPPED] = "white"
    figure.legend(
        [Patch(facecolor=fill, edgecolor="#bbbbbb", linewidth=0.4) for fill in key.values()],
        list(key),
        title="Where none holds, the worst coverage or size is given."
        if worst and has_room
        else None,
        title_fontsize=SMALL,
        loc="lower center",
        ncols=3 if form.is_narrow else len(key),
        columnspacing=1,
        handlelength=1.4,
    )
    return figure


def _worst_where_none_holds(view: View, estimand: str | None) -> dict[tuple[str, str], float]:
    """By scenario and method. There is no width to compare with, and near misses matter."""
    return {
        (str(part.scenario), method): worst
        for part in view.scenarios
        if (standings := card.standings_in(part, estimand)) and not standings.sound
        for method, worst in standings.verdicts.table["worst"].dropna().items()
    }
