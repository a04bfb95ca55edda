"""The zip plot of Morris, White and Crowther (2019)."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.core.errors import InputError, listing, suggest
from simstudy.io.messages import argument, chosen_names
from simstudy.report.figures import panels as p
from simstudy.report.figures.style import INK, Figure, new_figure
from simstudy.report.tables.cells import percent
from simstudy.report.view import View

_NEEDED = ["method", "estimand", "level", "truth", "lower", "upper"]
_COVERS, _MISSES = "#9dc3e6", "#bd1f01"


def zip_plot(
    view: View,
    estimates: pd.DataFrame | str | os.PathLike[str] | None = None,
    estimand: str | None = None,
    level: float | None = None,
    methods: p.Names = None,
) -> Figure:
    """Each replicate's interval less the truth, ranked by how far off it is for its width."""
    table, level = _intervals(_given(view, estimates)), view.checked_level(level)
    known = list(table["estimand"].unique())
    if estimand is None and len(known) > 1:
        raise InputError(f"say which estimand is meant: {listing(known)}")
    if (estimand := estimand or known[0]) not in known:
        raise InputError(f'no estimand "{estimand}". {suggest(estimand, known, list_all=True)}')
    table = table[(table["estimand"] == estimand) & np.isclose(table["level"], level)]
    names = chosen_names(list(table["method"].unique()), methods, "has intervals here")
    if not 0 < len(names) <= p.MOST_PANELS:
        raise InputError(f"a zip plot shows 1 to {p.MOST_PANELS} methods, not {len(names)}")
    table = table[table["method"].isin(names)]
    ends = table[["lower", "upper"]].sub(table["truth"], axis=0).to_numpy()
    scale = p.scale_for(np.quantile([0, *ends[np.isfinite(ends)]], [0.002, 0.998]), [p.Ideal(0)])
    lines, columns = p.shape(len(names))
    figure = new_figure(
        lines * 2.2 + 0.6, f"{percent(level)} intervals for {view.labels.subject(estimand)}"
    )
    looks = p.method_looks(view)
    for at, ax in enumerate(p.add_axes(figure, lines, columns).flat):
        if at >= len(names):
            ax.remove()
            continue
        covered = _draw(ax, table[table["method"] == names[at]], scale)
        p.apply_scale(ax, "x", scale)
        p.apply_scale(ax, "y", p.AxisRange(0, 1, False), ticks=5, labelled=at % columns == 0)
        label = looks[names[at]].label if names[at] in looks else p.short(names[at])
        ax.set_title(f"{label}\ncovers {covered:.1%}")
    figure.supxlabel("interval minus the truth (red where it misses)")
    figure.supylabel("rank of the error relative to the width")
    return figure


def _given(view: View, estimates: Any) -> Any:
    """Results that were summarised from elsewhere have their own, for they cannot be made again."""
    if estimates is not None:
        if view.shown:
            raise InputError(
                "the estimates of a zip plot are of one configuration, so leave out where"
            )
        return estimates
    if not view.stored.has("intervals"):
        raise InputError(f'the figure "zip" needs {argument("estimates")}')
    table = view.stored.read("intervals")
    table = table[table["row"].isin(view.shown[0])] if view.shown else table
    if table["row"].nunique() > 1:
        raise InputError(f"a zip plot shows one configuration. Pick it with {argument('where')}.")
    return table


def _intervals(estimates: Any) -> pd.DataFrame:
    if not isinstance(estimates, pd.DataFrame):
        path = Path(estimates)
        try:
            if path.suffix.lower() == ".csv":
                texts = {"method": str, "estimand": str}
                estimates = pd.read_csv(path, converters=texts)
                for name in texts:  # the apostrophe that kept a spreadsheet's hands off
                    estimates[name] = estimates[name].str.replace(r"^'(?=[=+@-])", "", regex=True)
            else:
                estimates = pd.read_parquet(path)
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"{path}: cannot be read as the output of `estimates`: {error}"
            ) from None
    if missing := [name for name in _NEEDED if name not in estimates]:
        raise InputError(f"the estimates lack the columns {listing(missing)}")
    empty = estimates["lower"].isna() & (estimates.get("width") == 0)
    table = estimates[estimates["truth"].notna() & (estimates["lower"].notna() | empty)]
    if table.empty:
        raise InputError("the estimates hold no interval with a true value")
    return table


def _draw(ax: Any, rows: pd.DataFrame, scale: p.AxisRange) -> float:
    """Gives the coverage. Empty sets miss, and leave a gap at the top."""
    low, high = ((rows[end] - rows["truth"]).to_numpy() for end in ("lower", "upper"))
    covers = (low <= 0) & (high >= 0)
    with np.errstate(all="ignore"):
        order = np.lexsort((np.abs(low + high) / (high - low), ~covers))
    rank = (np.arange(len(order)) + 0.5) / len(order)
    low, high = (np.clip(end[order], *scale[:2]) for end in (low, high))
    colours = np.where(covers[order], _COVERS, _MISSES)
    ax.hlines(rank, low, high, colours, linewidth=max(0.3, 110 / len(order)), rasterized=True)
    ax.axvline(0, color=INK, linewidth=0.7)
    nominal = p.reference("coverage", rows, len(rows))
    p.draw_reference(ax, nominal, "y")
    return float(covers.mean())
