"""Averages a measure over groups of configurations."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from simstudy.report.view import Selection, View

FIGURES = ["value", "mcse", "configurations", "n", "failed"]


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
