"""The kinds of figure. Each function takes a `View` and returns a matplotlib figure."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import matplotlib

from simstudy.core.errors import InputError, listing, suggest
from simstudy.io.messages import argument
from simstudy.report.figures import (
    answer,
    by_method,
    design,
    distributions,
    grids,
    scorecard,
    tradeoff,
    trends,
    zipper,
)
from simstudy.report.figures.style import FORM, SETTINGS, Figure, Form
from simstudy.report.view import View

KINDS: dict[str, Callable[..., Figure]] = {
    "answer": answer.answer,
    "scorecard": scorecard.scorecard,
    "box": by_method.box,
    "lollipop": by_method.lollipop,
    "scatter": trends.scatter,
    "density": distributions.density,
    "tradeoff": tradeoff.tradeoff,
    "heat": grids.heat,
    "nested-loop": grids.nested_loop,
    "zip": zipper.zip_plot,
    "design": design.projections,
    "published": distributions.published,
}


_OF_THE_WHOLE_STUDY = ("answer", "scorecard", "design", "published")


def draw(
    view: View,
    kind: str,
    *,
    where: str | None = None,
    plain: bool = False,
    width: float | None = None,
    **options: Any,
) -> Figure:
    if kind not in KINDS:
        raise InputError(f'no figure "{kind}". {suggest(kind, KINDS, list_all=True)}')
    known = list(inspect.signature(KINDS[kind]).parameters.values())[1:]
    names = [option.name for option in known] + ["where"] * (kind not in _OF_THE_WHOLE_STUDY)
    if unknown := sorted({*options, *(["where"] if where else [])} - {*names}):
        raise InputError(f'the figure "{kind}" has no "{unknown[0]}". It takes: {listing(names)}.')
    for option in known:
        if option.default is option.empty and option.name not in options:
            raise InputError(f'the figure "{kind}" needs {argument(option.name)}')
    token = FORM.set(Form.of(plain, width))
    try:
        with matplotlib.rc_context(SETTINGS):
            return KINDS[kind](view.where(where) if where else view, **options)
    finally:
        FORM.reset(token)
