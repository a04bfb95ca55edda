"""Executes tasks: simulate, run the methods, sum up."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace

from simstudy.core.configuration import Configuration
from simstudy.core.streams import BLOCK
from simstudy.execution.tasks import Task, TaskResult
from simstudy.performance.record import Record
from simstudy.performance.summarise import carries_on
from simstudy.plugins.study_code import StudyCode
from simstudy.simulation.block import outcomes, sample_of, summary_of
from simstudy.simulation.evaluate import Monitor
from simstudy.simulation.kept import Memory

TIMED_SECONDS = 0.5


def execute(code: StudyCode, tasks: Sequence[Task], monitor: Monitor) -> list[TaskResult]:
    return [_execute_task(code, task, monitor) for task in tasks]


def _execute_task(code: StudyCode, task: Task, monitor: Monitor) -> TaskResult:
    began = time.perf_counter()
    rows = slice(task.start, task.stop)
    sample = sample_of(code, task.configuration, task.block, rows, monitor)
    replicates = range(task.block * BLOCK, (task.block + 1) * BLOCK)[rows]
    methods = [code.methods[place] for place in task.methods]
    where = task.block, range(task.start, task.stop)
    memories = [
        Memory(task.key, code.keys[place], method.name, *where, task.kept, retry=True)
        for place, method in zip(task.methods, methods, strict=True)
        if task.kept is not None
    ]
    records = []
    for i, outcome in enumerate(outcomes(code, sample, methods, monitor, memories)):
        earlier = task.earlier[i] if task.earlier else None
        if earlier and not carries_on(outcome, sample.truth, earlier):
            afresh = replace(task, start=0, methods=(task.methods[i],), earlier=())
            records += _execute_task(code, afresh, monitor).records
            continue
        summary = summary_of(code, methods[i], outcome, sample, replicates, earlier)
        key = code.keys[task.methods[i]]
        seconds = outcome.seconds + (earlier.seconds if earlier else 0.0)
        place = task.key, key, task.block, task.stop
        records.append(Record(*place, methods[i].name, *summary, seconds))
    kept = [piece for memory in memories for piece in memory.new]
    return TaskResult(records, time.perf_counter() - began, kept)


def seconds_per_replicate(
    code: StudyCode, configuration: Configuration, methods: tuple[int, ...], monitor: Monitor
) -> float:
    """Times ever longer tasks. The first only warms up, for it may have to compile."""
    count, each = 1, 0.0
    for attempt in range(3):
        (result,) = execute(code, [Task(0, configuration, 0, 0, 0, count, methods)], monitor)
        each = result.seconds / count
        count = min(BLOCK, int(TIMED_SECONDS / each)) if attempt else 2
        if count < 2:
            break
    return each
