"""What a results folder says of its configurations."""

from __future__ import annotations

import functools

import numpy as np
import pandas as pd

from simstudy.core.data import Array
from simstudy.results.stored import StoredResults


class Design:
    """A configuration is known by its row in `table`."""

    def __init__(self, stored: StoredResults) -> None:
        self.table, self._study = stored.read("configurations"), stored.manifest["study"]

    def rows_of(self, figures: pd.DataFrame) -> Array:
        """For a table with the columns scenario and config."""
        firsts = self.table["scenario"].drop_duplicates()
        scenario = figures["scenario"].astype("category").cat
        starts = pd.Series(firsts.index, index=firsts)[scenario.categories].to_numpy()
        return np.asarray(starts[scenario.codes] + figures["config"].to_numpy(), dtype=np.int64)

    @functools.cached_property
    def jobs(self) -> Array:
        """Equal for configurations of different scenarios that share their random numbers."""
        table = self.table
        if table.groupby("model")["scenario"].nunique().max() < 2:
            return np.arange(len(table))
        values = table.drop(columns=["scenario", "config"]).itertuples(index=False)
        key = pd.Series(
            [repr([v.tobytes() if isinstance(v, np.ndarray) else v for v in row]) for row in values]
        )
        repeat = key.groupby([key, table["scenario"]]).cumcount()
        return np.asarray(key.groupby([key, repeat], sort=False).ngroup())
