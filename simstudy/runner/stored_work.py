"""How much of a plan the registry holds."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from simstudy.core.data import Array
from simstudy.execution.tasks import Task
from simstudy.performance.record import Record
from simstudy.runner.migration.adoption import Adoption
from simstudy.runner.migration.inventory import inventory
from simstudy.runner.plan import Plan
from simstudy.store.parts import Index, Store

# The records that stop within their block, by configuration key, method key and block.
Earlier: TypeAlias = dict[tuple[int, int, int], Record]


class StoredWork:
    """For each job, method and block, the stored record that serves the plan best.

    Attributes:
        have: The replicates held, (jobs, methods, blocks).
        cells: The flat places in `have` that have a record, ascending.
        rows: The row of the index for each of `cells`.
    """

    def __init__(self, plan: Plan, store: Store) -> None:
        self.plan, self.store, self.index = plan, store, store.index()
        self.adoption = Adoption(plan, found) if (found := inventory(plan.study.paths)) else None
        if self.adoption:
            self.index = self.adoption.applied_to(self.index)
        self.have = np.zeros((*plan.applies.shape, len(plan.wanted)), dtype=np.uint16)
        self.cells, self.rows = _match(plan, self.index)
        self.have.flat[self.cells] = self.index.replicates[self.rows]

    def tasks(self) -> Iterator[Task]:
        """The missing work. It holds on to little, so that the index may be freed."""
        short = self.index.replicates[self.rows] < self.plan.wanted[self.index.block[self.rows]]
        index, rows = self.index, np.sort(self.rows[short])
        keys = zip(index.configuration[rows], index.method[rows], index.block[rows], strict=True)
        earlier = dict(zip(keys, self.store.records(index, rows), strict=True))
        return _tasks(self.plan, self.have, np.flatnonzero(self.missing().any(axis=1)), earlier)

    def missing(self) -> Array:
        """The replicates still to compute, (jobs, methods)."""
        held = self.have.sum(axis=2, dtype=np.int32)
        return np.where(self.plan.applies, self.plan.study.replicates - held, 0)

    def jobs_done(self) -> int:
        """Counted as the user counts them: one for each configuration."""
        return int((self.missing().sum(axis=1) == 0)[self.plan.job_of].sum())


def _tasks(plan: Plan, have: Array, jobs: Array, earlier: Earlier) -> Iterator[Task]:
    for job in jobs.tolist():
        applying = np.flatnonzero(plan.applies[job]).tolist()
        for block, wanted in enumerate(plan.wanted.tolist()):
            held = have[job, :, block].tolist()
            starts = {method: held[method] for method in applying if held[method] < wanted}
            yield from tasks_of_block(plan, job, block, starts, earlier)


def tasks_of_block(
    plan: Plan, job: int, block: int, starts: dict[int, int], earlier: Earlier
) -> Iterator[Task]:
    """Methods that start at the same replicate go together, and share their data and fits."""
    groups: dict[tuple[bool, int], list[int]] = {}
    for method, start in sorted(starts.items()):
        groups.setdefault((plan.code.methods[method].resumable, start), []).append(method)
    key = int(plan.keys[job])
    for (_, start), methods in groups.items():
        records = tuple(earlier.pop((key, plan.code.keys[m], block)) for m in methods if start)
        stop = plan.wanted_in(block)
        yield Task(job, plan.jobs[job], key, block, start, stop, tuple(methods), records)


def places_in(keys: Array, found: Array) -> Array:
    """The place of each of `found` among the keys, or -1."""
    order = np.argsort(keys).astype(np.int32)
    nearest = order[np.minimum(np.searchsorted(keys[order], found), len(keys) - 1)]
    return np.where(keys[nearest] == found, nearest, np.int32(-1))


def _match(plan: Plan, index: Index) -> tuple[Array, Array]:
    job = places_in(plan.keys, index.configuration)
    method = places_in(np.array(plan.code.keys), index.method)
    blocks = len(plan.wanted)
    wanted = plan.wanted[np.minimum(index.block, blocks - 1)]
    resumable = np.array([m.resumable for m in plan.code.methods])
    serves = (index.replicates == wanted) | ((index.replicates < wanted) & resumable[method])
    serves &= (job >= 0) & (method >= 0) & (index.block < blocks) & plan.applies[job, method]
    rows = np.flatnonzero(serves)
    cells = ((job * np.int32(len(resumable)) + method) * np.int32(blocks) + index.block)[rows]
    order = np.lexsort((index.replicates[rows], cells))
    cells, rows = cells[order], rows[order]
    fullest = np.append(cells[1:] != cells[:-1], True)[: len(cells)]
    return cells[fullest], rows[fullest]
