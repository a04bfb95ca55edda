"""batches.parquet: each figure's sums over batches of replicates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.core.data import Array
from simstudy.performance import batches as b
from simstudy.performance import sums as s
from simstudy.results.tables import CELL, MEASURE_BATCHES, Blocks

_REALS, _COUNTS = (*b.POINT_REALS, *b.LEVEL_REALS), (*b.POINT_COUNTS, *b.LEVEL_COUNTS)
SCHEMA = pa.schema(
    [
        *CELL,
        ("estimand", pa.string()),
        ("cut", pa.bool_()),  # False if some block's sums all stand in its first batch
        *((name, pa.list_(pa.float64())) for name in _REALS),
        *((name, pa.list_(pa.int32())) for name in _COUNTS),
    ]
)


def writer(path: Path) -> pq.ParquetWriter:
    return pq.ParquetWriter(
        path,
        SCHEMA,
        compression="zstd",
        use_dictionary=[*SCHEMA.names[:4], *(f"{name}.list.element" for name in _COUNTS)],
        use_byte_stream_split=[f"{name}.list.element" for name in _REALS],
        write_statistics=False,
    )


def measure_writer(path: Path) -> pq.ParquetWriter:
    """For the added measures, whose batches have their contributions to the error."""
    return pq.ParquetWriter(
        path,
        MEASURE_BATCHES,
        compression="zstd",
        use_dictionary=MEASURE_BATCHES.names[:-1],
        use_byte_stream_split=["contributions.list.element"],
        write_statistics=False,
    )


def tables(
    group: Blocks,
    places: Sequence[tuple[str, int]],
    methods: Sequence[str],
    levels: int,
    replicates: int,
) -> Iterator[pa.Table]:
    """A row for each cell and estimand. A list has each batch, for one level after another."""
    cells, size = len(group.starts), int(b.block_starts(replicates)[-1])
    cell = np.repeat(np.arange(cells), np.diff([*group.starts, len(group.sums)]))
    slots = b.kept_slots(group.layout, levels)
    reals, counts = (
        np.zeros((cells, len(slots[0]), size)),
        np.zeros((cells, len(slots[1]), size), np.int32),
    )
    cut = np.ones(cells, dtype=bool)
    shifts = _shifts(group, cell, levels)
    lengths = np.array([len(packed) for packed in group.batches])
    for block, length in sorted({*zip(group.block.tolist(), lengths.tolist(), strict=True)}):
        rows = np.flatnonzero((group.block == block) & (lengths == length))
        if length:
            packed = np.frombuffer(b"".join(group.batches[rows]), np.uint8).reshape(-1, length)
            own_reals, own_counts = b.unpack(packed, group.layout, levels)
        else:
            own_reals, own_counts = (group.sums[rows][:, own, None] for own in slots)
            cut[cell[rows]] &= (b.count_in(block, 1) == 0) | ~own_counts.any(axis=(1, 2))
        for first, shift in shifts.items():
            error, deviation2 = (
                own_reals[:, list(slots[0]).index(first + d)] for d in (s.D1, s.D2)
            )
            n, h = own_counts[:, list(slots[1]).index(first + s.N)], shift[rows, None]
            deviation2 += h * (2 * error + h * n)
            error += h * n
        start = int(b.first_of(np.array(block)))
        span = slice(start, start + own_reals.shape[2])
        reals[cell[rows], :, span] += own_reals
        counts[cell[rows], :, span] += own_counts.astype(np.int32)
    reals = b.shortened(reals)
    keys = {
        "scenario": [places[place][0] for place in group.configuration.tolist()],
        "config": [places[place][1] for place in group.configuration.tolist()],
        "method": [methods[method] for method in group.method.tolist()],
        "cut": cut,
    }
    at = 0
    for estimand, flags in s.parse_layout(group.layout):
        firsts = np.arange(at + s.POINT, at + s.length(flags, levels), s.LEVEL)
        columns = keys | {"estimand": [estimand] * cells}
        for values, own, point, level in (
            (reals, list(slots[0]), b.POINT_REALS, b.LEVEL_REALS),
            (counts, list(slots[1]), b.POINT_COUNTS, b.LEVEL_COUNTS),
        ):
            wanted = {name: [at + slot] for name, slot in point.items()}
            wanted |= {name: (firsts + slot).tolist() for name, slot in level.items()}
            for name, chosen in wanted.items():
                columns[name] = _lists(values[:, [own.index(slot) for slot in chosen]])
        yield pa.table(columns, schema=SCHEMA)
        at += s.length(flags, levels)


def _shifts(group: Blocks, cell: Array, levels: int) -> dict[int, Array]:
    """By each estimand's first slot: from the shift of each block to the mean error of its cell."""
    found, at = {}, 0
    for _, flags in s.parse_layout(group.layout):
        n, shift, d1 = (group.sums[:, at + slot] for slot in (s.N, s.SHIFT, s.D1))
        total, count = (np.add.reduceat(sums, group.starts) for sums in (n * shift + d1, n))
        found[at] = np.where(n > 0, shift - (total / np.maximum(count, 1))[cell], 0.0)
        at += s.length(flags, levels)
    return found


def _lists(values: Array) -> pa.Array:
    offsets = np.arange(len(values) + 1, dtype=np.int32) * values[0].size
    return pa.ListArray.from_arrays(offsets, values.ravel())
