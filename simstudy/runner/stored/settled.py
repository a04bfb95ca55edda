"""The further blocks that `--settle` has stored, and their table."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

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

_NO_SUMS = np.full(betting.LENGTH, np.nan)


class SettledWork:
    """For each job and method, `records` has the fullest stored record of each further block.

    A record is given as its replicates and its row in the index.
    """

    def __init__(self, plan: Plan, store: Store, index: Index) -> None:
        self._plan, self._store, self._index = plan, store, index
        self._looks = plan.study.rule.looks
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

    def tasks(self, looks: dict[tuple[int, int], int]) -> Iterator[Task]:
        """What is missing for each job and method to reach its look."""
        have: dict[tuple[int, int], dict[int, int]] = {}
        unfinished = []
        for (job, method), look in looks.items():
            stored, resumable = self.records.get((job, method), {}), self._resumable(method)
            for block in range(self._looks[look]):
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

    def table(self, looks: dict[tuple[int, int], int] | None = None) -> pa.Table:
        """As settle.parquet: the counts at each look that is whole, or at the given ones alone."""
        cells = {}
        for cell in sorted(self.records if looks is None else looks):
            stored = self.records.get(cell, {})
            rows: list[int] = []
            most = self._looks[-1 if looks is None else looks[cell]]
            while len(rows) < most and stored.get(len(rows), (0, 0))[0] == BLOCK:
                rows.append(stored[len(rows)][1])
            cells[cell] = rows
        wanted = np.sort([row for rows in cells.values() for row in rows]).astype(int)
        read = self._store.read(self._index, wanted, ["sums", "chances"])
        stored_sums, chances = read["sums"].combine_chunks(), read["chances"].to_pylist()
        values, offsets = stored_sums.values.to_numpy(), stored_sums.offsets.to_numpy()
        places: dict[int, list[tuple[str, int]]] = {}
        for job, c in zip(self._plan.job_of.tolist(), self._plan.study.configurations, strict=True):
            places.setdefault(job, []).append((c.scenario, c.index))
        found, totals = [], []
        for (job, place), rows in cells.items():
            method, at = self._plan.code.methods[place], np.searchsorted(wanted, rows)
            running = self._running([chances[i] for i in at])
            for estimand, level, measure, look, *counts in self._counts(
                values, offsets[at], self._index.layout[rows]
            ):
                if looks is not None and look != looks[job, place]:
                    continue
                slot, blocks = place_of(estimand, method), self._looks[look]
                own = _NO_SUMS
                if measure == "coverage" and slot is not None and blocks <= len(running):
                    own = running[blocks - 1, slot, self._plan.study.levels.index(level)]
                for where in places[job]:
                    found.append((*where, method.name, estimand, level, measure, look, *counts))
                    totals.append(own)
        return self._with_bounds(found, np.reshape(totals, (-1, betting.LENGTH)))

    def _running(self, blocks: list[bytes]) -> Array:
        """The sums of the chances up to each block, as far as blocks have them."""
        whole = list(itertools.takewhile(bool, blocks))
        shape = (len(whole), -1 if whole else 0, len(self._plan.study.levels), betting.LENGTH)
        return np.frombuffer(b"".join(whole)).reshape(shape).cumsum(axis=0)

    def _with_bounds(self, rows: list[tuple[Any, ...]], totals: Array) -> pa.Table:
        names, plan = tables.SETTLE.names[: -len(tables.INTEGRATED)], self._plan
        table = tables.from_rows(rows, pa.schema(map(tables.SETTLE.field, names)))
        known = ~np.isnan(totals[:, betting.SCORE])
        n, failed, level = (table[name].to_numpy()[known] for name in ("n", "failed", "level"))
        n, totals, tail = n + failed, totals[known], SETTLING_TAIL
        mean = totals[:, betting.SCORE] / n
        columns = np.full((len(tables.INTEGRATED), len(known)), np.nan)
        columns[:, known] = [
            betting.lower_bound(totals, n, level, tail),
            betting.lower_bound(totals, n, level, tail / plan.runs.sum()),
            betting.upper_bound(totals, n, tail / len(plan.jobs)),
            mean,
            np.maximum(totals[:, betting.SQUARE] / n - mean**2, 0) / n,
            totals[:, betting.EXCESS],
            totals[:, betting.SPREAD],
        ]
        extra = [pa.array(column, from_pandas=True) for column in columns]
        return pa.table([*table.columns, *extra], schema=tables.SETTLE)

    def _counts(self, values: Array, starts: Array, layouts: Array) -> Iterator[tuple[Any, ...]]:
        """Of one job and method, from where each block's sums start. As in `performance`, blocks
        whose answers lack parts that others have count as failed, within each look."""
        levels = self._plan.study.levels
        for look, blocks in enumerate(self._looks):
            if not 0 < blocks <= len(starts):
                continue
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
