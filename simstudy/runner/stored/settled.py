"""The further blocks that `--settle` has stored, and their table."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from simstudy.core.data import Array
from simstudy.core.estimands import is_one_sided
from simstudy.core.streams import BLOCK
from simstudy.execution.tasks import FIRST_BLOCK, Task
from simstudy.performance import betting, sums
from simstudy.performance.bounds import SETTLING_TAIL
from simstudy.results import tables
from simstudy.runner.plan import Plan
from simstudy.runner.stored.blocks import places_in, tasks_of_block
from simstudy.simulation.integration import place_of
from simstudy.store.parts import Index, Store

Wanted: TypeAlias = dict[tuple[int, int], int]  # further blocks, by job and method


class SettledWork:
    """For each job and method, `records` has the fullest stored record of each further block.

    A record is given as its replicates and its row in the index.
    """

    def __init__(self, plan: Plan, store: Store, index: Index) -> None:
        self._plan, self._store, self._index = plan, store, index
        self._looks, self._stops = plan.study.rule.looks, np.array(plan.study.rule.stops)
        rows = np.flatnonzero(index.block >= FIRST_BLOCK)
        rows = rows[np.argsort(index.replicates[rows], kind="stable")]
        found = (
            places_in(plan.keys, index.configuration[rows]),
            places_in(np.array(plan.code.keys), index.method[rows]),
            index.block[rows] - FIRST_BLOCK,
            index.replicates[rows],
            rows,
        )
        self.records: dict[tuple[int, int], dict[int, tuple[int, int]]] = {}
        for job, method, block, replicates, row in zip(*(c.tolist() for c in found), strict=True):
            if job >= 0 and method >= 0:
                self.records.setdefault((job, method), {})[block] = replicates, row

    def rows(self) -> list[int]:
        return [row for blocks in self.records.values() for _, row in blocks.values()]

    def tasks(self, wanted: Wanted) -> Iterator[Task]:
        """What is missing of those blocks."""
        have: dict[tuple[int, int], dict[int, int]] = {}
        unfinished = []
        for (job, method), blocks in wanted.items():
            stored, resumable = self.records.get((job, method), {}), self._resumable(method)
            for block in range(blocks):
                replicates, row = stored.get(block, (0, -1))
                if replicates < BLOCK:
                    have.setdefault((job, block), {})[method] = replicates * resumable
                    unfinished += [row] * bool(replicates * resumable)
        earlier = {
            r[:3]: r for r in self._store.records(self._index, np.sort(unfinished).astype(int))
        }
        for (job, block), methods in sorted(have.items()):
            yield from tasks_of_block(self._plan, job, FIRST_BLOCK + block, methods, earlier)

    def _resumable(self, method: int) -> bool:
        return self._plan.code.methods[method].resumable

    def table(self, wanted: Wanted | None = None) -> pa.Table:
        """As settle.parquet: the counts at each look that is whole, or at the last of the wanted
        blocks alone."""
        cells = {}
        for cell in sorted(self.records if wanted is None else wanted):
            stored = self.records.get(cell, {})
            rows: list[int] = []
            most = self._looks[-1] if wanted is None else wanted[cell]
            while len(rows) < most and stored.get(len(rows), (0, 0))[0] == BLOCK:
                rows.append(stored[len(rows)][1])
            cells[cell] = rows
        needed = np.sort([row for rows in cells.values() for row in rows]).astype(int)
        read = self._store.read(self._index, needed, ["sums", "chances"])
        stored_sums, chances = read["sums"].combine_chunks(), read["chances"].to_pylist()
        values, offsets = stored_sums.values.to_numpy(), stored_sums.offsets.to_numpy()
        places: dict[int, list[tuple[str, int]]] = {}
        for job, c in zip(self._plan.job_of.tolist(), self._plan.study.configurations, strict=True):
            places.setdefault(job, []).append((c.scenario, c.index))
        found: list[tuple[Any, ...]] = []
        scored = []
        look_of = np.searchsorted(self._looks, self._stops, side="right") - 1
        for (job, place), rows in cells.items():
            method, at = self._plan.code.methods[place], np.searchsorted(needed, rows)
            running = self._running([chances[i] for i in at])
            first = 1 if wanted is None else bisect.bisect(self._looks, wanted[job, place]) - 1
            stops = {
                look: self._stops[(look_of == look) & (self._stops <= len(running))].tolist()
                for look in range(first, bisect.bisect(self._looks, len(rows)))
            }
            for estimand, level, measure, look, *counts in self._counts(
                values, offsets[at], self._index.layout[rows], stops
            ):
                slot = place_of(estimand, method) if measure == "coverage" else None
                j = self._plan.study.levels.index(level)
                for where in places[job]:
                    for blocks in stops[look] if slot is not None else ():
                        scored.append((len(found), blocks * BLOCK, running[blocks - 1, slot, j]))
                    found.append((*where, method.name, estimand, level, measure, look, *counts))
        return self._with_bounds(found, scored)

    def _running(self, blocks: list[bytes]) -> Array:
        """The sums of the chances up to each block, as far as blocks have them."""
        whole = list(itertools.takewhile(bool, blocks))
        shape = (len(whole), -1 if whole else 0, len(self._plan.study.levels), betting.LENGTH)
        return np.frombuffer(b"".join(whole)).reshape(shape).cumsum(axis=0)

    def _with_bounds(
        self, rows: list[tuple[Any, ...]], scored: list[tuple[int, int, Array]]
    ) -> pa.Table:
        """`scored` has a row's place, replicates and sums at each of its stops, in their order."""
        names, plan = tables.SETTLE.names[: -len(tables.INTEGRATED)], self._plan
        table = tables.from_rows(rows, pa.schema(map(tables.SETTLE.field, names)))
        columns = np.full((len(tables.INTEGRATED), len(rows)), np.nan)
        if scored := [one for one in scored if not math.isnan(one[2][betting.SCORE])]:
            row, n, totals = map(np.array, zip(*scored, strict=True))
            level, tail = table["level"].to_numpy()[row], SETTLING_TAIL
            starts = np.flatnonzero(np.diff(row, prepend=-1))
            bounds = [
                np.maximum.reduceat(betting.lower_bound(totals, n, level, own), starts)
                for own in (tail, tail / plan.runs.sum())
            ]
            upper = betting.upper_bound(totals, n, tail / len(plan.jobs))
            last = np.append(starts[1:], len(row)) - 1
            n, totals = n[last], totals[last]
            mean = totals[:, betting.SCORE] / n
            columns[:, row[last]] = [
                n,
                *bounds,
                np.minimum.reduceat(upper, starts),
                mean,
                np.maximum(totals[:, betting.SQUARE] / n - mean**2, 0) / n,
                totals[:, betting.EXCESS],
                totals[:, betting.SPREAD],
            ]
        extra = [pa.array(column, from_pandas=True) for column in columns]
        return pa.table([*table.columns, *extra], schema=tables.SETTLE)

    def _counts(
        self, values: Array, starts: Array, layouts: Array, looks: Iterable[int]
    ) -> Iterator[tuple[Any, ...]]:
        """Of one job and method, from where each block's sums start. As in `performance`, blocks
        whose answers lack parts that others have count as failed, within each look."""
        levels = self._plan.study.levels
        for look in looks:
            blocks = self._looks[look]
            layout = max(set(layouts[:blocks]), key=lambda i: sums.richness(self._index.layouts[i]))
            at = starts[:blocks][layouts[:blocks] == layout]
            for estimand, flags in sums.parse_layout(self._index.layouts[layout]):
                one_sided = is_one_sided(estimand, self._plan.study.alternative)
                for measure, slot in sums.judged_by(flags, one_sided).items():
                    n = int(values[at + sums.N].sum())
                    for j, level in enumerate(levels):
                        count = int(values[at + sums.POINT + sums.LEVEL * j + slot].sum())
                        yield estimand, level, measure, look, count, n, blocks * BLOCK - n
                at = at + sums.length(flags, len(levels))
