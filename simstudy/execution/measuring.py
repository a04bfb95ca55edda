"""Works out a study's added measures, each from all the replicates of one configuration.

The figures of one measure and method make a `Record`, whose block is 0 or `nulls_block`. Its
`layout` is [[estimand, level], ...], or null if the method never answered. For each of those,
`sums` has `HEAD` and then the batches' contributions to the error.
"""

from __future__ import annotations

import json
import math
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from simstudy.core import streams
from simstudy.core.catalogue import Method, Part, StudyCode
from simstudy.core.data import Array
from simstudy.core.estimands import traits_of
from simstudy.core.outcome import Outcome
from simstudy.core.parameters import Configuration
from simstudy.core.streams import BLOCK
from simstudy.performance import batches, sums
from simstudy.performance.added import FELL_BACK, Rows, figure_of, needs_null
from simstudy.performance.sums import Record
from simstudy.simulation.block import COLUMNS, columns_of, outcomes, sample_of, summary_of
from simstudy.simulation.calling import Monitor, describe
from simstudy.simulation.memory import Memory
from simstudy.simulation.sample import Sample
from simstudy.simulation.trials import REPLICATES, Findings

HEAD = ("value", "mcse", "n", "failed")
NO_ANSWER = "null"
_OF_A_LEVEL = ("level", "lower", "upper", "width", "covered")
_NUMBERS = [*COLUMNS[3:-1], FELL_BACK]


@dataclass(frozen=True, slots=True)
class MeasureTask:
    """Some measures of some methods, by their places in the plan."""

    configuration: Configuration
    key: int
    replicates: int
    methods: tuple[int, ...]
    measures: tuple[int, ...]
    kept: tuple[Record, ...] = ()
    nulls: Mapping[str, tuple[Configuration, int]] = field(default_factory=dict)  # with their keys


class MeasureResult(NamedTuple):
    records: list[Record]
    kept: list[Record]
    faults: dict[str, str]  # the measures that raised, by identifier
    seconds: float


def figures_key(code: StudyCode, method: int, measure: int) -> int:
    return streams.key(code.keys[method], code.measure_keys[measure])


def nulls_block(keys: Mapping[str, int]) -> int:
    """Stands for the null configurations, by estimand, on which a figure also rests."""
    return streams.key(sorted(keys.items())) % 2**15


def measure_all(
    code: StudyCode, tasks: Sequence[MeasureTask], monitor: Monitor
) -> list[MeasureResult]:
    return [_measure(code, task, monitor) for task in tasks]


def examine_measure(
    code: StudyCode, place: int, methods: list[int], configuration: Configuration, monitor: Monitor
) -> Findings:
    """For `check`: tries a measure twice on a few replicates."""
    task = MeasureTask(configuration, 0, REPLICATES, tuple(methods), (place,))
    first, second = measure_all(code, [task, task], monitor)
    found = Findings(list(first.faults.values()), seconds=second.seconds / REPLICATES)
    found.answered = any(record.sums for record in first.records)
    if [record.sums for record in first.records] != [record.sums for record in second.records]:
        found.faults.append("gave other numbers when called again. It must draw none at random.")
    return found


def _measure(code: StudyCode, task: MeasureTask, monitor: Monitor) -> MeasureResult:
    began, records, faults = time.perf_counter(), [], dict[str, str]()
    tables, kept, data = _estimates(code, task, monitor)
    by_key = {task.key: tables}
    for measure in task.measures:
        part, block = code.measures[measure], 0
        if needs_null(part):
            block = nulls_block({name: key for name, (_, key) in task.nulls.items()})
            answered = {name for table in tables for name in table.estimands}
            for name in answered & task.nulls.keys():
                where, key = task.nulls[name]
                if key not in by_key:
                    other = replace(task, configuration=where, key=key)
                    by_key[key] = _estimates(code, other, monitor)[0]
                for table, null in zip(tables, by_key[key], strict=True):
                    table.nulls[name] = null
        for place, table in zip(task.methods, tables, strict=True):
            try:
                with monitor.running(part), warnings.catch_warnings(action="ignore"):
                    layout, numbers = table.figures(part)
            except (Exception, SystemExit) as error:
                issue = describe(error, part)
                faults[part.identifier] = (
                    f'failed on "{table.name}" in {task.configuration.label}: {issue.message}'
                    + f" ({issue.location})" * (issue.location not in ("", part.location))
                )
                break
            keys = task.key, figures_key(code, place, measure), block, task.replicates
            records.append(Record(*keys, table.name, layout, numbers, "", data=data))
    return MeasureResult(records, kept, faults, time.perf_counter() - began)


def _estimates(
    code: StudyCode, task: MeasureTask, monitor: Monitor
) -> tuple[list[_Table], list[Record], float]:
    """With the answers that are to be kept, and the sum of the blocks' digests."""
    data = 0.0
    methods, kept = [code.methods[place] for place in task.methods], []
    tables = [_Table(code, method, task.replicates, monitor) for method in methods]
    for block, first in enumerate(range(0, task.replicates, BLOCK)):
        rows = range(min(BLOCK, task.replicates - first))
        sample = sample_of(code, task.configuration, block, slice(0, rows.stop), monitor)
        data += sample.digest()
        memories = [
            Memory(task.key, code.keys[place], method.name, block, rows, task.kept)
            for place, method in zip(task.methods, methods, strict=True)
        ]
        found = outcomes(code, sample, methods, monitor, memories)
        for table, outcome in zip(tables, found, strict=True):
            table.add(outcome, sample, range(first, first + rows.stop))
        kept += [piece for memory in memories for piece in memory.new]
    return tables, kept, data


