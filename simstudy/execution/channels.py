"""The two ways in which a request reaches a sandbox: through Dask, or directly."""

from __future__ import annotations

import os
import queue
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

from simstudy.execution.sandbox import Crash, Sandbox, local_file

Send: TypeAlias = Callable[[int, bytes], None]  # takes a request's number, and its pickle
Replies: TypeAlias = "queue.SimpleQueue[tuple[int, bytes | Crash]]"


@contextmanager
def dask_channel(
    client: Any, outlives: bool, shipment: bytes, time_limit: float, replies: Replies
) -> Iterator[Send]:
    """To the sandboxes of a client's workers. Workers that outlive the run are told to end them."""
    from simstudy.execution.dask_worker import Sandboxes, deliver, relay  # imports Dask

    name = f"simstudy-{uuid.uuid4().hex}"
    futures: dict[int, Any] = {}

    async def collect(number: int) -> None:
        try:
            reply = await client.gather(futures[number], asynchronous=True)
        except BaseException as error:  # a cancelled future raises what is no Exception
            reply = Crash(None, f"was lost by Dask ({error!r:.300})", False)
        futures.pop(number, None)
        replies.put((number, reply))

    def send(number: int, request: bytes) -> None:
        futures[number] = client.submit(relay, name, request, key=f"{name}-{number}")
        client.loop.add_callback(collect, number)

    def send_file(worker: str, ticket: str, path: bytes) -> None:
        with suppress(Exception):  # the worker has gone, and its task is sent again
            client.run(deliver, name, ticket, local_file(os.fsdecode(path)), workers=[worker])

    def hear_request(event: tuple[float, Any]) -> None:
        threading.Thread(target=send_file, args=event[1], daemon=True).start()

    client.subscribe_topic(name, hear_request)
    client.register_plugin(Sandboxes(name, shipment, time_limit), name=name)
    try:
        yield send
    finally:
        futures.clear()
        with suppress(Exception):
            if outlives and client.status == "running":
                client.unregister_worker_plugin(name)
                client.unsubscribe_topic(name)


@contextmanager
def direct_channel(
    workers: int, shipment: bytes, time_limit: float, replies: Replies
) -> Iterator[Send]:
    """To sandboxes that are children of this process, each served by a thread."""
    requests: queue.SimpleQueue[tuple[int, bytes] | None] = queue.SimpleQueue()
    closing = threading.Event()

    def serve(sandbox: Sandbox) -> None:
        hung: set[str] = set()
        with suppress(Exception):  # the first request will tell
            sandbox.wait_until_ready()  # meanwhile, those that are ready take the work
        while (request := requests.get()) and not closing.is_set():
            try:
                reply = sandbox.relay(request[1], hung)
            except Exception as error:  # without a reply, the run would wait for ever
                sandbox.stop()
                reply = Crash(None, f"could not be served ({error!r:.300})", False)
            replies.put((request[0], reply))

    sandboxes = [Sandbox(shipment, time_limit) for _ in range(workers)]
    threads = [threading.Thread(target=serve, args=[one], daemon=True) for one in sandboxes]
    try:
        for thread in threads:
            thread.start()
        yield lambda number, request: requests.put((number, request))
    finally:
        closing.set()
        for _ in threads:
            requests.put(None)
        for sandbox, thread in zip(sandboxes, threads, strict=True):
            while thread.is_alive():  # it may just be starting its process
                sandbox.stop()
                thread.join(0.05)
            sandbox.stop()
