"""Pictures of the trials of a data set, and of what the methods make of them."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, MaxNLocator
from scipy import special

from simstudy.core.data import Data, Fit, take_fit
from simstudy.core.ragged import as_ragged, places_within
from simstudy.datasets.fit.answers import as_batch
from simstudy.datasets.fit.fitted import Fitted, shown_by_estimand, title
from simstudy.datasets.read.dataset import DataSet
from simstudy.datasets.read.scales import Scale
from simstudy.methods.dependent import correlated_hierarchical
from simstudy.methods.fitting import tau2_at, weighted_fit
from simstudy.methods.fixed_effects.bayesian import conjugate_normal, hierarchical
from simstudy.methods.fixed_effects.shrinkage import fused_path
from simstudy.methods.generalised import pivots
from simstudy.methods.tau2.estimators import restricted_maximum_likelihood
from simstudy.report.figures import panels as p
from simstudy.report.figures.by_method import ROW, label_rows
from simstudy.report.figures.distributions import kernel_density
from simstudy.report.figures.style import (
    BAND,
    COLOURS,
    FAINT,
    INK,
    Figure,
    literal,
    looks,
    new_figure,
    short,
)
from simstudy.report.tables.cells import percent, same_decimals

SENSITIVITY_DRAWS = 4000
MOST_LABELLED = 60  # trials
MOST_MODERATORS = 6
PATH_POINTS = 200
POOLED = "reml+kh-adhoc"
POOLED_GROUPS = "che"
BLUE, _, RED = COLOURS[:3]
MOST_COEFFICIENTS = 7
MOST_DRAWS = 20_000  # behind a density


def _reml_fit(data: Data) -> Fit:
    batch = as_batch(data, 0)
    return take_fit(weighted_fit(batch, restricted_maximum_likelihood(batch)), 0)


def _trial_axes(dataset: DataSet, title: str, columns: int = 1) -> tuple[Figure, Any, Any]:
    """A row for each trial. Too many to name are sorted by their estimates."""
    k, named = dataset.data.k, dataset.data.k <= MOST_LABELLED
    figure = new_figure(0.17 * k + 1.1 if named else 5.5, title)
    axes = p.add_axes(figure, 1, columns)[0]
    for ax in axes:
        ax.set(ylim=(k - 0.3, -0.7), yticks=[])
    if named:
        axes[0].set_yticks(range(k), [short(label) for label in dataset.labels])
    else:
        axes[0].set_ylabel("trials, in the order of their estimates")
    return figure, axes, np.arange(k) if named else np.argsort(np.argsort(dataset.data.y))


def effect_axis(ax: Any, axis: str, scale: Scale, values: Any) -> p.AxisRange:
    """An axis for these values on their natural scale, which is logarithmic for ratios."""
    values = np.asarray(values)[np.isfinite(values)]
    limits = p.scale_for(values.clip(1e-12, 1e12) if scale.is_ratio else values, log=scale.is_ratio)
    p.apply_scale(ax, axis, limits, ticks=7)
    own = getattr(ax, f"{axis}axis")
    if limits.log and limits.high < 6 * limits.low:  # too few of 1, 2 and 5 would fall inside
        own.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif limits.log and limits.high < 1000 * limits.low:
        own.set_major_locator(LogLocator(subs=(1, 2, 5)))
    own.set_label_text(short(scale.shown, 60) + " (log scale)" * limits.log)
    return limits


def forest(dataset: DataSet, level: float) -> Figure:
    data, back = dataset.data, dataset.scale.back
    figure, (ax,), rows = _trial_axes(dataset, f"Forest plot, with {percent(level)} intervals")
    half, thin = special.ndtri((1 + level) / 2) * np.sqrt(data.v), min(1, MOST_LABELLED / data.k)
    lines = back([data.y, data.y - half, data.y + half]).T
    ax.hlines(rows, *lines.T[1:], FAINT if thin < 1 else INK, linewidth=max(0.2, 0.8 * thin))
    fit = _reml_fit(data) if data.k > 1 else None
    area = 1 + 45 * thin * (fit.weights / fit.weights.max() if fit else 1)
    ax.scatter(lines[:, 0], rows, area, BLUE, marker="s", linewidths=0, zorder=3)
    if fit and data.moderator_count:
        fitted = back(data.x @ fit.beta)
        ax.scatter(fitted, rows, 2 + 40 * thin, RED, marker="|", linewidths=1, zorder=4)
    elif fit:
        reach = fit.se[0] * _t_factor(data, fit, level)
        mean, low, high = pooled = back(fit.beta[0] + np.array([0, -reach, reach]))
        place, height = data.k - 1 + 1.4 / thin, 0.4 / thin
        ax.axvline(mean, color=RED, linewidth=0.7, linestyle=":", zorder=2)
        ax.fill([low, mean, high, mean], place + height * np.array([0, 1, 0, -1]), color=RED)
        ax.set_ylim(place + 2 * height, None)
        lines, rows = np.vstack([lines, pooled]), np.append(rows, place)
    if thin == 1:
        ax.set_yticks(rows, [*map(short, dataset.labels), POOLED][: len(rows)])
        right = ax.secondary_yaxis("right")
        written = same_decimals(lines.flat, 3)
        right.set_yticks(rows, ["{} [{}, {}]".format(*map(written, line)) for line in lines])
        right.tick_params(labelsize=7, length=0)
        right.spines["right"].set_visible(False)
    no_effect = [] if data.measure == "logit" else [back(0.0)]
    for value in no_effect:
        ax.axvline(value, color=FAINT, linewidth=0.6, zorder=1)
    effect_axis(ax, "x", dataset.scale, [*no_effect, *lines.flat])
    return figure


def grouped_forest(dataset: DataSet, level: float) -> Figure:
    """Studies that are too many to name are sorted by their mean estimates."""
    data, back, group = dataset.data, dataset.scale.back, np.asarray(dataset.data.group)
    sizes, is_named = np.bincount(group), data.group_count <= MOST_LABELLED
    order = np.arange(len(sizes)) if is_named else np.argsort(np.bincount(group, data.y) / sizes)
    # A row has the height 1, but a study at least that of its name.
    row_inches = min(0.09, 9 / data.k)
    heights = np.maximum(sizes, is_named * 0.15 / row_inches)[order]
    tops = np.empty(len(sizes))
    tops[order] = np.cumsum(heights) - heights
    heights, total = heights[np.argsort(order)], heights.sum()
    within = np.empty(data.k)
    within[np.argsort(group, kind="stable")] = places_within(sizes)
    rows = tops[group] + (within + 0.5) * (heights / sizes)[group]
    figure = new_figure(row_inches * total + 1.3, f"Forest plot, with {percent(level)} intervals")
    ax, thin = p.add_axes(figure, 1, 1)[0, 0], row_inches / 0.09
    for study in order[::2]:
        ax.axhspan(tops[study], tops[study] + heights[study], color=BAND, linewidth=0, zorder=0)
    half = special.ndtri((1 + level) / 2) * np.sqrt(data.v)
    lines = back([data.y, data.y - half, data.y + half])
    ax.hlines(rows, *lines[1:], INK if thin > 0.5 else FAINT, linewidth=max(0.2, 0.7 * thin))
    ax.scatter(lines[0], rows, 1 + 9 * thin, BLUE, marker="s", linewidths=0, zorder=3)
    with warnings.catch_warnings(action="ignore"):  # the notes have them
        found = correlated_hierarchical(as_ragged(as_batch(data, 0)), np.array([level]))
    beta: list[Any] = [found[name] for name in data.coefficient_names]
    ticks = (
        dict(zip(tops + heights / 2, map(short, dataset.studies), strict=True)) if is_named else {}
    )
    shown, line = list(lines.flat), 0.2 / row_inches
    if data.moderator_count:
        fitted = back(data.x @ [e.value[0] for e in beta])
        ax.scatter(fitted, rows, 2 + 25 * thin, RED, marker="|", linewidths=1, zorder=4)
    else:
        mean, low, high = back([beta[0].value[0], beta[0].lower[0, 0], beta[0].upper[0, 0]])
        ax.axvline(mean, color=RED, linewidth=0.7, linestyle=":", zorder=2)
        ax.fill([low, mean, high, mean], total + line * np.array([0.7, 1.05, 0.7, 0.35]), color=RED)
        ticks[total + 0.7 * line] = POOLED_GROUPS
        total, shown = total + 1.4 * line, [*shown, low, high]
    ax.set_yticks(list(ticks), list(ticks.values()))
    ax.set(ylim=(total, 0), ylabel="" if is_named else "studies, in the order of their estimates")
    no_effect = [] if data.measure == "logit" else [back(0.0)]
    for value in no_effect:
        ax.axvline(value, color=FAINT, linewidth=0.6, zorder=1)
    effect_axis(ax, "x", dataset.scale, [*no_effect, *shown])
    return figure


def funnel(dataset: DataSet) -> Figure:
    """With the contours of significance, on the scale on which the trials were analysed."""
    data, se = dataset.data, np.sqrt(dataset.data.v)
    figure = new_figure(3.8, "Funnel plot")
    ax, bottom = p.add_axes(figure, 1, 1)[0, 0], 1.05 * se.max()
    for size, shade in ((0.01, "0.93"), (0.05, "0.83"), (0.1, "0.72")):
        reach = -special.ndtri(size / 2) * bottom
        ax.fill(
            [0, -reach, reach], [0, bottom, bottom], color=shade, linewidth=0, label=f"p > {size}"
        )
    mean = np.average(data.y, weights=1 / data.v)
    ax.axvline(mean, color=RED, linewidth=0.9, linestyle=":", label="fixed-effect estimate")
    ax.scatter(data.y, se, min(18, 3 + 900 / data.k), BLUE, linewidths=0, zorder=3)
    ends = min(data.y.min(), -2 * bottom), max(data.y.max(), 2 * bottom)
    ax.set(xlim=ends + 0.05 * np.ptp(ends) * np.array([-1, 1]), ylim=(bottom, 0))
    ax.set(xlabel=short(dataset.scale.analysed, 60), ylabel="standard error")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=4, frameon=False)
    return figure


def _t_factor(data: Data, fit: Fit, level: float) -> float:
    """Knapp and Hartung's multiple of the SE, with their rule that it never shrinks the SE."""
    quantile = special.stdtrit(data.residual_df, (1 + level) / 2)
    return float(quantile * np.sqrt(np.maximum(1, fit.q / data.residual_df)))