class _Table:
    """One method's estimates in one configuration, without the replicates on which it failed."""

    def __init__(self, code: StudyCode, method: Method, replicates: int, monitor: Monitor) -> None:
        self._code, self._method, self._monitor, self.name = code, method, monitor, method.name
        self._replicates, self._batches = replicates, int(batches.block_starts(replicates)[-1])
        self._layout = "[]"
        self._lengths: dict[str, set[int]] = {}  # of the estimands with an entry for each row
        self.nulls: dict[str, _Table] = {}  # the method's in the matching configurations
        self._blocks: list[tuple[Array, Array, list[tuple[str, dict[str, Array]]]]] = []

    def add(self, outcome: Outcome, sample: Sample, replicates: range) -> None:
        """As in the sums, a block whose answers lack parts that others have counts as failed."""
        layout = summary_of(self._code, self._method, outcome, sample, replicates)[0]
        if sums.richness(layout) > sums.richness(self._layout):
            self._layout, self._blocks = layout, []
        if layout != self._layout or not (ok := outcome.ok(len(replicates))).any():
            return
        parts = []
        for name, estimate in sorted(outcome.estimates.items()):
            if traits_of(name).shape == "per trial":
                self._lengths.setdefault(name, set()).update(np.ravel(sample.data.k).tolist())
            for part in columns_of(name, estimate, sample.truth.get(name), self._code.levels):
                part[FELL_BACK] = outcome.fell_back
                numbers = {column: _column(part.get(column), ok) for column in _NUMBERS}
                parts.append((name, {"estimand": part["estimand"]} | numbers))
        batch = batches.first_of(np.array(replicates.start // BLOCK)) + batches.batch_of(replicates)
        self._blocks.append((np.array(replicates)[ok], batch[ok], parts))

    @property
    def estimands(self) -> list[str]:
        return [name for name, _ in sums.parse_layout(self._layout)]

    def _as_null(self, estimand: str) -> Rows | None:
        if not self._blocks or estimand not in self.estimands:
            return None
        firsts = (next(own for name, own in b[2] if name == estimand) for b in self._blocks)
        p = np.concatenate([own["p_value"] for own in firsts])
        return {"null_p_value": p, "null_batch": np.concatenate([b[1] for b in self._blocks])}

    def figures(self, measure: Part) -> tuple[str, bytes]:
        if not self._blocks:
            return NO_ANSWER, b""
        varying = {name for name, lengths in self._lengths.items() if len(lengths) > 1}
        for *_, parts in self._blocks:  # their entries do not line up between replicates
            parts[:] = [part for part in parts if part[0] not in varying]
        replicate, batch = (np.concatenate([block[i] for block in self._blocks]) for i in (0, 1))
        groups: dict[tuple[str, float | None], dict[str, Rows]] = {}
        for place, rows in self._rows(replicate, measure.per_level):
            if needs_null(measure):
                if not (null := place[0] in self.nulls and self.nulls[place[0]]._as_null(place[0])):
                    continue
                rows = {**rows, **null}
            groups.setdefault(place, {}).setdefault(rows["estimand"][0], rows)
        layout, numbers = [], []
        for place, entries in groups.items():
            figure = figure_of(measure, list(entries.values()), batch, self._batches)
            self._monitor.tick()
            if figure is not None:
                layout.append(place)
                head = figure.value, figure.mcse, figure.n, self._replicates - len(replicate)
                numbers.append(np.append(head, batches.shortened(figure.contributions)).tobytes())
        return json.dumps(layout), b"".join(numbers)

    def _rows(self, replicate: Array, per_level: bool) -> Iterator[tuple[Any, Rows]]:
        """With their estimand and level. A test has rows at every level, as its rejection has."""
        n = len(replicate)
        for i, (name, first) in enumerate(self._blocks[0][2]):
            rows = {
                "replicate": replicate,
                "method": np.full(n, self.name, dtype=object),
                "estimand": np.full(n, first["estimand"], dtype=object),
            }
            rows |= {c: np.concatenate([b[2][i][1][c] for b in self._blocks]) for c in _NUMBERS}
            rows["error"] = np.full(n, None)
            level = float(rows["level"][0])
            if not per_level:
                yield (name, None), rows | {c: np.full(n, math.nan) for c in _OF_A_LEVEL}
            elif not math.isnan(level):
                yield (name, level), rows
            elif not np.isnan(rows["p_value"]).all():
                for level in self._code.levels:
                    yield (name, level), rows | {"level": np.full(n, level)}


def _column(given: Any, ok: Array) -> Array:
    return np.asarray(np.broadcast_to(np.asarray(given, dtype=float), ok.shape)[ok])
