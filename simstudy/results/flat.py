"""The figures and their configurations as one table, in which every cell is a single value."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from simstudy.results.stored import Design, StoredResults
from simstudy.results.tables import PERFORMANCE

_STEPS = ("selection_cuts", "selection_chances")  # lists whose entries are no trials


def coefficient_columns(configurations: pd.DataFrame) -> pd.DataFrame:
    """A column for each entry of `beta`. Without an intercept, the first is `beta1`."""
    betas = configurations["beta"].dropna()
    intercept = configurations.get("intercept", pd.Series(True, betas.index))
    rows = [dict(enumerate(beta, str(intercept[row]) == "False")) for row, beta in betas.items()]
    columns = pd.DataFrame(rows, index=betas.index).sort_index(axis=1).add_prefix("beta")
    return columns.reindex(configurations.index)


def _single(values: Any) -> float:
    return float(values[0] if values.min() == values.max() else values.mean())


def flat_table(stored: StoredResults) -> pd.DataFrame:
    design, figures = Design(stored), stored.read("performance")
    columns: dict[str, pd.Series] = {}
    for name, column in design.table.drop(columns=["scenario", "config"]).items():
        present = column.dropna()
        if len(present) and isinstance(present.iloc[0], np.ndarray):
            if name == "beta":
                columns |= dict(coefficient_columns(design.table).items())
                continue
            if name in _STEPS and present.map(len).max() > 1:
                column = present.map(lambda values: " ".join(f"{x:.15g}" for x in values))
            else:
                column = present.map(_single)
        name = "effect_measure" if name == "measure" else name
        while name in PERFORMANCE.names or name in columns:
            name += "_"
        if len(present):
            columns[name] = column
    parameters = pd.DataFrame(columns, design.table.index).take(design.rows_of(figures))
    parts = figures.iloc[:, :2], parameters.reset_index(drop=True), figures.iloc[:, 2:]
    return pd.concat(parts, axis=1)
