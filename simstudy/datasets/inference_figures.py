"""Pictures of what the methods make of a data set."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from simstudy.datasets.answers import as_batch
from simstudy.datasets.fitted import Fitted, shown_by_estimand, title
from simstudy.datasets.trial_figures import BLUE, RED, effect_axis
from simstudy.methods.fitting import tau2_at, weighted_fit
from simstudy.methods.generalised.pivots import pivots
from simstudy.report.cells import percent
from simstudy.report.figures import panels as p
from simstudy.report.figures.by_method import ROW, label_rows
from simstudy.report.figures.distributions import kernel_density
from simstudy.report.figures.style import BAND, INK, Figure, literal, looks, new_figure, short

MOST_COEFFICIENTS = 7
MOST_DRAWS = 20_000  # behind a density


def q_and_p(fitted: Fitted, level: float) -> Figure:
    data = fitted.dataset.data
    high, low = special.chdtri(data.residual_df, [(1 - level) / 2, (1 + level) / 2])
    ends = tau2_at(as_batch(data, 0), [high, low])[0]
    tau2 = np.linspace(0, 1, 120) ** 2 * (1.3 * ends[1] or np.median(data.v))
    q = np.array([weighted_fit(data, value).q for value in tau2])
    figure = new_figure(2.9, "The functions q and p")
    left, right = p.add_axes(figure, 1, 2)[0]
    left.plot(tau2, q, color=BLUE)
    left.axhspan(low, high, color=BAND, linewidth=0)
    left.vlines(ends, 0, np.interp(ends, tau2, q), RED, linewidth=0.8)
    left.set(xlabel="tau2", ylabel="q", ylim=(0, None), title="q: weighted residual sum of squares")
    reach = 1.1 * max(high, min(q[0], 3 * high))
    right.plot([reach, *q[q < reach]], [np.interp(-reach, -q, tau2), *tau2[q < reach]], color=BLUE)
    right.axvspan(low, high, color=BAND, linewidth=0)
    right.hlines(ends, 0, [high, low], RED, linewidth=0.8)
    right.set(
        xlabel="q", ylabel="tau2", xlim=(0, reach), title="p: its inverse, and zero beyond q(0)"
    )
    return figure


def pivot_densities(fitted: Fitted) -> Figure:
    dataset, count = fitted.dataset, min(fitted.dataset.data.p, MOST_COEFFICIENTS)
    _, draws = next(pivots(as_batch(dataset.data, fitted.seed), min(fitted.draws, MOST_DRAWS)))
    lines, columns = p.shape(1 + count)
    figure = new_figure(2.1 * lines + 0.4, "The generalised pivots")
    for at, ax in enumerate(p.add_axes(figure, lines, columns).flat):
        if at > count:
            ax.remove()
            continue
        rows = {at: (BLUE, "-")} | ({at + dataset.data.p: (RED, "--")} if at else {})
        low, high = np.quantile(draws[0, at], [0.004, 0.996] if at else [0, 0.98])
        for row, (colour, dashes) in rows.items():
            values = draws[0, row]
            shown = values[(values <= high) & (values >= low) & ((values > 0) | (at > 0))]
            if len(shown) > 1:
                grid, heights = kernel_density(shown, 0, (low, high))
                ax.plot(grid, heights, color=colour, linestyle=dashes, linewidth=1.2)
        zero = f"T for tau2: {np.mean(draws[0, 0] == 0):.0%} at zero"
        ax.set(
            yticks=[],
            ylim=(0, None),
            title=f"L and R for {short(dataset.terms[at - 1], 16)}" if at else zero,
        )
        p.apply_scale(ax, "x", p.scale_for([low, high], log=False), ticks=3)
    figure.supylabel("density")
    return figure


def intervals(fitted: Fitted, level: float) -> list[Figure]:
    """A figure for each estimand, with the estimates that come without an interval too."""
    chosen = [row for row in fitted.rows if row["level"] == level or np.isnan(row["level"])]
    styles = looks(list(dict.fromkeys(row["method"] for row in chosen)), fitted.own)
    figures: list[Figure] = []
    for estimand, records in shown_by_estimand(fitted.dataset, chosen):
        rows = pd.DataFrame(records)
        numbers = rows[["value", "lower", "upper"]].to_numpy()
        if rows["lower"].isna().all() or len(figures) > MOST_COEFFICIENTS:
            continue
        heading = f"{percent(level)} intervals for {title(fitted.dataset, estimand)}"
        figures.append(new_figure(ROW * len(rows) + 1, heading))
        ax = p.add_axes(figures[-1], 1, 1)[0, 0]
        shown = [styles[name] for name in rows["method"]]
        own = fitted.dataset.scale.of(estimand)
        no_effect = [] if own.natural == "proportion" else [own.back(0.0)]
        scale = effect_axis(ax, "x", own, [*no_effect, *numbers.flat])
        value, lower, upper = np.clip(numbers, *scale[:2]).T
        label_rows(ax, shown)
        for mark in no_effect:
            ax.axvline(mark, color=INK, linewidth=0.7)
        ax.hlines(range(len(rows)), lower, upper, [look.colour for look in shown], linewidth=2)
        ax.scatter(value, range(len(rows)), 12, INK, linewidths=0, zorder=4)
        for row in np.flatnonzero(np.isnan(lower) & rows["level"].notna()):
            ax.text(scale.high, row, "empty set", ha="right", va="center", fontsize=6.5)
        for row in np.flatnonzero(rows["no_width"]):
            ax.text(scale.high, row, "width 0", ha="right", va="center", fontsize=6.5)
        if not own.natural:
            ax.set_xlabel(literal(fitted.dataset.term(estimand)))
    return figures
