"""What rules out a method that keeps its level, and what makes an MSE unfit for ranking."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from scipy import special

from simstudy.core.data import Array
from simstudy.core.estimands import traits_of
from simstudy.performance.bounds import ERROR_RATE
from simstudy.report.tables.layout import with_error
from simstudy.report.view import Selection, View

MOST_BIAS = 0.5  # in SDs of the estimate (Collins, Schafer and Kam 2001)


def flaws_of(view: View, judged: Selection, widths: Selection, powers: Selection) -> dict[str, str]:
    """By method, words that follow "it holds, but"."""
    found = {}
    for method, row in biases(view, judged, powers).query("is_bad").iterrows():
        size = with_error(row["value"], row["mcse"]).text
        ratio = f", or {row['ratio']:.2g} times its SD" * bool(np.isfinite(row["ratio"]))
        found[method] = f"is badly biased, by {size} at worst{ratio}"
    tests = powers if len(powers.rows) or judged.measure != "rejection" else judged
    rejections = tests.rows.groupby("method", observed=True)["value"].max()
    found |= dict.fromkeys(rejections.index[rejections == 0], "never rejects")
    unbounded = widths.rows["method"][np.isinf(widths.rows["value"])]
    words = "gives intervals of infinite width"
    return found | {
        m: words + " and never rejects" * bool(rejections.get(m) == 0) for m in set(unbounded)
    }


def biases(view: View, judged: Selection, powers: Selection) -> pd.DataFrame:
    """By method, its worst bias with the `ratio` to its SD, and whether that `is_bad` beyond doubt.
    An estimate of a variance is left alone, since it is bound to be biased near zero."""
    estimand, columns = judged.estimand, ["value", "mcse", "ratio", "is_bad"]
    if not (traits_of(estimand).is_directed and "bias" in view.measures[estimand]):
        return pd.DataFrame(columns=columns).astype({"is_bad": bool})
    bias, sd = (view.select(measure, estimand).rows for measure in ("bias", "emp_se"))
    rows = bias[bias["row"].isin([*judged.rows["row"].unique(), *powers.rows["row"].unique()])]
    rows = rows.astype({"method": str}).merge(
        sd.astype({"method": str})[["method", "row", "value"]].rename(columns={"value": "sd"})
    )
    doubt = -special.ndtri(ERROR_RATE / 2 / max(1, rows["row"].nunique())) * rows["mcse"]
    size = rows["value"].abs()
    rows = rows.assign(size=size, ratio=size / rows["sd"])
    rows["is_bad"] = size - doubt > MOST_BIAS * rows["sd"] + 1e-9
    worst = rows.dropna(subset="value").sort_values(["is_bad", "size"]).groupby("method").tail(1)
    return worst.set_index("method")[columns]


def without_finite_mse(view: View, estimand: str) -> tuple[Array, list[str]]:
    """The configurations whose effects lack the moment that its MSE needs, and those shapes. On n
    degrees of freedom, t has no moment from the nth on."""
    shapes = view.design.table.get("distribution", pd.Series(dtype=str)).dropna()
    moment = 2 * traits_of(estimand).power
    lacking = [s for s in shapes.unique() if re.fullmatch(r"t\d+", str(s)) and int(s[1:]) <= moment]
    return shapes.index[shapes.isin(lacking)].to_numpy(), lacking


def is_unsettled(mse: Selection, method: str) -> bool:
    """Whether in some configuration one replicate of hundreds makes about half of its MSE. Where
    that is tiny beside the others, as when nearly all estimates are zero, it does not count."""
    rows = mse.only([method]).rows
    counts = (rows["n"] >= 200) & (rows["value"] > rows["value"].mean() / 10)
    return bool(((rows["mcse"] > rows["value"] / 2) & counts).any())
