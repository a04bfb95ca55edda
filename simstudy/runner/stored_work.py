"""How much of a plan the registry holds."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array
from simstudy.performance.record import Record
from simstudy.runner.plan import Plan
from simstudy.store.parts import Index, Store


class StoredWork:
    """For each job, method and block, the stored record that serves the plan best.

    Attributes:
        have: The replicates held, (jobs, methods, blocks).
        cells: The flat places in `have` that have a record, ascending.
        rows: The row of the index for each of `cells`.
    """

    def __init__(self, plan: Plan, store: Store) -> None:
        self.plan, self.store, self.index = plan, store, store.index()
        self.have = np.zeros((*plan.applies.shape, len(plan.wanted)), dtype=np.uint16)
        self.cells, self.rows = _match(plan, self.index)
        self.have.flat[self.cells] = self.index.replicates[self.rows]

    def unfinished_records(self) -> dict[tuple[int, int, int], Record]:
        """The records that stop within their block, by configuration key, method key and block."""
        short = self.index.replicates[self.rows] < self.plan.wanted[self.index.block[self.rows]]
        return {r[:3]: r for r in self.store.records(self.index, np.sort(self.rows[short]))}

    def missing(self) -> Array:
        """The replicates still to compute, (jobs, methods)."""
        held = self.have.sum(axis=2, dtype=np.int32)
        return np.where(self.plan.applies, self.plan.study.replicates - held, 0)

    def jobs_done(self) -> int:
        """Counted as the user counts them: one for each configuration."""
        return int((self.missing().sum(axis=1) == 0)[self.plan.job_of].sum())


def _places(keys: Array, found: Array) -> Array:
    """The place of each of `found` among the keys, or -1."""
    order = np.argsort(keys).astype(np.int32)
    nearest = order[np.minimum(np.searchsorted(keys[order], found), len(keys) - 1)]
    return np.where(keys[nearest] == found, nearest, np.int32(-1))


def _match(plan: Plan, index: Index) -> tuple[Array, Array]:
    job = _places(plan.keys, index.configuration)
    method = _places(np.array(plan.code.keys), index.method)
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
