"""The dispatcher's sources of tasks. Each cuts its work into bundles, and stores what returns."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from simstudy.core.catalogue import Part
from simstudy.core.data import Array
from simstudy.core.parameters import Configuration
from simstudy.execution.measuring import MeasureResult, MeasureTask, measure_all
from simstudy.execution.tasks import Task, TaskResult, execute
from simstudy.performance.sums import Record
from simstudy.runner.plan import Plan
from simstudy.runner.stored.measures import MeasuredWork
from simstudy.store import side_stores
from simstudy.store.parts import Store
from simstudy.store.side_stores import KeptEstimates

FIRST_REPLICATES = 2  # for a plugin whose speed is not yet known
MAX_BUNDLED_TASKS = 200
TASK_SECONDS = 2.0  # of a slow plugin with few workers, and so what an interruption loses
SAVE_SECONDS = 2.0
SAVE_RECORDS = 10_000
MAX_FITS = 200_000  # whose estimates a task holds at once, unless one method has more


class TaskSource:
    """Its tasks each have a `configuration`, by which a crash is placed.

    Attributes:
        function: Runs in a sandbox, and gives a result for each task of a bundle.
        total: The amount of work, in any unit, of which `finished` is done.
        seconds: The workers' time for what is finished.
        banned: The plugins that are to get no more work, with why.
    """

    def __init__(self, function: Callable[..., list[Any]], total: int) -> None:
        self.function, self.total, self.finished, self.seconds = function, total, 0, 0.0
        self.banned: dict[str, str] = {}
        self._waiting: deque[Any] = deque()

    def next_bundle(self, seconds: float) -> list[Any]:
        """Tasks for about that long, or none if there is nothing to hand out just now."""
        raise NotImplementedError

    def finish(self, task: Any, result: Any) -> None:
        raise NotImplementedError

    def save(self, *, when_due: bool = False) -> None:
        """Store what has come back, if `finish` has not."""

    def progress(self) -> tuple[str, dict[str, Any]]:
        """Words for how far it is, and fields for the status file."""
        raise NotImplementedError

    def allows(self, *parts: Part) -> bool:
        return not any(part.identifier in self.banned for part in parts)

    def put_back(self, bundle: list[Any]) -> None:
        self._waiting.extendleft(reversed(bundle))

    def seconds_left(self) -> float | None:
        """Of one worker's time."""
        return self.seconds * (self.total / self.finished - 1) if self.finished else None


class BlockTasks(TaskSource):
    """Hands out tasks, learns from those that come back how long each kind takes, and stores them.

    `missing` has the replicates in the tasks, (jobs, methods). Without a `purpose`, they are the
    study's own: progress is counted in jobs, and slow methods' estimates are kept.
    """

    def __init__(
        self, plan: Plan, store: Store, tasks: Iterable[Task], missing: Array, purpose: str = ""
    ) -> None:
        fits = missing.sum(axis=1) @ np.array([job.k for job in plan.jobs])  # weighted by k
        super().__init__(execute, int(fits))
        self._plan, self._store, self._purpose = plan, store, purpose
        self._fresh, self._missing = iter(tasks), missing
        self._ahead: deque[Task] = deque()  # the next of the fresh ones
        self._begun: set[tuple[int, int, tuple[int, ...]]] = set()  # blocks that are partly done
        self._rates: dict[tuple[str, tuple[int, ...]], float] = {}
        self._records: list[Record] = []
        self._kept = KeptEstimates(plan.study.paths.jobs)
        self._pieces: list[Record] = []  # of slow methods' estimates, yet to be stored
        self._saved = time.monotonic()
        self._copies = np.bincount(plan.job_of)
        self.jobs_done = int(self._copies[~missing.any(axis=1)].sum())

    def next_bundle(self, seconds: float) -> list[Task]:
        """Tasks for about that long, or none if there is nothing to hand out just now."""
        bundle: list[Task] = []
        while seconds > 0 and len(bundle) < MAX_BUNDLED_TASKS and (task := self._next_task()):
            rate = self._rates.get((task.configuration.model, task.methods))
            each = None if rate is None else rate * task.configuration.k
            stop = task.stop
            if self._plan.code.methods[task.methods[0]].resumable:
                stop = task.start + _first_piece(task.stop - task.start, each, seconds)
            # One long task and not several, for blocks in hand are lost to idle workers.
            seconds = (
                0 if each is None or stop < task.stop else seconds - each * (stop - task.start)
            )
            if task.kept is None and not self._purpose:
                keys = [self._plan.code.keys[method] for method in task.methods]
                task = replace(task, kept=self._kept.of(task.key, keys, task.block))
            bundle.append(replace(task, stop=stop))
        return bundle

    def _next_task(self) -> Task | None:
        while task := self._take():
            if not self.banned or (task := self._without_banned(task)).methods:
                return task
        return None

    def _take(self) -> Task | None:
        """Begun blocks go first, the least advanced before the others, so that all end together.
        The last fresh ones start early, or they would run alone."""
        last = 2 * len(self._begun)  # a task waits for its turn about as long as it runs
        self._ahead.extend(islice(self._fresh, max(0, last + 1 - len(self._ahead))))
        if self._ahead and (not self._waiting or len(self._ahead) <= last):
            return self._ahead.popleft()
        if not self._waiting:
            return None
        left = [task.stop - task.start for task in self._waiting]
        task: Task = self._waiting[at := left.index(max(left))]
        del self._waiting[at]
        return task

    def _without_banned(self, task: Task) -> Task:
        code = self._plan.code
        model = code.models[task.configuration.model]
        kept = [self.allows(model, *code.methods[m].all_parts) for m in task.methods]
        return replace(
            task,
            methods=tuple(m for m, keep in zip(task.methods, kept, strict=True) if keep),
            earlier=tuple(r for r, keep in zip(task.earlier, kept, strict=False) if keep),
        )

    def finish(self, task: Task, result: TaskResult) -> None:
        count, kind = task.stop - task.start, (task.configuration.model, task.methods)
        rate = result.seconds / (count * task.configuration.k)
        # The first task may have waited for the compiler, so a fall is believed at once.
        self._rates[kind] = min(rate, 0.7 * self._rates.get(kind, rate) + 0.3 * rate)
        self._missing[task.job, task.methods] -= count
        self.finished += count * len(task.methods) * task.configuration.k
        self.seconds += result.seconds
        self._records += result.records
        self._pieces += result.kept
        if not self._missing[task.job].any():
            self.jobs_done += int(self._copies[task.job])
        if task.stop < (wanted := self._plan.wanted_in(task.block)):
            rest = replace(task, start=task.stop, stop=wanted, earlier=tuple(result.records))
            self._waiting.append(rest)
            self._begun.add((task.job, task.block, task.methods))
        else:
            self._begun.discard((task.job, task.block, task.methods))

    def save(self, *, when_due: bool = False) -> None:
        waited = time.monotonic() - self._saved
        if not when_due or waited > SAVE_SECONDS or len(self._records) > SAVE_RECORDS:
            records, self._records = self._records, []
            pieces, self._pieces = self._pieces, []
            self._kept.append(pieces)
            if records:
                self._store.append(records)
            self._saved = time.monotonic()

    def progress(self) -> tuple[str, dict[str, Any]]:
        if self._purpose:
            return self._purpose, {}
        return f"{self.jobs_done:,} of {len(self._plan.job_of):,} jobs", {"done": self.jobs_done}


