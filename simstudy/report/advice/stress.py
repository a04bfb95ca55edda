"""What `stress` has found, beside the verdicts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from simstudy.performance.bounds import ERROR_RATE, upper_bound
from simstudy.report.parameters import as_text, forms_of
from simstudy.report.view import View
from simstudy.results.tables import stress_column

COLUMNS = ["value", "mcse", "failed", "refuted", "whole", "where"]


def refutes(hits: Any, n: Any, floor: float, searches: int) -> Any:
    """Whether a figure is below the floor beyond doubt, allowing for the number of searches."""
    return upper_bound(np.asarray(hits), np.asarray(n), ERROR_RATE / searches) < floor


def has_ranges(view: View) -> bool:
    return bool(_ranged(view))


def _ranged(view: View) -> dict[str, list[str]]:
    """The ranges of each scenario that has some."""
    found = {
        own["name"]: [
            k for k, form in forms_of(own).items() if isinstance(form, dict) and "range" in form
        ]
        for own in view.study["scenarios"]
        if view.scenario in (None, own["name"])
    }
    return {name: keys for name, keys in found.items() if keys}


def findings(view: View, estimand: str, level: float, measure: str) -> pd.DataFrame:
    """`COLUMNS` by method: its worst figure, the share of failures in that, whether it refutes it,
    whether every scenario with ranges was searched, and words for the place."""
    rows, ranged = {}, _ranged(view)
    table = view.stored.read("stress") if view.stored.has("stress") else None
    if table is not None:
        table = table[(table["estimand"] == estimand) & (table["level"] == level)]
        table = table[(table["measure"] == measure) & table["scenario"].isin(ranged)]
        skipped = {method["name"]: method["skipped"] for method in view.study["methods"]}
        for method, own in _with_hits(view, table).groupby("method"):
            worst = own.loc[own["share"].idxmin()]
            low = refutes(own["hits"], own["tried"], view.rule.floor(level), len(own))
            whole = ranged.keys() <= {*own["scenario"], *skipped[method]}
            place = _place(view, worst, ranged[worst["scenario"]])
            share, tried = worst["share"], worst["tried"]
            value = worst["hits"] if measure == "coverage" else tried - worst["hits"]
            figures = value / tried, np.sqrt(share * (1 - share) / tried), worst["failed"] / tried
            rows[method] = [*figures, bool(low.any()), whole, place]
    return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)


def _with_hits(view: View, table: pd.DataFrame) -> pd.DataFrame:
    """With their `share` of the replicates `tried`. In older results, values leave failures out."""
    table = table.assign(tried=table["n"] + table["failed"]).query("tried > 0")
    among = table["tried" if view.stored.manifest.get("stress_counts_failures") else "n"]
    share = table["value"].where(table["measure"] == "coverage", 1 - table["value"])
    hits = np.round(share.fillna(0) * among)
    return table.assign(hits=hits, share=hits / table["tried"])


def _place(view: View, row: pd.Series, ranges: list[str]) -> str:
    scenarios = view.parameters.table["scenario"]
    varied = view.parameters.varied(np.flatnonzero(scenarios == row["scenario"]))
    words = [row["scenario"]] * (scenarios.nunique() > 1)
    for name in dict.fromkeys([*varied, *ranges]):
        if (value := row.get(stress_column(name.removesuffix("_")))) is not None:
            is_list = isinstance(value, np.ndarray) and len(set(value)) > 1
            entries = [as_text(entry, 3) for entry in np.ravel(value)]
            words.append(
                f"{view.labels.short(name)} = "
                + (f"({', '.join(entries)})" if is_list else entries[0])
            )
    return ", ".join(words)
