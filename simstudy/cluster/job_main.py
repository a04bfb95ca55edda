"""The process of one batch job. It keeps a worker on each core while there is a coordinator."""

from __future__ import annotations

import os
import socket
import sys
import time
from pathlib import Path
from typing import Any

from simstudy.cluster.worker import UNREACHABLE, WorkerPool
from simstudy.io.files import read_json
from simstudy.io.messages import say
from simstudy.io.processes import describe_exit

CONNECTION_SECONDS = 20.0  # a shared disk may be slow to show it, or a successor to write it
RESTARTS = 5  # for each core


def main() -> None:
    path, name, cores = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
    connection = _wait_for(path)
    pool = WorkerPool(cores, f"{name}/{socket.gethostname()}-{os.getpid()}")
    pool.connect(connection)
    restarts, worst = RESTARTS * cores, 0
    while pool.members:
        time.sleep(0.2)
        for status in pool.ended().values():
            worst = max(worst, abs(status))
            if status < 0 and restarts:  # killed, as opposed to stopped or turned away
                say(f"simstudy: a worker ended ({describe_exit(status)}), and is replaced")
                restarts -= 1
                pool.add()
    if worst == UNREACHABLE:
        say(
            f"simstudy: {socket.gethostname()} cannot connect to {connection['address']}. If a "
            'firewall is in the way, set "port" in the profile to ports that it lets through. If '
            'the address is on another network, set "interface" or "host".'
        )
    sys.exit(min(worst, 1))


def _wait_for(path: Path) -> dict[str, Any]:
    deadline = time.monotonic() + CONNECTION_SECONDS
    while (connection := read_json(path)) is None:
        if time.monotonic() > deadline:
            sys.exit(f"simstudy: no {path}. The run is over, or this node cannot see that folder.")
        time.sleep(0.5)
    return connection
