"""Feeds tasks to Dask workers, and stores what comes back."""

from __future__ import annotations

import pickle
import queue
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from simstudy.cluster.backend import Backend
from simstudy.core.errors import IncompleteError
from simstudy.execution.execute import execute
from simstudy.execution.sandbox import unwrap
from simstudy.execution.tasks import Breakdown, Piece
from simstudy.performance.record import Record
from simstudy.runner.plan import Plan
from simstudy.runner.task_queue import Agenda
from simstudy.store.parts import Store

TASK_SECONDS = 0.5
TASKS_PER_SECOND = 50  # tasks grow longer with many workers, so that the coordinator keeps up
FLUSH_SECONDS = 2.0
FLUSH_RECORDS = 50_000
ATTEMPTS = 5  # at a task whose process dies with no plugin to blame


class Dispatcher:
    """Keeps two tasks in flight for each worker, so that none waits and little can be lost."""

    def __init__(self, plan: Plan, agenda: Agenda, store: Store, problems: dict[str, str]) -> None:
        self._plan, self._agenda, self._store, self._problems = plan, agenda, store, problems
        self._name = f"simstudy-{uuid.uuid4().hex}"
        self._replies: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._flying: dict[str, tuple[Any, list[Piece], list[str | None]]] = {}
        self._records: list[Record] = []
        self._flushed = time.monotonic()
        self.tasks = 0

    def run(self, backend: Backend, tick: Callable[[], None]) -> None:
        from simstudy.execution.dask_worker import (  # a run with no work needs no Dask
            Sandboxes,
            relay,
        )

        self._client, self._relay = backend.client, relay
        plugin = Sandboxes(self._plan.shipment, self._plan.study.time_limit)
        self._client.register_plugin(plugin, name=self._name)
        try:
            while self._fill(max(1, backend.threads())):
                with suppress(queue.Empty):
                    self._receive(*self._replies.get(timeout=0.2))
                waited = time.monotonic() - self._flushed
                if waited > FLUSH_SECONDS or len(self._records) > FLUSH_RECORDS:
                    self._flush()
                backend.tend(self._agenda.finished)
                tick()
        finally:
            try:
                self._flush()
            finally:
                self._flying.clear()
                backend.release(self._name)

    def _fill(self, threads: int) -> bool:
        """Top up the tasks in flight. False when there is no more work."""
        seconds = max(TASK_SECONDS, threads / TASKS_PER_SECOND)
        if (left := self._agenda.seconds_left()) is not None:  # all should finish together
            seconds = min(seconds, max(seconds / 10, left / (4 * threads)))
        while len(self._flying) < 2 * threads and (task := self._agenda.next_task(seconds)):
            self._submit(task, [])
        return bool(self._flying)

    def _submit(self, task: list[Piece], deaths: list[str | None]) -> None:
        self.tasks += 1
        key = f"{self._name}-{self.tasks}"
        request = pickle.dumps((execute, (task,)))
        future = self._client.submit(self._relay, self._name, request, key=key)
        self._flying[key] = future, task, deaths
        self._client.loop.add_callback(self._collect, key, future)

    async def _collect(self, key: str, future: Any) -> None:
        try:
            self._replies.put((key, await self._client.gather(future, asynchronous=True)))
        except BaseException as error:  # a cancelled future raises what is no Exception
            self._replies.put((key, Breakdown(None, f"was lost by Dask ({error!r:.300})", False)))

    def _receive(self, key: str, reply: bytes | Breakdown) -> None:
        _, task, deaths = self._flying.pop(key)
        if not isinstance(reply, Breakdown):
            for piece, done in zip(task, unwrap(reply), strict=True):
                self._records += done.records
                self._agenda.finish(piece, done)
        elif reply.culprit and (reply.certain or reply.culprit in (*deaths, *self._problems)):
            self._problems.setdefault(reply.culprit, f"{reply.reason} in {_whereabouts(task)}")
            self._agenda.ban(reply.culprit)
            self._agenda.put_back(task)
        elif len(deaths) + 1 < ATTEMPTS:
            self._submit(task, [*deaths, reply.culprit])
        else:
            raise IncompleteError(
                f"a task in {_whereabouts(task)} failed {ATTEMPTS} times, and last {reply.reason}. "
                "If memory ran out, use fewer workers. Finished work is kept."
            )

    def _flush(self) -> None:
        records, self._records = self._records, []
        if records:
            self._store.append(records)
        self._flushed = time.monotonic()


def _whereabouts(task: list[Piece]) -> str:
    first, last = task[0].configuration, task[-1].configuration
    return first.label if first is last else f"or soon after {first.label}"
