"""The kinds of figure. Each function takes a `View` and returns a matplotlib figure."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from simstudy.core.errors import InputError, listing, suggest
from simstudy.report.figures import (
    answer,
    by_method,
    design,
    distributions,
    grids,
    tradeoff,
    trends,
    zipper,
)
from simstudy.report.figures.style import SETTINGS
from simstudy.report.view import View

KINDS: dict[str, Callable[..., Figure]] = {
    "answer": answer.answer,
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


def draw(view: View, kind: str, **options: Any) -> Figure:
    if kind not in KINDS:
        raise InputError(f'no figure "{kind}". {suggest(kind, KINDS, list_all=True)}')
    signature = inspect.signature(KINDS[kind])
    try:
        signature.bind(view, **options)
    except TypeError as error:
        known = listing(list(signature.parameters)[1:])
        raise InputError(f'the figure "{kind}": {error}. It takes: {known}.') from None
    with matplotlib.rc_context(SETTINGS):
        return KINDS[kind](view, **options)
