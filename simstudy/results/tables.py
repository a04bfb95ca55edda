"""The Parquet tables of a results folder."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.core.data import Array
from simstudy.core.parameters import is_drawn, most_trials
from simstudy.performance import sums
from simstudy.performance.measures import MEASURES, measures, merge

_TEXT, _WHOLE, _REAL = pa.string(), pa.int64(), pa.float64()
CELL = [("scenario", _TEXT), ("config", _WHOLE), ("method", _TEXT)]
_FIGURE = [*CELL, ("estimand", _TEXT), ("level", _REAL), ("measure", _TEXT)]
PERFORMANCE = pa.schema(
    [*_FIGURE, ("value", _REAL), ("mcse", _REAL), ("n", _WHOLE), ("failed", _WHOLE)]
)
MEASURE_BATCHES = pa.schema([*_FIGURE, ("contributions", pa.list_(_REAL))])
PUBLISHED = pa.schema([*_FIGURE, ("published", _REAL), ("replicates", _WHOLE)])
FAILURES = pa.schema(
    [
        *CELL,
        *((name, _TEXT) for name in ("kind", "message", "location")),
        *((name, _WHOLE) for name in ("count", "replicate")),
    ]
)
# Where chances were integrated: how many, up to the next look; the best bounds, of which `sure`
# allows for the number of methods; the mean score with its variance; and the hits less the chances,
# with the variance of that.
INTEGRATED = ["scored", "lower", "sure", "upper", "mean", "variance", "excess", "spread"]
SETTLE = pa.schema(
    [
        *_FIGURE,
        *((name, _WHOLE) for name in ("look", "count", "n", "failed")),
        *((name, pa.float64()) for name in INTEGRATED),
    ]
)
STRESS = pa.schema([("scenario", _TEXT), ("k", _WHOLE), *list(PERFORMANCE)[2:]])
_MEASURE_CODES = {name: code for code, name in enumerate(MEASURES)}


@dataclass(frozen=True)
class Blocks:
    """Sums of one layout, a row a block, sorted so that each cell's blocks follow one another.

    A cell is one method in one configuration.
    """

    layout: str
    sums: Array
    batches: Array  # of bytes
    block: Array
    starts: Array  # each cell's first row
    configuration: Array  # for each cell, a place in the study
    method: Array
    tried: Array  # replicates


class PerformanceRows:
    """Makes rows of performance.parquet, in an order that depends on nothing but the study."""

    def __init__(
        self, places: Sequence[tuple[str, int]], methods: Sequence[str], levels: Sequence[float]
    ) -> None:
        self._scenarios = pa.array([scenario for scenario, _ in places], _TEXT)
        self._configs = np.array([config for _, config in places], dtype=np.int64)
        self._methods, self._levels = pa.array(methods, _TEXT), levels

    def table(self, groups: Sequence[Blocks]) -> pa.Table:
        estimands = sorted({name for g in groups for name, _ in sums.parse_layout(g.layout)})
        pieces = [piece for group in groups for piece in self._pieces(group, estimands)]
        if not pieces:
            return PERFORMANCE.empty_table()
        columns = [np.concatenate(column) for column in zip(*pieces, strict=True)]
        order = np.lexsort(columns[4::-1])
        place, method, estimand, measure, level, value, mcse, n, failed = (
            c[order] for c in columns
        )
        return pa.table(
            [
                self._scenarios.take(place),
                self._configs[place],
                self._methods.take(method),
                pa.array(estimands, _TEXT).take(estimand),
                pa.array(level, mask=np.isnan(level)),
                pa.array(list(MEASURES), _TEXT).take(measure),
                pa.array(value, mask=np.isnan(value)),
                pa.array(mcse, mask=np.isnan(mcse)),
                n,
                failed,
            ],
            schema=PERFORMANCE,
        )

    def _pieces(self, group: Blocks, estimands: list[str]) -> Iterable[list[Array]]:
        at = 0
        for estimand, flags in sums.parse_layout(group.layout):
            length = sums.length(flags, len(self._levels))
            with np.errstate(over="ignore", invalid="ignore"):
                merged = merge(group.sums[:, at : at + length], group.starts)
            at += length
            n = merged[sums.N].astype(np.int64)
            for m in measures(merged, estimand, flags, self._levels):
                keys = (estimands.index(estimand), _MEASURE_CODES[m.name], m.level)
                figures = (m.value, m.mcse, n, group.tried - n)
                row = np.broadcast_arrays(group.configuration, group.method, *keys, *figures)
                yield list(row) if m.shown is True else [column[m.shown] for column in row]


def as_bytes(table: pa.Table) -> bytes:
    pq.write_table(table, sink := pa.BufferOutputStream())
    return bytes(sink.getvalue())


def from_rows(rows: Iterable[Sequence[Any]], schema: pa.Schema) -> pa.Table:
    columns = list(zip(*rows, strict=True))
    return pa.table(columns, schema=schema) if columns else schema.empty_table()


def stress_column(parameter: str) -> str:
    """A parameter with the name of a figure's column, such as `measure`, gets an underscore."""
    return parameter + "_" * (parameter in STRESS.names[2:])


def stress_table(figures: Sequence[Sequence[Any]], places: pa.Table) -> pa.Table:
    """From rows that start with the method, and the configuration of each."""
    found = from_rows(figures, pa.schema(list(STRESS)[2:]))
    columns = {name: (places if name in STRESS.names[:2] else found)[name] for name in STRESS.names}
    others = [name for name in places.column_names if name not in ("scenario", "k", "config")]
    return pa.table(columns | {stress_column(name): places[name] for name in others})


def configurations_table(
    rows: Sequence[dict[str, Any]], lists: Iterable[str], integers: Iterable[str]
) -> pa.Table:
    """A column for each parameter. One that is drawn is null, and is described in `<name>_draw`."""
    columns: dict[str, pa.Array] = {}
    lists, integers = set(lists), set(integers)
    for name in dict.fromkeys(name for row in rows for name in row):
        given = [row.get(name) for row in rows]
        values = [None if is_drawn(value) else value for value in given]
        present = [value for value in values if value is not None]
        number = _WHOLE if name in integers else _REAL
        if any(not isinstance(value, int | float | tuple | list) for value in present) or (
            name == "moderators"
        ):
            columns[name] = pa.array([v if v is None else _as_text(v) for v in values], _TEXT)
        elif name in lists or any(isinstance(value, tuple | list) for value in present):
            widths = [1 if name == "beta" else most_trials(row["k"]) for row in rows]
            spread = [
                [value] * width if isinstance(value, int | float) else value
                for value, width in zip(values, widths, strict=True)
            ]
            columns[name] = pa.array(spread, pa.list_(_REAL)).cast(pa.list_(number))
        elif present and all(isinstance(value, bool) for value in present):
            columns[name] = pa.array(values, pa.bool_())
        else:
            columns[name] = pa.array([v if v is None else float(v) for v in values], _REAL).cast(
                number
            )
        if any(map(is_drawn, given)):
            columns[f"{name}_draw"] = pa.array([str(v) if is_drawn(v) else None for v in given])
    return pa.table(columns)


def _as_text(value: Any) -> str:
    if isinstance(value, tuple | list):
        return "[" + ", ".join(map(_as_text, value)) + "]"
    return f"{value:.15g}" if isinstance(value, float) else str(value)
