"""Cuts the missing work into bundles of a good length."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from simstudy.execution.tasks import Task, TaskResult
from simstudy.performance.record import Record
from simstudy.runner.stored_work import StoredWork

FIRST_REPLICATES = 2  # for a plugin whose speed is not yet known
MAX_BUNDLED_TASKS = 200  # in a bundle
TASK_SECONDS = 2.0  # of a slow plugin, and so the most that an interruption loses


class TaskQueue:
    """Hands out tasks, and learns from those that come back how long each kind takes."""

    def __init__(self, work: StoredWork) -> None:
        self._plan, self._have = work.plan, work.have
        self._unfinished = work.unfinished_records()
        self._fresh = self._tasks()
        self._waiting: deque[Task] = deque()
        self._rates: dict[tuple[str, tuple[int, ...]], float] = {}
        self._banned: set[str] = set()
        self._missing = work.missing()
        self._copies = np.bincount(self._plan.job_of)
        self._weights = np.array([job.k for job in self._plan.jobs])
        self.jobs_done = work.jobs_done()
        self.total = int(self._missing.sum(axis=1) @ self._weights)  # fits, weighted by k
        self.finished = 0
        self.seconds = 0.0

    def _tasks(self) -> Iterator[Task]:
        plan = self._plan
        resumable = [method.resumable for method in plan.code.methods]
        for job in np.flatnonzero(self._missing.any(axis=1)).tolist():
            applying = np.flatnonzero(plan.applies[job]).tolist()
            for block, wanted in enumerate(plan.wanted.tolist()):
                have = self._have[job, :, block].tolist()
                groups: dict[tuple[bool, int], list[int]] = {}
                for method in applying:
                    if have[method] < wanted:
                        groups.setdefault((resumable[method], have[method]), []).append(method)
                for (_, start), methods in groups.items():
                    earlier = tuple(self._stored(job, m, block) for m in methods) if start else ()
                    place = job, plan.jobs[job], int(plan.keys[job]), block
                    yield Task(*place, start, wanted, tuple(methods), earlier)

    def _stored(self, job: int, method: int, block: int) -> Record:
        return self._unfinished.pop((self._plan.keys[job], self._plan.code.keys[method], block))

    def next_bundle(self, seconds: float) -> list[Task]:
        """Tasks for about that long, or none if there is nothing to hand out just now."""
        bundle: list[Task] = []
        while seconds > 0 and len(bundle) < MAX_BUNDLED_TASKS and (task := self._next_task()):
            rate = self._rates.get((task.configuration.model, task.methods))
            each = None if rate is None else rate * task.configuration.k
            if self._plan.code.methods[task.methods[0]].resumable:
                count = FIRST_REPLICATES if each is None else max(1, int(TASK_SECONDS / each))
                task = replace(task, stop=min(task.stop, task.start + count))
            bundle.append(task)
            seconds -= seconds if each is None else each * (task.stop - task.start)
        return bundle

    def _next_task(self) -> Task | None:
        while task := (self._waiting.popleft() if self._waiting else next(self._fresh, None)):
            if not self._banned or (task := self._without_banned(task)).methods:
                return task
        return None

    def _without_banned(self, task: Task) -> Task:
        code = self._plan.code
        model = code.models[task.configuration.model]
        kept = [
            not any(part.identifier in self._banned for part in (model, *code.methods[m].parts))
            for m in task.methods
        ]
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
        if not self._missing[task.job].any():
            self.jobs_done += int(self._copies[task.job])
        if task.stop < (wanted := int(self._plan.wanted[task.block])):
            rest = replace(task, start=task.stop, stop=wanted, earlier=tuple(result.records))
            self._waiting.appendleft(rest)

    def put_back(self, bundle: list[Task]) -> None:
        self._waiting.extendleft(reversed(bundle))

    def ban(self, identifier: str) -> None:
        """Hand out no more work that involves a plugin."""
        self._banned.add(identifier)

    def seconds_left(self) -> float | None:
        """Of one worker's time."""
        return self.seconds * (self.total / self.finished - 1) if self.finished else None