def sizes(dataset: DataSet) -> Figure:
    """Without sizes, precisions stand in for them."""
    data, arms = dataset.data, dataset.data.arms
    words = "precision, 1 / variance" if data.size is None else "study size"
    title = (
        "Study sizes and balance" if arms else "Precisions" if data.size is None else "Study sizes"
    )
    figure, axes, rows = _trial_axes(dataset, title, 2 if arms else 1)
    values = 1 / data.v if data.size is None else data.size
    scale = p.scale_for(values)
    scale = scale if scale.log else p.scale_for([0, *values])
    bars = [(values, scale, p.axis_label(words, scale))]
    if arms:
        balance = (arms.size_t - arms.size_c) / (arms.size_t + arms.size_c)
        reach = max(0.1, 1.1 * np.abs(balance).max())
        bars.append(
            (balance, p.AxisRange(-reach, reach, False), "(treated \u2212 controls) / study size")
        )
        axes[1].axvline(0, color=FAINT, linewidth=0.6)
    for ax, (ends, limits, label) in zip(axes, bars, strict=True):
        ax.hlines(rows, limits.low * limits.log, ends, BLUE, linewidth=min(1.2, 100 / data.k))
        ax.scatter(ends, rows, min(14, 900 / data.k), BLUE, linewidths=0, zorder=3)
        p.apply_scale(ax, "x", limits, ticks=6)
        ax.set_xlabel(label)
    return figure


