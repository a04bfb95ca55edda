"""Feeds bundles of work to the workers, and hands back what they return."""

from __future__ import annotations

import pickle
import queue
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Any, TypeAlias

from simstudy.cluster.backend import Backend
from simstudy.core.errors import IncompleteError
from simstudy.execution.channels import Replies, dask_channel, direct_channel
from simstudy.execution.sandbox import Crash, unwrap
from simstudy.runner.dispatch.progress import ProgressDisplay
from simstudy.runner.dispatch.sources import TaskSource
from simstudy.runner.plan import Plan

BUNDLE_SECONDS = 0.5
BUNDLES_PER_SECOND = 50  # bundles grow longer with many workers, so that the coordinator keeps up
MOST_BUNDLES_PER_SECOND = 125  # at the start and the end, where they are short
FIRST_BUNDLES = 32  # that go out at once
ATTEMPTS = 5  # at a bundle whose process dies with no plugin to blame

# Opens the workers, given the most that could be kept busy.
Opener: TypeAlias = Callable[[int], AbstractContextManager[Backend]]


class Dispatcher(ExitStack):
    """Keeps two bundles in flight for each worker, so that none waits and little can be lost.

    The workers start with the first source of tasks, and serve all later ones.

    Attributes:
        culprits: The plugins that hung or crashed, with how. They get no more work.
        parallel: The most workers that the run could keep busy.
        seconds: The workers' time so far.
    """

    def __init__(self, plan: Plan, open_backend: Opener, quiet: bool) -> None:
        super().__init__()
        self._plan, self._open_backend, self._quiet = plan, open_backend, quiet
        self._backend: Backend | None = None
        self._replies: Replies = queue.SimpleQueue()
        self._in_flight: dict[int, tuple[list[Any], list[str | None], set[str]]] = {}
        self._answered = 0
        self.culprits: dict[str, str] = {}
        self.parallel, self.bundles, self.seconds = 1, 0, 0.0

    def has_banned(self, method: int) -> bool:
        return any(p.identifier in self.culprits for p in self._plan.code.methods[method].all_parts)

    def run(self, work: TaskSource) -> None:
        self._work = work
        work.banned = self.culprits
        try:
            backend = self._backend = self._backend or self._start()
            self._topped_up = time.monotonic()
            while self._fill(max(1, backend.threads())):
                with suppress(queue.Empty):
                    self._receive(*self._replies.get(timeout=0.2))
                work.save(when_due=True)
                backend.poll(self._answered)
                self._progress.tick(work, backend.threads())
        finally:
            self.seconds += work.seconds
            work.save()

    def _start(self) -> Backend:
        self._progress = self.enter_context(ProgressDisplay(self._plan.study.paths, self._quiet))
        backend = self.enter_context(self._open_backend(self.parallel))
        study = self._plan.shipment, self._plan.study.time_limit
        self._send = self.enter_context(
            direct_channel(backend.threads(), *study, self._replies)
            if backend.client is None
            else dask_channel(backend.client, backend.outlives_run, *study, self._replies)
        )
        return backend

    def _fill(self, threads: int) -> bool:
        """Top up the bundles in flight. False when there is no more work."""
        seconds = max(BUNDLE_SECONDS, threads / BUNDLES_PER_SECOND)
        wanted, now = 2 * threads, time.monotonic()
        if (left := self._work.seconds_left()) is not None:  # all should finish together
            shortest = max(seconds / 10, threads / MOST_BUNDLES_PER_SECOND)
            seconds = min(seconds, max(shortest, left / (4 * threads)))
        else:  # the first bundles are short, and a flood of them would hold up the long ones
            more = min(now - self._topped_up, 1.0) * MOST_BUNDLES_PER_SECOND
            wanted = min(wanted, max(FIRST_BUNDLES, len(self._in_flight) + int(more)))
        self._topped_up = now
        while len(self._in_flight) < wanted and (bundle := self._work.next_bundle(seconds)):
            self._submit(bundle, [], set(self.culprits))
        return bool(self._in_flight)

    def _submit(self, bundle: list[Any], deaths: list[str | None], banned: set[str]) -> None:
        self.bundles += 1
        self._in_flight[self.bundles] = bundle, deaths, banned
        self._send(self.bundles, pickle.dumps((self._work.function, (bundle,))))

    def _receive(self, number: int, reply: bytes | Crash) -> None:
        bundle, deaths, banned = self._in_flight.pop(number)
        if not isinstance(reply, Crash):
            self._answered += 1
            self._accept(bundle, unwrap(reply, self._plan.identities.observe), banned)
        elif reply.culprit and (reply.certain or reply.culprit in (*deaths, *self.culprits)):
            self.culprits.setdefault(reply.culprit, f"{reply.reason} in {_whereabouts(bundle)}")
            self._work.put_back(bundle)
        elif len(deaths) + 1 < ATTEMPTS:
            self._submit(bundle, [*deaths, reply.culprit], banned)
        else:
            raise IncompleteError(
                f"a task in {_whereabouts(bundle)} failed {ATTEMPTS} times, and last "
                f"{reply.reason}. If memory ran out, use fewer workers. Finished work is kept."
            )

    def _accept(self, bundle: list[Any], results: list[Any], banned: set[str]) -> None:
        """Unless a plugin in the bundle may have read other files than its key stands for."""
        identities = self._plan.identities
        identities.save()
        identities.notice_edits()
        if identities.conflicts.keys() <= banned:
            for task, result in zip(bundle, results, strict=True):
                self._work.finish(task, result)
        else:
            self.culprits.update(identities.conflicts)
            self._work.put_back(bundle)


def _whereabouts(bundle: list[Any]) -> str:
    first, last = bundle[0].configuration, bundle[-1].configuration
    return str(first.label) if first is last else f"or soon after {first.label}"
