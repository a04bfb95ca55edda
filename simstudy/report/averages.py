"""Summarises a measure over groups of configurations."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from simstudy.report.view import Selection, View

STATISTICS = ("mean", "median", "min", "max", "range")
COUNTS = ["configurations", "n", "failed"]
FIGURES = ["value", "mcse", *COUNTS]
ENDS = ["min", "min_mcse", "max", "max_mcse"]  # in place of value and mcse, for a range


def grouped(view: View, selection: Selection, by: Iterable[str]) -> tuple[pd.DataFrame, list[str]]:
    """The selected rows with a categorical column for each of `by`, and those columns' names."""
    rows, names = selection.rows.copy(), []
    for spec in by:
        if spec == "level":
            rows["level"] = pd.Categorical(rows["level"])
            names += ["level"] * bool(rows["level"].notna().any())
        elif spec != "method":
            groups = view.parameters.groups(spec)
            rows[groups.name] = groups.array.take(rows["row"].to_numpy())
            names.append(groups.name)
    return rows, list(dict.fromkeys(names))


def averaged(view: View, selection: Selection, by: Iterable[str] = ()) -> pd.DataFrame:
    """Each configuration with a figure counts once. Their errors are independent, but for those
    that share a job, which are equal."""
    rows, names = grouped(view, selection, by)
    keys, used = ["method", *names], rows["value"].notna()
    rows = rows.assign(
        configurations=used, mcse=rows["mcse"].where(used, 0.0), unknown=used & rows["mcse"].isna()
    )
    summed = [*FIGURES, "unknown"]
    jobs = rows.groupby([*keys, "job"], observed=True, dropna=False)[summed].sum().reset_index()
    jobs["mcse"] **= 2
    total = jobs.groupby(keys, observed=True, dropna=False)[summed].sum().reset_index()
    count = total["configurations"].where(total["configurations"] > 0)
    infinite = rows.assign(value=np.isinf(rows["value"]))
    infinite = infinite.groupby(keys, observed=True, dropna=False)["value"].any().to_numpy()
    total["value"] = (total["value"] / count).mask(infinite, np.inf)
    total["mcse"] = (np.sqrt(total["mcse"]) / count).mask(total["unknown"] > 0)
    plain = {name: np.asarray(total[name]) for name in keys}
    return total.assign(**plain)[[*keys, *FIGURES]]


def ranked(view: View, selection: Selection, by: Iterable[str], statistic: str) -> pd.DataFrame:
    """As `averaged`, for another of `STATISTICS`. An error is that of the configuration which has
    the figure, or the mean of the two that make a median."""
    rows, names = grouped(view, selection, by)
    keys = ["method", *names]
    rows = rows.assign(configurations=rows["value"].notna())
    groups = rows.groupby(keys, observed=True, dropna=False)
    total = groups[COUNTS].sum().reset_index()
    order = np.lexsort((rows["value"], groups.ngroup()))  # a group's missing figures come last
    figures, sizes = rows[["value", "mcse"]].to_numpy()[order], groups.size().to_numpy()
    first, last = np.cumsum(sizes) - sizes, np.maximum(total["configurations"].to_numpy() - 1, 0)
    least, most = figures[first], figures[first + last]
    if statistic == "range":
        total[ENDS] = np.hstack([least, most])
    else:
        median = (figures[first + last // 2] + figures[first + (last + 1) // 2]) / 2
        total[["value", "mcse"]] = {"min": least, "max": most, "median": median}[statistic]
    return total.assign(**{name: np.asarray(total[name]) for name in keys})
