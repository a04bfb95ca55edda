"""The registry of finished work: a few Parquet parts, appended by one writer.

A part's name ends in its checksum, so that damage is noticed, and `store.json` lists the parts,
so that a loss is. Records may stand in two parts after a crash; they are then equal.
"""

from __future__ import annotations

import math
import os
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.core.data import Array
from simstudy.core.version import STORE_FORMAT
from simstudy.io.files import check_format, read_json, write_json, writing
from simstudy.io.lock import confirm_locks
from simstudy.performance.sums import Record

MAX_PARTS = 64
MERGE_BELOW_BYTES = 64 * 2**20
GROUP_ROWS = 2048

SCHEMA = pa.schema(
    [
        ("configuration", pa.int64()),
        ("method", pa.int64()),
        ("block", pa.int32()),
        ("replicates", pa.int32()),
        ("name", pa.string()),
        ("layout", pa.string()),
        ("sums", pa.list_(pa.float64())),
        ("issues", pa.string()),
        ("batches", pa.binary()),
        ("seconds", pa.float64()),
        ("data", pa.float64()),
        ("chances", pa.binary()),
    ],
    metadata={"simstudy_store_format": str(STORE_FORMAT)},
)
_NOT_IN_OLDER_PARTS = {"batches": b"", "seconds": math.nan, "data": math.nan, "chances": b""}
_INDEXED = ["configuration", "method", "block", "replicates", "layout"]


@dataclass(frozen=True)
class Index:
    """Every stored record without its sums, and where to find it."""

    configuration: Array
    method: Array
    block: Array
    replicates: Array
    data: Array
    layout: Array  # places in `layouts`
    layouts: list[str]
    groups: list[tuple[Path, int]]  # parts and their row groups
    starts: Array  # the first row of each group


