"""Feeds bundles to the workers, and stores what comes back."""

from __future__ import annotations

import pickle
import queue
import time
from collections.abc import Callable
from contextlib import suppress

from simstudy.cluster.backend import Backend
from simstudy.core.errors import IncompleteError
from simstudy.execution.channels import Replies, dask_channel, direct_channel
from simstudy.execution.execute import execute
from simstudy.execution.sandbox import unwrap
from simstudy.execution.tasks import Crash, Task
from simstudy.performance.record import Record
from simstudy.runner.plan import Plan
from simstudy.runner.task_queue import TaskQueue
from simstudy.store.parts import Store

BUNDLE_SECONDS = 0.5
BUNDLES_PER_SECOND = 50  # bundles grow longer with many workers, so that the coordinator keeps up
FLUSH_SECONDS = 2.0
FLUSH_RECORDS = 50_000
ATTEMPTS = 5  # at a bundle whose process dies with no plugin to blame


class Dispatcher:
    """Keeps two bundles in flight for each worker, so that none waits and little can be lost."""

    def __init__(
        self, plan: Plan, task_queue: TaskQueue, store: Store, problems: dict[str, str]
    ) -> None:
        self._plan, self._task_queue, self._store, self._problems = (
            plan,
            task_queue,
            store,
            problems,
        )
        self._replies: Replies = queue.SimpleQueue()
        self._in_flight: dict[int, tuple[list[Task], list[str | None]]] = {}
        self._records: list[Record] = []
        self._flushed = time.monotonic()
        self.bundles = 0

    def run(self, backend: Backend, tick: Callable[[], None]) -> None:
        study = self._plan.shipment, self._plan.study.time_limit
        with (
            direct_channel(backend.threads(), *study, self._replies)
            if backend.client is None
            else dask_channel(backend.client, backend.outlives_run, *study, self._replies)
        ) as self._send:
            try:
                while self._fill(max(1, backend.threads())):
                    with suppress(queue.Empty):
                        self._receive(*self._replies.get(timeout=0.2))
                    waited = time.monotonic() - self._flushed
                    if waited > FLUSH_SECONDS or len(self._records) > FLUSH_RECORDS:
                        self._flush()
                    backend.poll(self._task_queue.finished)
                    tick()
            finally:
                self._flush()

    def _fill(self, threads: int) -> bool:
        """Top up the bundles in flight. False when there is no more work."""
        seconds = max(BUNDLE_SECONDS, threads / BUNDLES_PER_SECOND)
        if (left := self._task_queue.seconds_left()) is not None:  # all should finish together
            seconds = min(seconds, max(seconds / 10, left / (4 * threads)))
        while len(self._in_flight) < 2 * threads and (
            bundle := self._task_queue.next_bundle(seconds)
        ):
            self._submit(bundle, [])
        return bool(self._in_flight)

    def _submit(self, bundle: list[Task], deaths: list[str | None]) -> None:
        self.bundles += 1
        self._in_flight[self.bundles] = bundle, deaths
        self._send(self.bundles, pickle.dumps((execute, (bundle,))))

    def _receive(self, number: int, reply: bytes | Crash) -> None:
        bundle, deaths = self._in_flight.pop(number)
        if not isinstance(reply, Crash):
            for task, result in zip(bundle, unwrap(reply), strict=True):
                self._records += result.records
                self._task_queue.finish(task, result)
        elif reply.culprit and (reply.certain or reply.culprit in (*deaths, *self._problems)):
            self._problems.setdefault(reply.culprit, f"{reply.reason} in {_whereabouts(bundle)}")
            self._task_queue.ban(reply.culprit)
            self._task_queue.put_back(bundle)
        elif len(deaths) + 1 < ATTEMPTS:
            self._submit(bundle, [*deaths, reply.culprit])
        else:
            raise IncompleteError(
                f"a task in {_whereabouts(bundle)} failed {ATTEMPTS} times, and last "
                f"{reply.reason}. If memory ran out, use fewer workers. Finished work is kept."
            )

    def _flush(self) -> None:
        records, self._records = self._records, []
        if records:
            self._store.append(records)
        self._flushed = time.monotonic()


def _whereabouts(bundle: list[Task]) -> str:
    first, last = bundle[0].configuration, bundle[-1].configuration
    return first.label if first is last else f"or soon after {first.label}"
