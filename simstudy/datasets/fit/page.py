"""Writes the report of a data set."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib

from simstudy.core.version import __version__
from simstudy.datasets.fit import figures as draw
from simstudy.datasets.fit.fitted import Fitted, corrected, layouts, overview
from simstudy.io.files import write_atomically, writing
from simstudy.io.messages import say
from simstudy.report.figures.rendering import lacking_note, rendered
from simstudy.report.figures.style import SETTINGS, Figure
from simstudy.report.page.build import page
from simstudy.report.tables.cells import Cell, Layout, number, percent


def _figures(fitted: Fitted) -> Iterator[tuple[str, Figure, str]]:
    """Each with its section and its caption."""
    dataset, level = fitted.dataset, min(fitted.levels, key=lambda level: abs(level - 0.95))
    if dataset.data.group is not None:
        yield from _grouped_figures(fitted, level)
        return
    areas, pooled = "Areas grow with the trials' weights.", draw.POOLED
    moderators = dataset.data.moderator_count
    red = "Red marks the fit by REML." if moderators else f"The diamond is {pooled}."
    yield "forest", draw.forest(dataset, level), f"{areas} {red}" * (dataset.data.k > 1)
    if dataset.data.k == 1:
        return
    for figure in draw.intervals(fitted, level):
        yield "answers", figure, "Dots are point estimates."
    yield "trials", draw.sizes(dataset), ""
    if moderators:
        others = " Other moderators are held at their means." * (moderators > 1)
        band = f"The line and its {percent(level)} band are those of {pooled}."
        yield "trials", draw.bubbles(dataset, level), f"{areas} {band}{others}"
    else:
        words = "Each trial's estimate, as the penalty of fused-vw draws them together."
        yield "trials", draw.shrinkage(dataset), words
    words = f"Grey is the central {percent(level)} of the chi-squared distribution of q."
    words += " Where q crosses its edges, in red, are the ends of the Q-profile interval."
    yield "heterogeneity", draw.q_and_p(fitted, level), words
    words = "The generalised intervals are quantiles of these. L is solid blue, and R dashed red."
    yield "heterogeneity", draw.pivot_densities(fitted), words
    if not moderators:
        words = f"Posterior means with {percent(level)} intervals, under a flat prior on the mean. "
        words += "Above, the mean of all possible trials (beta0) is dashed red, and the weighted "
        words += "average of these trials' effects (beta_f) solid blue. Below is their spread."
        yield "heterogeneity", draw.prior_sensitivity(dataset, level), words


def _grouped_figures(fitted: Fitted, level: float) -> Iterator[tuple[str, Figure, str]]:
    """The other figures rest on independent rows."""
    dataset = fitted.dataset
    red = "Red marks the fit by" if dataset.data.moderator_count else "The diamond is"
    words = f"Each study's effects stand together in a band. {red} {draw.POOLED_GROUPS}."
    yield "forest", draw.grouped_forest(dataset, level), words
    for figure in draw.intervals(fitted, level):
        yield "answers", figure, "Dots are point estimates."


def _bias_figures(bias: Fitted | None) -> Iterator[tuple[str, Figure, str]]:
    if bias is not None:
        words = "The shades mark two-sided p-values. If trials are missing where they would not be "
        words += "significant, selection is a likelier cause than if they are missing elsewhere."
        yield "bias", draw.funnel(bias.dataset), words
        for figure in draw.intervals(bias, min(bias.levels, key=lambda level: abs(level - 0.95))):
            yield (
                "bias",
                figure,
                "reml+kh is not corrected. The others rest on different guesses.",
            )


def _trials(fitted: Fitted) -> Layout:
    dataset, data = fitted.dataset, fitted.dataset.data
    scale = dataset.scale
    columns = [(scale.natural, scale.back(data.y), 4)] if scale.natural else []
    columns += [(scale.analysed, data.y, 4), ("its variance" if columns else "variance", data.v, 4)]
    columns += [(name, x, 6) for name, x in zip(dataset.terms, data.x.T, strict=True)][
        data.intercept :
    ]
    headings = ["trial", *(name for name, _, _ in columns)]
    rows = [
        [Cell(label), *(number(values[i], digits) for _, values, digits in columns)]
        for i, label in enumerate(dataset.labels)
    ]
    if data.group is not None:
        rows = [[Cell(dataset.studies[g]), *row] for g, row in zip(data.group, rows, strict=True)]
        names: list[tuple[str, ...]] = [(name,) for name in ("study", "row", *headings[1:])]
        return Layout("The effects as they were read", names, rows, 2)
    return Layout("The trials as they were read", [(heading,) for heading in headings], rows)


def write_data_report(
    fitted: Fitted, path: Path, calibration: list[Layout] | None = None, assumptions: str = ""
) -> None:
    figures: dict[str, list[dict[str, object]]] = {}
    data = fitted.dataset.data
    # Moderators and groups bend a funnel plot by themselves, and a proportion has no null value.
    has_funnel = (
        data.k >= 3 and not data.moderator_count and data.group is None and data.measure != "logit"
    )
    bias = corrected(fitted) if has_funnel else None
    with matplotlib.rc_context(SETTINGS):
        for section, figure, caption in itertools.chain(_figures(fitted), _bias_figures(bias)):
            shown = {"title": figure.get_suptitle(), "caption": caption, "file": None}
            figures.setdefault(section, []).append(shown | {"image": rendered(figure)})
    images: list[Any] = [shown["image"] for own in figures.values() for shown in own]
    if lacking := {character for image in images for character in image.lacking}:
        fitted.notes.append(lacking_note("".join(sorted(lacking))))
        say(fitted.notes[-1])
    content = page(
        "data.html",
        name=Path(fitted.dataset.source).name,
        overview=overview(fitted.dataset),
        fitted=fitted,
        tables=list(layouts(fitted)),
        bias=bias,
        bias_tables=list(layouts(bias)) if bias else [],
        trials=_trials(fitted),
        figures=figures,
        calibration=[(table.notes, replace(table, notes=[])) for table in calibration or ()],
        assumptions=assumptions,
        version=__version__,
    )
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)