class Store:
    """Opening a store changes nothing. Only the holder of the study's lock may write."""

    def __init__(self, folder: Path, group_rows: int = GROUP_ROWS) -> None:
        self._group_rows = group_rows  # records that are read together
        self.folder, self._parts_folder = folder, folder / "parts"
        part_list = read_json(folder / "store.json") or {}
        check_format(part_list.get("format", STORE_FORMAT), STORE_FORMAT, folder)
        found = sorted(self._parts_folder.glob("*.parquet"))
        self.damaged = [path for path in found if not path.stem.endswith(_checksum(path))]
        self.parts = [path for path in found if path not in self.damaged]
        self.missing = sorted(set(part_list.get("parts", ())) - {path.name for path in found})

    def problems(self) -> list[str]:
        return [f"{self._parts_folder / name} is missing" for name in self.missing] + [
            f"{path} is damaged" for path in self.damaged
        ]

    def tidy(self) -> None:
        """Set damaged parts aside, and remove what an interrupted writer left."""
        with writing(self.folder):
            self._parts_folder.mkdir(parents=True, exist_ok=True)
            for path in self.damaged:
                path.replace(path.with_suffix(".damaged"))
            for draft in self.folder.rglob(".*.draft"):
                draft.unlink(missing_ok=True)
            if self.damaged or self.missing or not (self.folder / "store.json").exists():
                self.damaged, self.missing = [], []
                self._write_part_list()

    def append(self, records: Sequence[Record]) -> None:
        with writing(self.folder):
            self._replace([], [_to_table(records)])
            small = [p for p in self.parts if p.stat().st_size < MERGE_BELOW_BYTES]
            if len(small) > MAX_PARTS:
                # The smallest, so that a record is rewritten only a logarithmic number of times.
                merged = sorted(small, key=lambda p: p.stat().st_size)[: MAX_PARTS // 2]
                self._replace(
                    merged, (_completed(pq.ParquetFile(p).read()) for p in sorted(merged))
                )

    def keep_only(self, index: Index, keep: Array) -> None:
        """Rewrite the store with the records that a mask over the index keeps."""
        with writing(self.folder):
            self._replace(list(self.parts), self._pieces(index, np.flatnonzero(keep)))
            for path in self._parts_folder.glob("*.damaged"):
                path.unlink()

    def _replace(self, old: list[Path], tables: Iterable[pa.Table]) -> None:
        confirm_locks(self.folder)
        with self._new_part() as write:
            pending: list[pa.Table] = []
            for table in tables:
                pending.append(table)
                if sum(map(len, pending)) >= self._group_rows:
                    write(pa.concat_tables(pending))
                    pending = []
            if pending:
                write(pa.concat_tables(pending))
        self.parts = [path for path in self.parts if path not in old]
        self._write_part_list()
        for path in old:
            path.unlink()

    @contextmanager
    def _new_part(self) -> Iterator[Callable[[pa.Table], None]]:
        draft = self._parts_folder / f".{uuid.uuid4().hex}.draft"
        try:
            with draft.open("wb") as file:
                text = ["name", "layout", "issues"]
                with pq.ParquetWriter(
                    file, SCHEMA, use_dictionary=text, compression="zstd", write_statistics=False
                ) as writer:
                    yield lambda table: writer.write_table(table, 2 * self._group_rows)
                file.flush()
                os.fsync(file.fileno())
            part = self._parts_folder / f"part-{uuid.uuid4().hex[:12]}-{_checksum(draft)}.parquet"
            self.parts.append(draft.replace(part))
        finally:
            draft.unlink(missing_ok=True)

    def _write_part_list(self) -> None:
        names = [path.name for path in self.parts]
        write_json(self.folder / "store.json", {"format": STORE_FORMAT, "parts": names})

    def index(self) -> Index:
        tables, digests, groups, sizes = [], [], [], [0]
        for path in self.parts:
            with pq.ParquetFile(path, read_dictionary=["layout"]) as file:
                version = int(file.schema_arrow.metadata[b"simstudy_store_format"])
                check_format(version, STORE_FORMAT, path)
                table = file.read(columns=[*_INDEXED, "data"])
                digests.append(_completed(table, ["data"])["data"].to_numpy())
                tables.append(table.select(_INDEXED))
                groups += [(path, group) for group in range(file.num_row_groups)]
                sizes += [file.metadata.row_group(g).num_rows for g in range(file.num_row_groups)]
        if not sum(sizes):
            none = np.empty(0, dtype=np.int64)
            return Index(none, none, none, none, np.empty(0), none, [], [], np.zeros(1, dtype=int))
        table = pa.concat_tables(tables).unify_dictionaries()
        layout = table["layout"].combine_chunks()
        configuration, method, block, replicates = (table[c].to_numpy() for c in _INDEXED[:4])
        codes, layouts = layout.indices.to_numpy(), layout.dictionary.to_pylist()
        data, starts = np.concatenate(digests), np.cumsum(sizes)
        return Index(configuration, method, block, replicates, data, codes, layouts, groups, starts)

    def _pieces(
        self, index: Index, rows: Array, columns: list[str] | None = None
    ) -> Iterator[pa.Table]:
        cuts = np.searchsorted(rows, index.starts)
        for i, (path, group) in enumerate(index.groups):
            if cuts[i] < cuts[i + 1]:
                with pq.ParquetFile(path) as file:
                    table = file.read_row_group(group, columns=columns)
                chosen = table.take(rows[cuts[i] : cuts[i + 1]] - index.starts[i])
                yield _completed(chosen, columns)

    def read(self, index: Index, rows: Array, columns: list[str] | None = None) -> pa.Table:
        """The records at ascending rows of the index."""
        pieces = list(self._pieces(index, rows, columns))
        return pa.concat_tables(pieces) if pieces else SCHEMA.empty_table()

    def records(self, index: Index, rows: Array) -> list[Record]:
        return [
            Record(**row | {"sums": np.array(row["sums"], dtype=float).tobytes()})
            for row in self.read(index, rows).to_pylist()
        ]


def _completed(table: pa.Table, columns: list[str] | None = None) -> pa.Table:
    """With the columns that an older part lacks."""
    schema = pa.schema(map(SCHEMA.field, columns or SCHEMA.names))
    found = [
        table[name]
        if name in table.column_names
        else pa.repeat(_NOT_IN_OLDER_PARTS[name], len(table))
        for name in schema.names
    ]
    return pa.table(found, schema=schema)


def _checksum(path: Path) -> str:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(2**22):
            checksum = zlib.crc32(chunk, checksum)
    return f"{checksum:08x}"


def _to_table(records: Sequence[Record]) -> pa.Table:
    columns = dict(zip(Record._fields, zip(*records, strict=True), strict=True))
    offsets = np.cumsum([0, *map(len, columns["sums"])]) // 8
    values = np.frombuffer(b"".join(columns["sums"]))
    columns["sums"] = pa.ListArray.from_arrays(offsets.astype(np.int32), values)
    return pa.table(columns, schema=SCHEMA)
