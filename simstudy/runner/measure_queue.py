"""Hands out the work on a study's added measures, and stores its figures."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.execution.measuring import MeasureResult, MeasureTask, measure_all
from simstudy.runner.measured_work import MeasuredWork
from simstudy.runner.task_queue import MAX_BUNDLED_TASKS, SAVE_SECONDS
from simstudy.runner.work_queue import WorkQueue
from simstudy.store import kept

MAX_FITS = 200_000  # whose estimates a task holds at once, unless one method has more


class MeasureQueue(WorkQueue):
    def __init__(self, work: MeasuredWork) -> None:
        super().__init__(measure_all, int(work.missing.any(axis=2).sum()))
        self._work, self._plan, self._fresh = work, work.plan, self._tasks(work)
        self._kept = kept.KeptEstimates(work.plan.study.paths.jobs)
        self._results: list[MeasureResult] = []
        self._saved = time.monotonic()

    def _tasks(self, work: MeasuredWork) -> Iterator[MeasureTask]:
        plan = work.plan
        replicates, step = plan.study.replicates, max(1, MAX_FITS // plan.study.replicates)
        for job in np.flatnonzero(work.missing.any(axis=(1, 2))).tolist():
            groups: dict[tuple[int, ...], list[int]] = {}
            for method, missing in enumerate(work.missing[job]):
                groups.setdefault(tuple(np.flatnonzero(missing).tolist()), []).append(method)
            for measures, methods in groups.items():
                for at in range(0, len(methods), step) if measures else ():
                    some = tuple(methods[at : at + step])
                    yield MeasureTask(
                        plan.jobs[job], int(plan.keys[job]), replicates, some, measures
                    )

    def next_bundle(self, seconds: float) -> list[MeasureTask]:
        bundle: list[MeasureTask] = []
        while seconds > 0 and len(bundle) < MAX_BUNDLED_TASKS and (task := self._next_task()):
            keys = [self._plan.code.keys[method] for method in task.methods]
            bundle.append(replace(task, kept=self._kept.of(task.key, keys)))
            seconds -= len(keys) * self.seconds / self.finished if self.finished else seconds
        return bundle

    def _next_task(self) -> MeasureTask | None:
        code = self._plan.code
        while task := (self._waiting.popleft() if self._waiting else next(self._fresh, None)):
            model = code.models[task.configuration.model]
            methods = tuple(m for m in task.methods if self.allows(model, *code.methods[m].parts))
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
            kept.append(self._work.store, [r for result in results for r in result.records])
            self._saved = time.monotonic()

    def progress(self) -> tuple[str, dict[str, Any]]:
        return "adding measures", {}
