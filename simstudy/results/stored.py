"""Opens a results folder."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.core.errors import InputError, listing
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
                if name in TABLES or path.exists():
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

    def distinct(self, name: str, columns: list[str]) -> list[tuple[str, ...]]:
        """The combinations that occur in some text columns, without holding the whole table."""
        found: dict[tuple[str, ...], None] = {}
        with _reading(self.folder / f"{name}.parquet"):
            file = pq.ParquetFile(pa.BufferReader(self._bytes[name]), read_dictionary=columns)
            for group in range(file.num_row_groups):
                table = file.read_row_group(group, columns=columns).unify_dictionaries()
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
