"""The worker processes on one machine."""

from __future__ import annotations

import json
import subprocess
from contextlib import suppress
from typing import Any

from simstudy.io.processes import python_command, single_threaded_environment


class WorkerPool:
    """Starts workers that end with this process, however it ends."""

    def __init__(self, size: int, prefix: str) -> None:
        self._prefix, self._started = prefix, 0
        self._connection: dict[str, Any] = {}
        self.members = dict(self._start() for _ in range(size))

    def _start(self) -> tuple[str, subprocess.Popen[bytes]]:
        self._started += 1
        return f"{self._prefix}/{self._started}", subprocess.Popen(
            python_command("simstudy.cluster.worker"),
            stdin=subprocess.PIPE,
            stdout=2,
            bufsize=0,
            env=single_threaded_environment(),
            start_new_session=True,  # Ctrl-C is for the coordinator, which stores its work first
        )

    def connect(self, connection: dict[str, Any]) -> None:
        """Workers start before there is an address to give them, which hides their imports."""
        self._connection = connection
        for name in self.members:
            self._send(name)

    def _send(self, name: str) -> None:
        pipe = self.members[name].stdin
        assert pipe is not None
        with suppress(BrokenPipeError):  # `ended` will tell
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
