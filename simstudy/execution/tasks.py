"""The units of work, and what comes back for them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from simstudy.core.configuration import Configuration
from simstudy.performance.record import Record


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


class Crash(NamedTuple):
    """The process that ran a task hung or died."""

    culprit: str | None  # the identifier of the plugin that was running, if any
    reason: str
    certain: bool  # False if something outside may have killed the process
