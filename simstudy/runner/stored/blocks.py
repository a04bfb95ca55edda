"""Which of a plan's own blocks of replicates are stored."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from simstudy.core.catalogue import Method
from simstudy.core.data import Array
from simstudy.execution.tasks import Task
from simstudy.io.workspace import StudyPaths
from simstudy.performance import sums
from simstudy.performance.sums import Record
from simstudy.runner.migration.adoption import Adoption, inventory
from simstudy.runner.plan import Plan, last_run_plan
from simstudy.simulation.sample import SAME_DATA
from simstudy.store.parts import Index, Store

# The records that stop within their block, by configuration key, method key and block.
Earlier: TypeAlias = dict[tuple[int, int, int], Record]


class StoredWork:
    """For each job, method and block, the stored record that serves the plan best.

    Attributes:
        have: The replicates held, (jobs, methods, blocks).
        cells: The flat places in `have` that have a record, ascending.
        rows: The row of the index for each of `cells`.
        corrections: Why some of a method's stored figures are wrong, by its name.
        mixed: For each job, whether its records rest on different data. None of them serves.
    """

    def __init__(self, plan: Plan, store: Store) -> None:
        self.plan, self.store, self.index = plan, store, store.index()
        found = inventory(plan.study.paths)
        self.adoption = Adoption(plan, found, store, self.index) if found else None
        if self.adoption:
            self.index = self.adoption.renamed_index()
        self.index, self.corrections = corrected(plan, self.index)
        self.mixed = np.isin(plan.keys, _with_mixed_data(self.index))
        self.have = np.zeros((*plan.applies.shape, len(plan.wanted)), dtype=np.uint16)
        self.cells, self.rows = _match(plan, self.index, plan.applies & ~self.mixed[:, None])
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


def corrected(plan: Plan, index: Index) -> tuple[Index, dict[str, str]]:
    """The index without the keys of the records that two faults may have touched, and the reasons.

    Both were mended when records got their digests, so they can be only in those that have none.
    """
    if not (is_older := np.isnan(index.data)).any():
        return index, {}
    job = places_in(plan.keys, index.configuration)
    method = places_in(np.array(plan.code.keys), index.method)
    has_test = [any(f & sums.TEST for _, f in sums.parse_layout(text)) for text in index.layouts]
    may_tie = np.array([misjudged_ties(one, plan.study.levels) for one in plan.code.methods])
    keys, reasons = index.method.copy(), dict[str, str]()
    for reason, affected in {
        "a p-value that equals the significance level now rejects at every level": (
            may_tie[method] & np.array(has_test)[index.layout]
        ),
        "needs are now checked for each replicate": plan.partly[job, method],
    }.items():
        keys[rows := is_older & (job >= 0) & (method >= 0) & affected] = 0
        reasons |= {plan.code.methods[place].name: reason for place in np.unique(method[rows])}
    return replace(index, method=keys), reasons


def misjudged_ties(method: Method, levels: Sequence[float]) -> bool:
    """Whether its p-values may equal a significance level, at which p < 1 - level then failed to
    reject in floating point. Of the built-ins, only those that resample have such p-values."""
    last = method.parts[-1]
    is_discrete = not last.builtin or "estimate_tau2" in last.arguments
    return is_discrete and any(round(1 - level, 12) >= 1 - level for level in levels)


def _with_mixed_data(index: Index) -> Array:
    """The keys of the configurations in which two records of the same replicates differ in data."""
    rows = np.flatnonzero(~np.isnan(index.data))
    keys = index.replicates[rows], index.block[rows], index.configuration[rows]
    rows = rows[order := np.lexsort(keys)]
    alike = np.all([key[order[1:]] == key[order[:-1]] for key in keys], axis=0)
    differs = np.abs(np.diff(index.data[rows])) > SAME_DATA
    return np.asarray(index.configuration[rows[1:][alike & differs]])


def last_run_work(paths: StudyPaths) -> StoredWork:
    return StoredWork(last_run_plan(paths), Store(paths.jobs))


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


def _match(plan: Plan, index: Index, due: Array) -> tuple[Array, Array]:
    job = places_in(plan.keys, index.configuration)
    method = places_in(np.array(plan.code.keys), index.method)
    blocks = len(plan.wanted)
    wanted = plan.wanted[np.minimum(index.block, blocks - 1)]
    resumable = np.array([m.resumable for m in plan.code.methods])
    serves = (index.replicates == wanted) | ((index.replicates < wanted) & resumable[method])
    serves &= (job >= 0) & (method >= 0) & (index.block < blocks) & due[job, method]
    rows = np.flatnonzero(serves)
    cells = ((job * np.int32(len(resumable)) + method) * np.int32(blocks) + index.block)[rows]
    order = np.lexsort((index.replicates[rows], cells))
    cells, rows = cells[order], rows[order]
    fullest = np.append(cells[1:] != cells[:-1], True)[: len(cells)]
    return cells[fullest], rows[fullest]