def bubbles(dataset: DataSet, level: float) -> Figure:
    data, fit = dataset.data, _reml_fit(dataset.data)
    count = min(data.moderator_count, MOST_MODERATORS)
    lines, columns = (1, count) if count <= 3 else (2, (count + 1) // 2)
    figure = new_figure(3.2 if lines == 1 else 5.2, "The regression")
    scale, back = _t_factor(data, fit, level), dataset.scale.back
    for j, ax in enumerate(p.add_axes(figure, lines, columns).flat, data.intercept):
        if j >= count + data.intercept:
            ax.remove()
            continue
        x = np.tile(data.x.mean(axis=0), (60, 1))
        x[:, j] = np.linspace(data.x[:, j].min(), data.x[:, j].max(), len(x))
        line, half = x @ fit.beta, scale * np.sqrt(np.maximum(0, ((x @ fit.cov) * x).sum(axis=1)))
        ax.fill_between(x[:, j], back(line - half), back(line + half), color=BAND, linewidth=0)
        ax.plot(x[:, j], back(line), color=RED, linewidth=1.2, zorder=4)
        area = 3 + 260 / columns * min(1, 30 / data.k) * fit.weights / fit.weights.max()
        ax.scatter(data.x[:, j], back(data.y), area, BLUE, alpha=0.55, linewidths=0, zorder=3)
        ax.set_xlabel(short(dataset.terms[j]))
        ax.margins(0.07)
        effect_axis(ax, "y", dataset.scale, back([*data.y, *(line - half), *(line + half)]))
        if set(data.x[:, j]) == {0, 1}:
            ax.set_xticks([0, 1])
    return figure


def shrinkage(dataset: DataSet) -> Figure:
    path = fused_path(dataset.data.y, dataset.data.v)
    end = path.knots[-1] or 1.0
    few = len(path.knots) <= PATH_POINTS
    places = np.append(path.knots if few else np.linspace(0, end, PATH_POINTS), 1.05 * end)
    figure = new_figure(3.4, "The shrinkage path")
    ax = p.add_axes(figure, 1, 1)[0, 0]
    width = max(0.2, min(1, MOST_LABELLED / dataset.data.k))
    effects = dataset.scale.back([path.at(place) for place in places])
    ax.plot(places, effects, color=BLUE, linewidth=width)
    ax.set(xlabel="penalty", xlim=(0, places[-1]))
    effect_axis(ax, "y", dataset.scale, effects)
    return figure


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
        is_vector = (rows["estimand"] != estimand).any()
        if is_vector or rows["lower"].isna().all() or len(figures) > MOST_COEFFICIENTS:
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


def prior_sensitivity(dataset: DataSet, level: float) -> Figure:
    """After Domínguez Islas (2015, Figures 3.2 to 3.4), over a range that suits the data's
    units."""
    data, figure = dataset.data, new_figure(4.6, "How the prior on the heterogeneity matters")
    values = (data.y.var() + np.median(data.v)) * np.logspace(-3, 2, 16)
    priors: dict[str, Any] = {
        "tau2, taken as known": (conjugate_normal, lambda value: {"tau2": value}),
        "the end of a uniform prior on tau2": (
            hierarchical,
            lambda value: {"hyperparameters": [0, value]},
        ),
    }
    axes = figure.subplots(2, 2, sharex=True, sharey="row")
    batch, levels = as_batch(data, 0), np.array([level])
    for (top, bottom), (words, (method, options)) in zip(axes.T, priors.items(), strict=True):
        fits = [method(batch, levels, SENSITIVITY_DRAWS, psi2=np.inf, **options(v)) for v in values]
        for ax, name, colour, dashes in (
            (top, "beta0", RED, "--"),
            (top, "beta_f", BLUE, "-"),
            (bottom, "zeta2", BLUE, "-"),
        ):
            ends = [(e.value[0], e.lower[0, 0], e.upper[0, 0]) for e in (f[name] for f in fits)]
            value, lower, upper = np.transpose(ends)
            ax.fill_between(values, lower, upper, color=colour, alpha=0.15, linewidth=0)
            ax.plot(values, value, color=colour, linestyle=dashes, linewidth=1.2)
        bottom.set(xscale="log", xlabel=words)
    centre, reach = np.average(data.y, weights=1 / data.v), 2 * np.sqrt(values[9])
    axes[0, 0].set(
        ylabel=literal(short(dataset.scale.analysed, 24)), ylim=(centre - reach, centre + reach)
    )
    axes[1, 0].set(ylabel="zeta2", ylim=(0, None))
    return figure
