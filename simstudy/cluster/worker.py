"""A worker process, and the pool of them on one machine.

A worker reads its connection from standard input, and ends when that closes.
"""

from __future__ import annotations

import asyncio
import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from typing import Any, NoReturn

from simstudy.io import system
from simstudy.io.processes import (
    package_versions,
    python_command,
    single_threaded_environment,
    version_differences,
)

REFUSED, UNREACHABLE = 3, 4  # exit statuses


def main() -> None:
    import dask

    from simstudy.cluster.dask_nodes import SETTINGS

    connection = json.loads(sys.stdin.readline() or sys.exit(0))
    scratch = tempfile.mkdtemp(prefix="simstudy-worker-")

    def leave(status: int, message: str = "") -> NoReturn:
        if message:
            print(f"simstudy worker: {message}", file=sys.stderr, flush=True)
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(status)  # the sandboxes follow, for their pipes close

    def follow_parent() -> None:
        os.read(0, 1)
        leave(0)

    threading.Thread(target=follow_parent, daemon=True).start()
    if differences := version_differences(connection["versions"], package_versions()):
        leave(REFUSED, f"refused: {differences}")
    dask.config.set(SETTINGS)
    logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
    asyncio.run(_work(connection, scratch, leave))


async def _work(connection: dict[str, Any], scratch: str, leave: Any) -> None:
    from simstudy.cluster.dask_nodes import ClosedWorker, security_from

    address = connection["address"]
    try:
        worker = ClosedWorker(
            address,
            name=connection["name"],
            nthreads=1,
            memory_limit=0,
            protocol="tls",
            host=connection.get("host"),
            interface=connection.get("interface"),
            security=security_from(connection["certificate"], connection["key"]),
            death_timeout=connection["timeout"],
            local_directory=scratch,
            dashboard=False,
        )
        await worker
    except Exception as error:
        leave(UNREACHABLE, f"cannot reach the scheduler at {address}: {error.__cause__ or error!r}")
    await worker.finished()
    leave(0)


class WorkerPool:
    """Starts workers that end with this process, however it ends."""

    def __init__(self, size: int, prefix: str) -> None:
        self._prefix, self._started = prefix, 0
        self._connection: dict[str, Any] = {}
        self.members = dict(self._start() for _ in range(size))

    def _start(self) -> tuple[str, subprocess.Popen[bytes]]:
        self._started += 1
        # Ctrl-C is for the coordinator, which stores its work first.
        return f"{self._prefix}/{self._started}", system.start_apart(
            python_command("simstudy.cluster.worker"),
            stdin=subprocess.PIPE,
            stdout=2,
            bufsize=0,
            env=single_threaded_environment(),
        )

    def connect(self, connection: dict[str, Any]) -> None:
        """Workers start before there is an address to give them, which hides their imports."""
        self._connection = connection
        for name in self.members:
            self._send(name)

    def _send(self, name: str) -> None:
        pipe = self.members[name].stdin
        assert pipe is not None
        with suppress(OSError):  # `ended` will tell
            pipe.write(json.dumps(self._connection | {"name": name}).encode() + b"\n")

    def ended(self) -> dict[str, int]:
        """Forget the workers that have ended, and give their exit statuses."""
        gone = {name: p.returncode for name, p in self.members.items() if p.poll() is not None}
        for name in gone:
            self.members.pop(name).communicate()
        return gone

    def add(self) -> None:
        name, process = self._start()
        self.members[name] = process
        self._send(name)

    def stop(self) -> None:
        for process in self.members.values():
            assert process.stdin is not None
            process.stdin.close()
        for process in self.members.values():
            try:
                process.wait(3)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
