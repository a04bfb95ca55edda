"""A design's projections on pairs of its axes."""

from __future__ import annotations

import textwrap

import numpy as np
import pandas as pd

from simstudy.core.errors import InputError, suggest
from simstudy.report.figures import panels as p
from simstudy.report.figures.style import COLOURS, FORM, Figure, literal, new_figure
from simstudy.report.view import View

MOST_AXES = 5


def projections(view: View, scenario: str | None = None) -> Figure:
    """By default of the first scenario. A per-study range shows its first two trials."""
    parameters = view.parameters
    known = list(parameters.table["scenario"].unique())
    if (scenario := scenario or known[0]) not in known:
        raise InputError(f'no scenario "{scenario}". {suggest(scenario, known, list_all=True)}')
    rows = np.flatnonzero(parameters.table["scenario"] == scenario)
    axes: dict[str, tuple[pd.Series, bool]] = {}
    varied = [name for name in parameters.varied(rows) if parameters.is_numeric(name)]
    for name in sorted(varied, key=lambda name: name not in parameters.ranges):
        if not parameters.is_averaged(name):
            axes[parameters.long_label(name)] = (
                parameters.table[name].iloc[rows],
                parameters.is_logarithmic(name),
            )
            continue
        for trial in range(2 if len(varied) < MOST_AXES else 1):
            values = parameters.configurations[name].iloc[rows].str[trial]
            axes[f"{view.labels.short(name)} of trial {trial + 1}"] = (
                values,
                parameters.is_logarithmic(name),
            )
    if not axes:
        raise InputError(f'no numeric parameter varies in the scenario "{scenario}"')
    if len(axes) == 1:
        axes = {"configuration": (parameters.table["config"].iloc[rows], False)} | axes
    names = list(axes)[: p.most_columns() + 1]
    side = len(names) - 1
    figure = new_figure(max(3.0, 1.45 * side + 0.6), f'The design of "{scenario}"')
    for (row, column), ax in np.ndenumerate(p.add_axes(figure, side, side)):
        if column > row:
            ax.remove()
            continue
        (x, x_log), (y, y_log) = axes[names[column]], axes[names[row + 1]]
        dots = {"markersize": 2.2 if len(rows) > 60 else 4, "markeredgewidth": 0}
        ax.plot(x, y, "o", color=COLOURS[0], rasterized=len(rows) > 1000, **dots)
        p.apply_scale(ax, "x", p.scale_for(x, log=x_log), labelled=row == side - 1)
        p.apply_scale(ax, "y", p.scale_for(y, log=y_log), labelled=column == 0)
        ax.set_xlabel(FORM.get().filled(names[column][:60], 100 // side) * (row == side - 1))
        ax.set_ylabel(literal(textwrap.fill(names[row + 1][:60], 22)) * (column == 0))
    return figure
