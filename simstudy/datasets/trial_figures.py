"""Pictures of the trials of a data set."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from simstudy.core.data import Data, Fit, take_fit
from simstudy.datasets.answers import as_batch
from simstudy.datasets.dataset import DataSet
from simstudy.methods.fitting import weighted_fit
from simstudy.methods.fixed_effects.fusion_path import fused_path
from simstudy.methods.tau2.classical import restricted_maximum_likelihood
from simstudy.report.figures import panels as p
from simstudy.report.figures.style import BAND, COLOURS, FAINT, INK, Figure, new_figure, short
from simstudy.report.view import percent

MOST_LABELLED = 60  # trials
MOST_MODERATORS = 6
PATH_POINTS = 200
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


def forest(dataset: DataSet, level: float) -> Figure:
    data, fit = dataset.data, _reml_fit(dataset.data)
    figure, (ax,), rows = _trial_axes(dataset, f"Forest plot, with {percent(level)} intervals")
    half, thin = special.ndtri((1 + level) / 2) * np.sqrt(data.v), min(1, MOST_LABELLED / data.k)
    ax.axvline(0, color=FAINT, linewidth=0.6)
    ax.hlines(
        rows,
        data.y - half,
        data.y + half,
        FAINT if thin < 1 else INK,
        linewidth=max(0.2, 0.8 * thin),
    )
    area = 1 + 45 * thin * fit.weights / fit.weights.max()
    ax.scatter(data.y, rows, area, BLUE, marker="s", linewidths=0, zorder=3)
    if data.p == 1:
        ax.axvline(fit.beta[0], color=RED, linewidth=1, zorder=4)
    else:
        ax.scatter(data.x @ fit.beta, rows, 2 + 40 * thin, RED, marker="|", linewidths=1, zorder=4)
    ax.set_xlabel(short(dataset.scale, 60))
    return figure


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
    count = min(data.p - 1, MOST_MODERATORS)
    lines, columns = (1, count) if count <= 3 else (2, (count + 1) // 2)
    figure = new_figure(3.2 if lines == 1 else 5.2, "The regression")
    scale = np.sqrt(fit.q / data.residual_df) * special.stdtrit(data.residual_df, (1 + level) / 2)
    for j, ax in enumerate(p.add_axes(figure, lines, columns).flat, 1):
        if j > count:
            ax.remove()
            continue
        x = np.tile(data.x.mean(axis=0), (60, 1))
        x[:, j] = np.linspace(data.x[:, j].min(), data.x[:, j].max(), len(x))
        line, half = x @ fit.beta, scale * np.sqrt(np.maximum(0, ((x @ fit.cov) * x).sum(axis=1)))
        ax.fill_between(x[:, j], line - half, line + half, color=BAND, linewidth=0)
        ax.plot(x[:, j], line, color=RED, linewidth=1.2, zorder=4)
        area = 3 + 260 / columns * min(1, 30 / data.k) * fit.weights / fit.weights.max()
        ax.scatter(data.x[:, j], data.y, area, BLUE, alpha=0.55, linewidths=0, zorder=3)
        ax.set_xlabel(short(dataset.terms[j]))
        ax.margins(0.07)
        if set(data.x[:, j]) == {0, 1}:
            ax.set_xticks([0, 1])
    figure.supylabel(short(dataset.scale, 50))
    return figure


def shrinkage(dataset: DataSet) -> Figure:
    path = fused_path(dataset.data.y, dataset.data.v)
    end = path.knots[-1] or 1.0
    few = len(path.knots) <= PATH_POINTS
    places = np.append(path.knots if few else np.linspace(0, end, PATH_POINTS), 1.05 * end)
    figure = new_figure(3.4, "The shrinkage path")
    ax = p.add_axes(figure, 1, 1)[0, 0]
    width = max(0.2, min(1, MOST_LABELLED / dataset.data.k))
    ax.plot(places, [path.at(place) for place in places], color=BLUE, linewidth=width)
    ax.set(xlabel="penalty", ylabel=short(dataset.scale, 50), xlim=(0, places[-1]))
    return figure
