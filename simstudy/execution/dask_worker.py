"""What runs in a Dask worker: it only passes tasks on to its sandboxes."""

from __future__ import annotations

import queue
from typing import Any

from distributed import WorkerPlugin, get_worker

from simstudy.execution.sandbox import Sandbox
from simstudy.execution.tasks import Crash


class Sandboxes(WorkerPlugin):
    """Gives each worker, whenever it arrives, the study's code and a sandbox for each thread."""

    def __init__(self, shipment: bytes, time_limit: float) -> None:
        self.shipment, self.time_limit = shipment, time_limit

    def setup(self, worker: Any) -> None:
        self.all = [Sandbox(self.shipment, self.time_limit) for _ in range(worker.state.nthreads)]
        self.idle: queue.LifoQueue[Sandbox] = queue.LifoQueue()
        self.hung: set[str] = set()
        for sandbox in self.all:
            self.idle.put(sandbox)
        self.all[-1].start()

    def teardown(self, worker: Any) -> None:
        for sandbox in self.all:
            sandbox.stop()


def relay(plugin: str, request: bytes) -> bytes | Crash:
    sandboxes: Sandboxes = get_worker().plugins[plugin]
    sandbox = sandboxes.idle.get()
    try:
        return sandbox.relay(request, sandboxes.hung)
    finally:
        sandboxes.idle.put(sandbox)
