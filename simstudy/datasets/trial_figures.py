"""Pictures of the trials of a data set."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator
from scipy import special

from simstudy.core.data import Data, Fit, take_fit
from simstudy.datasets.answers import as_batch
from simstudy.datasets.dataset import DataSet
from simstudy.datasets.scales import Scale
from simstudy.methods.fitting import weighted_fit
from simstudy.methods.fixed_effects.fusion_path import fused_path
from simstudy.methods.tau2.classical import restricted_maximum_likelihood
from simstudy.report.cells import percent
from simstudy.report.figures import panels as p
from simstudy.report.figures.style import BAND, COLOURS, FAINT, INK, Figure, new_figure, short

MOST_LABELLED = 60  # trials
MOST_MODERATORS = 6
PATH_POINTS = 200
POOLED = "reml+kh-adhoc"
BLUE, _, RED = COLOURS[:3]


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


def effect_axis(ax: Any, axis: str, scale: Scale, values: Any) -> p.Scale:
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
        right.set_yticks(rows, ["{:.3g} [{:.3g}, {:.3g}]".format(*line) for line in lines])
        right.tick_params(labelsize=7, length=0)
        right.spines["right"].set_visible(False)
    no_effect = [] if data.measure == "logit" else [back(0.0)]
    for value in no_effect:
        ax.axvline(value, color=FAINT, linewidth=0.6, zorder=1)
    effect_axis(ax, "x", dataset.scale, [*no_effect, *lines.flat])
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
            (balance, p.Scale(-reach, reach, False), "(treated \u2212 controls) / study size")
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
