"""What `stress` has found, beside the verdicts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from simstudy.performance.bounds import ERROR_RATE, upper_bound
from simstudy.report.parameters import as_text, forms_of
from simstudy.report.view import View
from simstudy.results.tables import stress_column

COLUMNS = ["value", "mcse", "refuted", "whole", "where"]


def refutes(hits: Any, n: Any, floor: float, searches: int) -> Any:
    """Whether a figure is below the floor beyond doubt, allowing for the number of searches."""
    return upper_bound(np.asarray(hits), np.asarray(n), ERROR_RATE / searches) < floor


def has_ranges(view: View, scenario: str | None = None) -> bool:
    return bool(_ranged(view, scenario))


def _ranged(view: View, scenario: str | None) -> dict[str, list[str]]:
    """The ranges of each scenario that has some."""
    found = {
        own["name"]: [
            k for k, form in forms_of(own).items() if isinstance(form, dict) and "range" in form
        ]
        for own in view.study["scenarios"]
        if scenario in (None, own["name"])
    }
    return {name: keys for name, keys in found.items() if keys}


def findings(
    view: View, estimand: str, level: float, measure: str, scenario: str | None = None
) -> pd.DataFrame:
    """`COLUMNS` by method: its worst figure, whether that refutes it, whether every scenario with
    ranges was searched, and words for the place. A method that was not searched has no row."""
    rows, ranged = {}, _ranged(view, scenario)
    table = view.stored.read("stress") if view.stored.has("stress") else None
    if table is not None:
        table = table[(table["estimand"] == estimand) & (table["level"] == level)]
        table = table[
            (table["measure"] == measure) & table["scenario"].isin(ranged) & (table["n"] > 0)
        ]
        skipped = {method["name"]: method["skipped"] for method in view.study["methods"]}
        for method, own in table.groupby("method"):
            share = own["value"] if measure == "coverage" else 1 - own["value"]
            worst = own.loc[share.idxmin()]
            low = refutes(np.round(share * own["n"]), own["n"], view.rule.floor(level), len(own))
            whole = ranged.keys() <= {*own["scenario"], *skipped[method]}
            place = _place(view, worst, ranged[worst["scenario"]])
            rows[method] = [worst["value"], worst["mcse"], bool(low.any()), whole, place]
    return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)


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
