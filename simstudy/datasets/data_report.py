"""Writes the report of a data set."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import matplotlib

from simstudy.core.version import __version__
from simstudy.datasets import inference_figures, trial_figures
from simstudy.datasets.fitted import Fitted, layouts, overview
from simstudy.io.files import write_atomically, writing
from simstudy.report.figures.style import SETTINGS, Figure
from simstudy.report.layout import Cell, Layout, number
from simstudy.report.page import page, rendered
from simstudy.report.view import percent


def _figures(fitted: Fitted) -> Iterator[tuple[str, Figure, str]]:
    """Each with its section and its caption."""
    dataset, level = fitted.dataset, min(fitted.levels, key=lambda level: abs(level - 0.95))
    for figure in inference_figures.intervals(fitted, level):
        yield "answers", figure, "Dots are point estimates."
    areas = "Areas grow with the trials' weights."
    yield "trials", trial_figures.forest(dataset, level), f"{areas} Red marks the fit by REML."
    yield "trials", trial_figures.sizes(dataset), ""
    if dataset.data.p > 1:
        others = " Other moderators are held at their means." * (dataset.data.p > 2)
        band = f"The line is the fit by REML, with Knapp and Hartung's {percent(level)} band."
        yield "trials", trial_figures.bubbles(dataset, level), f"{areas} {band}{others}"
    else:
        words = "Each trial's estimate, as the penalty of fused-vw draws them together."
        yield "trials", trial_figures.shrinkage(dataset), words
    words = f"Grey is the central {percent(level)} of the chi-squared distribution of q."
    words += " Where q crosses its edges, in red, are the ends of the Q-profile interval."
    yield "heterogeneity", inference_figures.q_and_p(fitted, level), words
    words = "The generalised intervals are quantiles of these. L is solid blue, and R dashed red."
    yield "heterogeneity", inference_figures.pivot_densities(fitted), words


def _trials(fitted: Fitted) -> Layout:
    dataset, data = fitted.dataset, fitted.dataset.data
    headings = ["trial", dataset.scale, "variance", *dataset.terms[1:]]
    rows = [
        [Cell(label), number(y), number(v), *(number(value, 6) for value in x[1:])]
        for label, y, v, x in zip(dataset.labels, data.y, data.v, data.x, strict=True)
    ]
    return Layout("The trials as they were read", [(heading,) for heading in headings], rows)


def write_data_report(
    fitted: Fitted, path: Path, calibration: list[Layout] | None = None, assumptions: str = ""
) -> None:
    figures: dict[str, list[dict[str, object]]] = {}
    with matplotlib.rc_context(SETTINGS):
        for section, figure, caption in _figures(fitted):
            shown = {"title": figure.get_suptitle(), "caption": caption, "file": None}
            figures.setdefault(section, []).append(shown | {"image": rendered(figure, pdf=False)})
    content = page(
        "data.html",
        name=Path(fitted.dataset.source).name,
        overview=overview(fitted.dataset),
        fitted=fitted,
        tables=list(layouts(fitted)),
        trials=_trials(fitted),
        figures=figures,
        calibration=calibration,
        assumptions=assumptions,
        version=__version__,
    )
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)
