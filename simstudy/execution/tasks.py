"""Tasks of replicates, and how a worker does one: simulate, run the methods, sum up."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from simstudy.core.catalogue import StudyCode
from simstudy.core.parameters import Configuration
from simstudy.core.streams import BLOCK
from simstudy.kernels.vector.compiler import KernelBusy, without_waiting
from simstudy.performance.summarise import carries_on
from simstudy.performance.sums import Record
from simstudy.simulation.block import outcomes, sample_of, summary_of
from simstudy.simulation.calling import Monitor
from simstudy.simulation.integration import Oracle
from simstudy.simulation.memory import Memory

TIMED_SECONDS = 1.0
# Beyond any study's own blocks, so that settling never meets the replicates of `performance`.
FIRST_BLOCK = 2**20


@dataclass(frozen=True, slots=True)
class Task:
    """Replicates `start` to `stop` of a block, for some of the study's methods."""

    job: int  # the configuration's place in the plan
    configuration: Configuration
    key: int
    block: int
    start: int
    stop: int
    methods: tuple[int, ...]  # places in the plan
    earlier: tuple[Record, ...] = ()  # one for each method, if start > 0
    kept: tuple[Record, ...] | None = None  # slow methods' answers; None if none are to be kept


class TaskResult(NamedTuple):
    """A task's records, in the order of its methods, and the time it took."""

    records: list[Record]
    seconds: float
    kept: list[Record]
    data: float = math.nan  # the digest of its replicates


def execute(code: StudyCode, tasks: Sequence[Task], monitor: Monitor) -> list[TaskResult]:
    return [_compiling_side_by_side(code, task, monitor) for task in tasks]


def _compiling_side_by_side(code: StudyCode, task: Task, monitor: Monitor) -> TaskResult:
    """While another worker compiles one method's kernel, this one compiles those of the others."""
    model = code.models[task.configuration.model]
    if model.builtin and all(code.methods[place].builtin for place in task.methods):
        with without_waiting():
            with suppress(KernelBusy):
                return _execute_task(code, task, monitor)
            for place in reversed(task.methods):
                with suppress(KernelBusy):
                    one = Task(task.job, task.configuration, task.key, task.block, 0, 2, (place,))
                    _execute_task(code, one, monitor)
    return _execute_task(code, task, monitor)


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
    records, data = [], sample.digest(task.start)
    oracle = None
    if task.block >= FIRST_BLOCK:
        oracle = Oracle.of(code, task.configuration, sample, task.block, rows)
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
        so_far = data + (earlier.data if earlier else 0.0)
        chances = (
            oracle.sums(methods[i], outcome, earlier.chances if earlier else None)
            if oracle
            else b""
        )
        records.append(Record(*place, methods[i].name, *summary, seconds, so_far, chances))
    kept = [piece for memory in memories for piece in memory.new]
    return TaskResult(records, time.perf_counter() - began, kept, data)


def seconds_per_replicate(
    code: StudyCode,
    configuration: Configuration,
    methods: tuple[int, ...],
    replicates: int,
    monitor: Monitor,
) -> float:
    """Times ever longer tasks, since a short one is mostly the cost of calling each method."""

    def seconds(count: int) -> float:
        (result,) = execute(code, [Task(0, configuration, 0, 0, 0, count, methods)], monitor)
        return result.seconds

    seconds(1)  # it may have to compile
    count, took = 2, seconds(2)
    while took < TIMED_SECONDS and count < min(replicates, BLOCK):
        count = min(4 * count, replicates, BLOCK)
        took = seconds(count)
    return took / count
