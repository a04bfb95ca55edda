"""Makes sure that new work sees the data that the stored work saw.

A sampler of NumPy or SciPy may have changed, or an unseen input of a user's model. Records of the
same replicates are compared by their digests whenever the index is read. Before work is added, the
blocks which that would miss, or would notice only afterwards, are simulated again.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.execution.tasks import Task, TaskResult, execute
from simstudy.performance.sums import Record, is_same
from simstudy.runner.dispatch.sources import MAX_BUNDLED_TASKS, TaskSource
from simstudy.runner.plan import Plan
from simstudy.runner.stored.blocks import StoredWork, places_in
from simstudy.simulation.sample import SAME_DATA

QUICK_SECONDS = 1.0  # for a block of a plugin, if it is to be computed again as a check
MOVED = (
    "the model no longer gives the data that the stored work saw. NumPy or SciPy may have changed "
    "a sampler, or a plugin's model may use something that simstudy cannot see"
)


class DataChecks(TaskSource):
    """Finds the jobs whose data have `moved`, among those that a mask picks."""

    def __init__(self, work: StoredWork, jobs: Array) -> None:
        self._plan, self.moved = work.plan, np.zeros(len(jobs), dtype=bool)
        checks: list[tuple[Task, float | Record]] = [
            *_by_digest(work, jobs),
            *_by_a_method(work, jobs),
        ]
        super().__init__(execute, len(checks))
        self._stored = {id(task): stored for task, stored in checks}
        self._waiting.extend(task for task, _ in checks)

    def next_bundle(self, seconds: float) -> list[Task]:
        code, bundle = self._plan.code, list[Task]()
        while seconds > 0 and len(bundle) < MAX_BUNDLED_TASKS and self._waiting:
            task = self._waiting.popleft()
            parts = (part for place in task.methods for part in code.methods[place].all_parts)
            if self.allows(code.models[task.configuration.model], *parts):
                bundle.append(task)
                seconds -= self.seconds / self.finished if self.finished else seconds
        return bundle

    def finish(self, task: Task, result: TaskResult) -> None:
        self.finished, self.seconds = self.finished + 1, self.seconds + result.seconds
        stored = self._stored[id(task)]
        if isinstance(stored, Record):
            self.moved[task.job] |= not is_same(result.records[0], stored)
        else:
            self.moved[task.job] |= abs(result.data - stored) > SAME_DATA

    def progress(self) -> tuple[str, dict[str, Any]]:
        return "checking the stored data", {}


def stored_digest(work: StoredWork, job: int, block: int) -> float:
    """Of all the replicates that the study has in the block. NaN if none is stored."""
    index = work.index
    own = (index.configuration == work.plan.keys[job]) & (index.block == block)
    found = index.data[own & (index.replicates == work.plan.wanted[block])]
    return float(next(iter(found[~np.isnan(found)]), math.nan))


def _task(plan: Plan, job: int, block: int, stop: int, methods: tuple[int, ...] = ()) -> Task:
    return Task(job, plan.jobs[job], int(plan.keys[job]), block, 0, stop, methods)


def _fullest(work: StoredWork, rows: Array, jobs: Array) -> dict[tuple[int, int], int]:
    """For each job and block, the last of these rows among those with most replicates."""
    index, plan = work.index, work.plan
    job, block = places_in(plan.keys, index.configuration[rows]), index.block[rows]
    kept = (job >= 0) & jobs[job] & (block < len(plan.wanted))
    kept &= index.replicates[rows] <= plan.wanted[np.minimum(block, len(plan.wanted) - 1)]
    order = np.flatnonzero(kept)[np.argsort(index.replicates[rows][kept], kind="stable")]
    places = zip(job[order].tolist(), block[order].tolist(), strict=True)
    return dict(zip(places, rows[order].tolist(), strict=True))


def _by_digest(work: StoredWork, jobs: Array) -> Iterator[tuple[Task, float]]:
    """Each job's first block, and those that are stored only in part."""
    index, begun = work.index, set()
    digested = _fullest(work, np.flatnonzero(~np.isnan(index.data)), jobs)
    for (job, block), row in sorted(digested.items()):
        count = int(index.replicates[row])
        if job not in begun or count < work.plan.wanted[block]:
            yield _task(work.plan, job, block, count), float(index.data[row])
        begun.add(job)


def _by_a_method(work: StoredWork, jobs: Array) -> Iterator[tuple[Task, Record]]:
    """A block without a digest is known by the figures of its quickest method."""
    index, plan = work.index, work.plan
    rows = np.unique(work.rows[np.isnan(index.data[work.rows])])
    if not len(rows):
        return
    digested = _fullest(work, np.flatnonzero(~np.isnan(index.data)), jobs)
    method = places_in(np.array(plan.code.keys), index.method)
    is_builtin = np.array([one.builtin for one in plan.code.methods])[method[rows]]
    seconds = work.store.read(index, rows, ["issues", "seconds"])["seconds"].to_numpy()
    usable = (is_builtin | (seconds < QUICK_SECONDS)) & (np.array(index.layouts) != "[]")[
        index.layout[rows]
    ]
    # Format 1 has no times, and there the study's first method serves.
    best_last = np.lexsort((-method[rows], -np.nan_to_num(seconds), is_builtin))
    chosen = {
        row: place
        for place, row in _fullest(work, rows[best_last][usable[best_last]], jobs).items()
        if place not in digested or index.replicates[digested[place]] < index.replicates[row]
    }
    ascending = np.array(sorted(chosen), dtype=int)
    for row, record in zip(ascending.tolist(), work.store.records(index, ascending), strict=True):
        yield _task(plan, *chosen[row], record.replicates, (int(method[row]),)), record