def _first_piece(replicates: int, each: float | None, seconds: float) -> int:
    """The pieces are even, since a small rest would cost the coordinator as much as a long one."""
    if each is None:
        return min(replicates, FIRST_REPLICATES)
    pieces = math.ceil(replicates / math.ceil(max(TASK_SECONDS, seconds) / each))
    return math.ceil(replicates / pieces)


class MeasureTasks(TaskSource):
    def __init__(self, work: MeasuredWork) -> None:
        super().__init__(measure_all, int(work.missing.any(axis=2).sum()))
        self._work, self._plan, self._fresh = work, work.plan, self._tasks(work)
        self._kept = side_stores.KeptEstimates(work.plan.study.paths.jobs)
        self._results: list[MeasureResult] = []
        self._saved = time.monotonic()

    def _tasks(self, work: MeasuredWork) -> Iterator[MeasureTask]:
        plan = work.plan

        def keyed(job: int) -> tuple[Configuration, int]:
            return plan.jobs[job], int(plan.keys[job])

        replicates, step = plan.study.replicates, max(1, MAX_FITS // plan.study.replicates)
        for job in np.flatnonzero(work.missing.any(axis=(1, 2))).tolist():
            nulls = {name: keyed(null) for name, null in work.nulls.get(job, {}).items()}
            groups: dict[tuple[int, ...], list[int]] = {}
            for method, missing in enumerate(work.missing[job]):
                groups.setdefault(tuple(np.flatnonzero(missing).tolist()), []).append(method)
            for measures, methods in groups.items():
                for at in range(0, len(methods), step) if measures else ():
                    some = tuple(methods[at : at + step])
                    yield MeasureTask(*keyed(job), replicates, some, measures, nulls=nulls)

    def next_bundle(self, seconds: float) -> list[MeasureTask]:
        bundle: list[MeasureTask] = []
        while seconds > 0 and len(bundle) < MAX_BUNDLED_TASKS and (task := self._next_task()):
            keys = [self._plan.code.keys[method] for method in task.methods]
            places = {task.key, *(key for _, key in task.nulls.values())}
            kept = tuple(piece for key in places for piece in self._kept.of(key, keys))
            bundle.append(replace(task, kept=kept))
            seconds -= len(keys) * self.seconds / self.finished if self.finished else seconds
        return bundle

    def _next_task(self) -> MeasureTask | None:
        code = self._plan.code
        while task := (self._waiting.popleft() if self._waiting else next(self._fresh, None)):
            model = code.models[task.configuration.model]
            methods = tuple(
                m for m in task.methods if self.allows(model, *code.methods[m].all_parts)
            )
            measures = tuple(m for m in task.measures if self.allows(code.measures[m]))
            if methods and measures:
                return replace(task, methods=methods, measures=measures)
        return None

    def finish(self, task: MeasureTask, result: MeasureResult) -> None:
        self.finished += len(task.methods)
        self.seconds += result.seconds
        self._results.append(result)
        for identifier, fault in result.faults.items():
            self.banned.setdefault(identifier, fault)

    def save(self, *, when_due: bool = False) -> None:
        if not when_due or time.monotonic() - self._saved > SAVE_SECONDS:
            results, self._results = self._results, []
            self._kept.append([piece for result in results for piece in result.kept])
            side_stores.append(self._work.store, [r for result in results for r in result.records])
            self._saved = time.monotonic()

    def progress(self) -> tuple[str, dict[str, Any]]:
        return "adding measures", {}
