"""One worker process. It reads its connection from standard input, and ends when that closes."""

from __future__ import annotations

import asyncio
import json
import logging
import os
import shutil
import sys
import tempfile
import threading
from typing import Any, NoReturn

from simstudy.io.processes import package_versions, version_differences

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
