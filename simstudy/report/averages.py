"""Summarises a measure over groups of configurations."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from simstudy.core.data import Array
from simstudy.report.view import Selection, View

STATISTICS = ("mean", "median", "min", "max", "range")
COUNTS = ["configurations", "n", "failed"]
FIGURES = ["value", "mcse", *COUNTS]
ENDS = ["min", "min_mcse", "max", "max_mcse"]  # in place of value and mcse, for a range


def grouped(view: View, selection: Selection, by: Iterable[str]) -> tuple[pd.DataFrame, list[str]]:
    """The selected rows with a categorical column for each of `by`, and those columns' names."""
    rows, names = selection.rows.copy(deep=False), []
    for spec in by:
        if spec == "level":
            rows["level"] = pd.Categorical(rows["level"])
            names += ["level"] * bool(rows["level"].notna().any())
        elif spec != "method":
            groups = view.parameters.groups(spec)
            rows[groups.name] = groups.array.take(rows["row"].to_numpy())
            names.append(groups.name)
    return rows, list(dict.fromkeys(names))


def numbered(*codes: Array) -> tuple[Array, Array]:
    """The number of each row's combination of codes, in their order, and each one's first row."""
    number, first = np.zeros(len(codes[0]), dtype=np.int64), np.empty(0, dtype=np.int64)
    for code in codes:
        combined = number * (int(code.max(initial=0)) + 1) + code
        _, first, number = np.unique(combined, return_index=True, return_inverse=True)
    return number, first


def groups_of(rows: pd.DataFrame, keys: list[str]) -> tuple[Array, dict[str, Array]]:
    """Each row's group by some categorical columns, and the groups' labels. Missing comes last."""
    columns = {key: rows[key].array for key in keys}
    codes = (c.codes.astype(np.int64) % (len(c.categories) + 1) for c in columns.values())
    group, first = numbered(*codes)
    return group, {key: np.asarray(column.take(first)) for key, column in columns.items()}


def averaged(view: View, selection: Selection, by: Iterable[str] = ()) -> pd.DataFrame:
    """Each configuration with a figure counts once. Their errors are independent, but for those
    that share a job, which are equal."""
    rows, names = grouped(view, selection, by)
    value, mcse, job = (rows[name].to_numpy() for name in ("value", "mcse", "job"))
    (group, labels), used = groups_of(rows, ["method", *names]), ~np.isnan(value)
    unit, first = numbered(group, job)
    sums = pd.Series(value).groupby(group).sum().to_numpy()  # compensated, unlike NumPy's
    variances = np.bincount(group[first], np.bincount(unit, np.where(used, mcse, 0.0)) ** 2)
    count, n, failed, infinite, unknown = (
        np.bincount(group, x).astype(np.int64)
        for x in (used, rows["n"], rows["failed"], np.isinf(value), used & np.isnan(mcse))
    )
    divisor = np.where(count > 0, count, np.nan)
    figures = (
        np.where(infinite, np.inf, sums / divisor),
        np.where(unknown, np.nan, np.sqrt(variances) / divisor),
        *(count, n, failed),
    )
    return pd.DataFrame(labels | dict(zip(FIGURES, figures, strict=True)))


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


def fallen_back(view: View) -> dict[str, tuple[str, float]]:
    """For each variant with a fallback, that one's name and the share of answers that it gave."""
    fallbacks = {m["name"]: m["fallback"] for m in view.study["methods"] if m.get("fallback")}
    found = {}
    for estimand in (
        e for e, measures in view.measures.items() if fallbacks and "fell_back" in measures
    ):
        rows = view.select("fell_back", estimand).only(fallbacks).rows
        for method, own in rows[rows["n"] > 0].groupby("method", observed=True):
            found[method] = fallbacks[method], float(np.average(own["value"], weights=own["n"]))
    return found
