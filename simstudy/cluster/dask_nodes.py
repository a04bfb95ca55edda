"""Dask's scheduler and worker with no open door: TLS only, and no HTTP server.

Dask's scheduler connects back to workers, for results and to call on them, which firewalls
often forbid. Here both travel on the connection that the worker has opened.
"""

from __future__ import annotations

import asyncio
import errno
import inspect
import uuid
from collections import defaultdict
from collections.abc import Collection, Sequence
from types import SimpleNamespace
from typing import Any

from distributed import Scheduler, Security, Worker
from distributed.protocol import to_serialize

SETTINGS = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.low-level-log-length": 100,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "1h",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.allowed-failures": 10,
    # A second task waits on the worker, not on the scheduler, so no time is lost in between.
    "distributed.scheduler.worker-saturation": 2.0,
    "distributed.comm.compression": False,
}
HEARTBEATS_PER_SECOND = 25  # of all workers together
LONGEST_HEARTBEAT = 20.0  # seconds, and well below the silence after which a worker is given up


class _WithoutHttp:
    """Dask listens for plain HTTP even with its dashboard off."""

    def start_http_server(self, *_: Any, **__: Any) -> None:
        self.http_server = SimpleNamespace(port=0, address="")


class ClosedScheduler(_WithoutHttp, Scheduler):
    """It listens on the first of `ports` that is free."""

    def __init__(self, ports: Sequence[int], **options: Any) -> None:
        self._ports = ports
        self._awaited: dict[str, dict[str, asyncio.Future[Any]]] = defaultdict(dict)
        super().__init__(port=ports[0], **options)
        self.stream_handlers["answer"] = self._answered

    async def listen(self, address: str, **options: Any) -> None:
        for port in self._ports[1:]:
            try:
                return await super().listen(address, **options)
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
            address = f"{address.rpartition(':')[0]}:{port}"
        await super().listen(address, **options)

    async def gather(self, keys: Collection[Any], serializers: Any = None) -> dict[str, Any]:
        try:
            return {"status": "OK", "data": {k: self.tasks[k].metadata["result"] for k in keys}}
        except (KeyError, TypeError):  # no result of a task, or no longer wanted
            return dict(await super().gather(keys, serializers))

    async def broadcast(
        self, *, msg: dict[str, Any], workers: Collection[str] | None = None, **_: Any
    ) -> dict[str, Any]:
        """The workers' answers to a message. Those that leave first are left out."""
        answers, ticket = {}, uuid.uuid4().hex
        for address in list(self.workers.keys() if workers is None else workers):
            if address in self.stream_comms:
                answers[address] = self._awaited[address][ticket] = asyncio.Future()
                self.worker_send(address, {"op": "call", "ticket": ticket, "request": msg})
        return {address: a.result() for address, a in answers.items() if await a is not None}

    def heartbeat_worker(self, **report: Any) -> dict[str, Any]:  # type: ignore[override]
        """Dask would hear up to 200 heartbeats a second, which cost more than the tasks do."""
        reply = super().heartbeat_worker(**report)
        if "heartbeat-interval" in reply:
            slower = min(len(self.workers) / HEARTBEATS_PER_SECOND, LONGEST_HEARTBEAT)
            reply["heartbeat-interval"] = max(reply["heartbeat-interval"], slower)
        return reply

    def _answered(self, worker: str, ticket: str, answer: Any) -> None:
        if awaited := self._awaited.get(worker, {}).pop(ticket, None):
            awaited.set_result(answer)

    async def remove_worker(self, address: str, **options: Any) -> Any:
        for awaited in self._awaited.pop(address, {}).values():
            awaited.set_result(None)
        return await super().remove_worker(address, **options)


class ClosedWorker(_WithoutHttp, Worker):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.stream_handlers["call"] = self._answer

    async def _answer(self, ticket: str, request: dict[str, Any]) -> None:
        handler = self.handlers[request.pop("op")]
        if "comm" in inspect.signature(handler).parameters:
            request["comm"] = None
        answer = handler(**request)
        answer = await answer if inspect.isawaitable(answer) else answer
        self.batched_send({"op": "answer", "ticket": ticket, "answer": answer})

    def batched_send(self, msg: dict[str, Any]) -> None:
        if msg["op"] == "task-finished" and msg["key"] in self.data:
            msg["metadata"] = {"result": to_serialize(self.data[msg["key"]])}
        super().batched_send(msg)


def security_from(certificate: str, key: str) -> Security:
    """Every role has the one throwaway certificate, which is also the only one trusted."""
    roles = ("client", "scheduler", "worker")
    return Security(
        require_encryption=True,
        tls_ca_file=certificate,
        **{f"tls_{role}_cert": certificate for role in roles},
        **{f"tls_{role}_key": key for role in roles},
    )
