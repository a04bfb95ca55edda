"""Opens a results folder: its tables, and what they say of its configurations."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.core.data import Array, coefficient_names
from simstudy.core.errors import InputError, listing
from simstudy.core.estimands import (
    FALSE,
    INSIDE,
    SLOPES,
    TRUE,
    TWO_SIDED,
    UNKNOWN,
    UNSELECTED,
    coefficient_index,
    is_one_sided,
    mark_of,
    selection_mark,
    tested_truths,
)
from simstudy.results.folder import (
    MANIFEST,
    OPTIONAL_TABLES,
    TABLES,
    changed_inputs,
    located,
    read_manifest,
)


class StoredResults:
    """The tables of one results folder, as they were when it was opened."""

    def __init__(self, folder: Path) -> None:
        manifest = read_manifest(folder)
        if manifest is None:
            if (folder / MANIFEST).exists():
                raise InputError(f"{folder / MANIFEST} is damaged. Run the study again.")
            raise InputError(f"{folder} holds no results. Run the study first.")
        self.folder: Path = folder
        self.manifest: dict[str, Any] = manifest
        self._bytes: dict[str, bytes] = {}
        for name in TABLES + OPTIONAL_TABLES:
            with _reading(located(folder, f"{name}.parquet")) as path:
                if name in TABLES or path.name in manifest["files"]:
                    self._bytes[name] = path.read_bytes()

    def has(self, name: str) -> bool:
        return name in self._bytes

    def digest(self, name: str) -> bytes:
        return hashlib.sha256(self._bytes[name]).digest()

    def arrow(self, name: str, **options: Any) -> pa.Table:
        """One table, with any options of `pyarrow.parquet.read_table`."""
        with _reading(self.folder / f"{name}.parquet"):
            # At these sizes, threads double the processor time and save little waiting.
            table = pq.read_table(pa.BufferReader(self._bytes[name]), use_threads=False, **options)
        pa.default_memory_pool().release_unused()  # Arrow would keep the room of what it left out
        return table

    def read(self, name: str, **options: Any) -> pd.DataFrame:
        return self.arrow(name, **options).to_pandas()

    def row_groups(
        self, name: str, text: list[str], columns: list[str] | None = None
    ) -> Iterator[pa.Table]:
        """A large table piece by piece, with the columns `text` as categories."""
        with _reading(self.folder / f"{name}.parquet"):
            file = pq.ParquetFile(pa.BufferReader(self._bytes[name]), read_dictionary=text)
            for group in range(file.num_row_groups):
                yield file.read_row_group(group, columns, use_threads=False).unify_dictionaries()
        pa.default_memory_pool().release_unused()

    def distinct(self, name: str, columns: list[str]) -> list[tuple[str, ...]]:
        """The combinations that occur in some text columns."""
        found: dict[tuple[str, ...], None] = {}
        for table in self.row_groups(name, columns, columns):
            rows = table.group_by(columns, use_threads=False).aggregate([]).to_pylist()
            found |= dict.fromkeys(tuple(row[column] for column in columns) for row in rows)
        return list(found)


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except (OSError, pa.ArrowException):
        raise InputError(f"{path} is missing or damaged. Run the study again.") from None


def caveats(stored: StoredResults) -> list[str]:
    """What a reader must know before trusting the figures."""
    manifest, found = stored.manifest, []
    if not manifest["complete"]:
        found.append(
            f"The run is not finished: {manifest['done']:,} of {manifest['jobs']:,} jobs are done. "
            "The figures rest on the replicates computed so far."
        )
    found += manifest["problems"]
    if changed := changed_inputs(manifest):
        names = listing(Path(path).name for path in changed)
        found.append(f"These results are older than the last edit of {names}. Run the study again.")
    return found


class Design:
    """A configuration is known by its row in `table`."""

    def __init__(self, stored: StoredResults) -> None:
        self.table, self._study = stored.read("configurations"), stored.manifest["study"]
        self.alternative: str = self._study.get("alternative", TWO_SIDED)
        self._known: dict[str, Array] = {}

    def rows_of(self, figures: pd.DataFrame) -> Array:
        """For a table with the columns scenario and config."""
        firsts = self.table["scenario"].drop_duplicates()
        scenario = figures["scenario"].astype("category").cat
        starts = pd.Series(firsts.index, index=firsts)[scenario.categories].to_numpy()
        return np.asarray(starts[scenario.codes] + figures["config"].to_numpy(), dtype=np.int64)

    def null_rows(self, estimand: str) -> Array:
        """The configurations in which a test of the estimand has a size. For a one-sided test of a
        coefficient those are on the boundary, since any test rejects seldom far within."""
        marks = self._marks(estimand)
        is_stated = estimand in self._study.get("nulls", {})
        return np.flatnonzero((marks == TRUE) | (marks == INSIDE) & is_stated)

    def effect_rows(self, estimand: str) -> Array:
        """Those in which it has a power."""
        return np.flatnonzero(self._marks(estimand) == FALSE)

    def has_boundary(self, estimand: str) -> bool:
        return bool((self._marks(estimand) == TRUE).any())

    def is_one_sided(self, estimand: str) -> bool:
        return is_one_sided(estimand, self.alternative)

    def _marks(self, estimand: str) -> Array:
        if estimand not in self._known:
            is_stated = estimand in self._study.get("nulls", {})
            names = [estimand] if is_stated else tested_truths(estimand)
            marks, order = np.array([self._of_truth(name) for name in names]), (FALSE, INSIDE, TRUE)
            self._known[estimand] = np.select(
                [(marks == m).any(axis=0) for m in order], order, UNKNOWN
            )
        return self._known[estimand]

    def _of_truth(self, name: str) -> list[str]:
        study = self._study
        if marks := study.get("inside", {}).get(name) or study.get("nulls", {}).get(name):
            return list(marks)
        if not study.get("zero_truths"):
            return self._of_parameters(name)
        marks = list(study["zero_truths"].get(name, UNKNOWN * len(self.table)))
        if "inside" not in study and self.is_one_sided(name):  # older results do not say
            pairs = zip(marks, self._of_parameters(name), strict=True)
            return [INSIDE if own == TRUE != other else own for own, other in pairs]
        return marks

    def _of_parameters(self, name: str) -> list[str]:
        entry = name == SLOPES or coefficient_index(name) is not None
        column = "beta" if entry else "selection_chances" if name == UNSELECTED else name

        def mark(value: Any, draw: Any, intercept: Any, model: str) -> str:
            if entry and isinstance(value, np.ndarray):
                names = coefficient_names(len(value), intercept is not False)
                value = value[[name in (own, SLOPES * (own != "beta0")) for own in names]]
            is_absent = not np.size(value) or np.all(pd.isna(value))
            if is_absent and not pd.isna(draw):
                return FALSE
            if (
                name == UNSELECTED and model != "fixed-effects"
            ):  # whose effects may follow the sizes
                return selection_mark(None if is_absent else value)
            return UNKNOWN if is_absent else mark_of(value, name, self.alternative)

        given = self.table.reindex(columns=[column, f"{column}_draw", "intercept", "model"])
        marks = [mark(*row) for row in given.astype(object).itertuples(index=False)]
        stated = self._study.get("mechanisms", {}).get(name, UNKNOWN * len(marks))
        return [
            a if b == UNKNOWN or a == UNKNOWN else b for a, b in zip(marks, stated, strict=True)
        ]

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
