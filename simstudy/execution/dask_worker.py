"""What runs in a Dask worker: it only passes tasks on to its sandboxes."""

from __future__ import annotations

import os
import queue
import uuid
from contextlib import suppress
from typing import Any

from distributed import WorkerPlugin, get_worker

from simstudy.execution.sandbox import Crash, Sandbox

FETCH_SECONDS = 600


class Sandboxes(WorkerPlugin):
    """Gives each worker, whenever it arrives, the study's code and a sandbox for each thread."""

    def __init__(self, name: str, shipment: bytes, time_limit: float) -> None:
        self.name, self.shipment, self.time_limit = name, shipment, time_limit

    def setup(self, worker: Any) -> None:
        self.worker = worker
        self.awaited: dict[str, queue.SimpleQueue[bytes]] = {}
        self.all = [
            Sandbox(self.shipment, self.time_limit, fetch=self.fetch)
            for _ in range(worker.state.nthreads)
        ]
        self.idle: queue.LifoQueue[Sandbox] = queue.LifoQueue()
        self.hung: set[str] = set()
        for sandbox in self.all:
            self.idle.put(sandbox)
        self.all[-1].start()

    def teardown(self, worker: Any) -> None:
        for sandbox in self.all:
            sandbox.stop()
        for answers in list(self.awaited.values()):
            answers.put(b"")

    def fetch(self, path: str) -> bytes:
        """Ask the coordinator for a file. It answers through `deliver`."""
        ticket = uuid.uuid4().hex
        answers = self.awaited[ticket] = queue.SimpleQueue()
        self.worker.log_event(self.name, [self.worker.address, ticket, os.fsencode(path)])
        try:
            with suppress(queue.Empty):
                if answer := answers.get(timeout=FETCH_SECONDS):
                    return answer
            raise TimeoutError(path)
        finally:
            del self.awaited[ticket]


def deliver(plugin: str, ticket: str, answer: bytes, dask_worker: Any) -> None:
    dask_worker.plugins[plugin].awaited[ticket].put(answer)


def relay(plugin: str, request: bytes) -> bytes | Crash:
    sandboxes: Sandboxes = get_worker().plugins[plugin]
    sandbox = sandboxes.idle.get()
    try:
        return sandbox.relay(request, sandboxes.hung)
    finally:
        sandboxes.idle.put(sandbox)
