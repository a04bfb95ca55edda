"""What a results folder says of its configurations."""

from __future__ import annotations

import functools
import re
from typing import Any

import numpy as np
import pandas as pd

from simstudy.core.alternatives import TWO_SIDED, is_null, is_one_sided, tested_truths
from simstudy.core.data import Array, coefficient_names
from simstudy.results.stored import StoredResults


class Design:
    """A configuration is known by its row in `table`."""

    def __init__(self, stored: StoredResults) -> None:
        self.table, self._study = stored.read("configurations"), stored.manifest["study"]
        self.alternative: str = self._study.get("alternative", TWO_SIDED)

    def rows_of(self, figures: pd.DataFrame) -> Array:
        """For a table with the columns scenario and config."""
        firsts = self.table["scenario"].drop_duplicates()
        scenario = figures["scenario"].astype("category").cat
        starts = pd.Series(firsts.index, index=firsts)[scenario.categories].to_numpy()
        return np.asarray(starts[scenario.codes] + figures["config"].to_numpy(), dtype=np.int64)

    def null_rows(self, estimand: str) -> Array:
        """The configurations in which the hypothesis of a test of the estimand is true."""
        marks = np.array([self._zero_marks(name) for name in tested_truths(estimand)])
        return np.flatnonzero((marks == "0").any(axis=0) & (marks != "1").all(axis=0))

    def is_one_sided(self, estimand: str) -> bool:
        return is_one_sided(estimand, self.alternative)

    def _zero_marks(self, name: str) -> list[str]:
        """For each configuration, 0 where a true value is zero (or, for a one-sided test, in its
        null hypothesis), 1 where not, and - without one."""
        if marks := self._study.get("nulls", {}).get(name):  # as a user's test has stated it
            return list(marks)
        if marks := self._study.get("zero_truths"):
            return list(marks.get(name, "-" * len(self.table)))
        entry = re.fullmatch(r"beta(\d+)", name)
        column = "beta" if entry else name

        def mark(value: Any, draw: Any, intercept: Any) -> str:
            if entry and isinstance(value, np.ndarray):
                names = coefficient_names(len(value), intercept is not False)
                value = value[np.array(names) == name]
            if not np.size(value) or np.all(pd.isna(value)):
                return "-" if pd.isna(draw) else "1"
            return "0" if np.all(is_null(value, name, self.alternative)) else "1"

        given = self.table.reindex(columns=[column, f"{column}_draw", "intercept"]).astype(object)
        return [mark(*row) for row in given.itertuples(index=False)]

    @functools.cached_property
    def jobs(self) -> Array:
        """Equal for configurations of different scenarios that share their random numbers."""
        table = self.table
        if (known := self._study.get("job_of")) is not None:
            return np.array(known or range(len(table)))
        if table.groupby("model")["scenario"].nunique().max() < 2:
            return np.arange(len(table))
        values = table.drop(columns=["scenario", "config"]).itertuples(index=False)
        key = pd.Series(
            [repr([v.tobytes() if isinstance(v, np.ndarray) else v for v in row]) for row in values]
        )
        repeat = key.groupby([key, table["scenario"]]).cumcount()
        return np.asarray(key.groupby([key, repeat], sort=False).ngroup())
