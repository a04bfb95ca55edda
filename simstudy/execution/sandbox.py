"""A process of its own for methods and models, so that one that hangs or crashes can be named.

This side is light, for Dask workers import it. `sandbox_process` is the other side.
"""

from __future__ import annotations

import os
import pickle
import shutil
import signal
import subprocess
import tempfile
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from simstudy.core.errors import SimstudyError
from simstudy.execution.launch import end, launch
from simstudy.io.processes import describe_exit

# The first byte of each message from the sandbox's process.
RUNNING, IDLE, COMPILING, WANTS_FILE, RESULT, ERROR = b"R", b"-", b"C", b"?", b"=", b"!"


class Crash(NamedTuple):
    """The process that ran a task hung or died."""

    culprit: str | None  # the identifier of the plugin that was running, if any
    reason: str
    certain: bool  # False if something outside may have killed the process


def local_file(path: str) -> bytes:
    """The answer to a sandbox that wants a file of this machine, as `Mirror` takes it."""
    found: Any = None
    with suppress(OSError):
        if os.path.isdir(path):
            found = os.listdir(path)
        elif os.path.isfile(path):
            found = Path(path).read_bytes(), os.stat(path).st_mode & 0o777 | 0o600
    return pickle.dumps(found)


class Sandbox:
    """Calls functions as `function(code, *arguments, monitor)` in a process that it can kill.

    Args:
        observe: Is told, after each `call`, what the plugins have read.
        fetch: Gives a file of the coordinator's, if the process cannot see them.
    """

    def __init__(
        self,
        shipment: bytes,
        time_limit: float,
        observe: Callable[[Any], object] = lambda _: None,
        fetch: Callable[[str], bytes] = local_file,
    ) -> None:
        self._shipment, self._time_limit = shipment, time_limit
        self._observe, self._fetch = observe, fetch
        self._scratch = os.path.join(tempfile.gettempdir(), f"simstudy-files-{uuid.uuid4().hex}")
        self._process: subprocess.Popen[bytes] | None = None
        self._has_code = False

    def start(self) -> None:
        if self._process is None:
            self._process, self._connection = launch()
            self._has_code = False

    def wait_until_ready(self) -> None:
        """Start, and load the code. If that fails, the first call will say why."""
        self.relay(pickle.dumps((_nothing, ())), set())

    def stop(self) -> int:
        """End the process and all that it started. Gives its exit status."""
        process, self._process = self._process, None
        status = end(process) if process else 0
        shutil.rmtree(self._scratch, ignore_errors=True)
        return status

    def __enter__(self) -> Sandbox:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def call(self, function: Any, *arguments: Any) -> Any:
        """The function's result, or a `Crash`."""
        reply = self.relay(pickle.dumps((function, arguments)), set())
        return reply if isinstance(reply, Crash) else unwrap(reply, self._observe)

    def relay(self, request: bytes, hung: set[str]) -> bytes | Crash:
        """As `call`, but on pickles. Plugins in `hung` are stopped at once, and it is added to."""
        try:
            self.start()
        except OSError as error:
            return Crash(None, f"could not start a process ({error})", False)
        process, connection = self._process, self._connection
        culprit, limit = None, None
        try:
            if not self._has_code:
                connection.send_bytes(self._shipment)
                connection.send_bytes(os.fsencode(self._scratch))
                self._has_code = True
            connection.send_bytes(request)
            while culprit not in hung:
                if not self._wait(process, limit):
                    break
                message = connection.recv_bytes()
                tag = message[:1]
                if tag in (RESULT, ERROR):
                    return message
                if tag == WANTS_FILE:
                    connection.send_bytes(self._fetch(os.fsdecode(message[1:])))
                    continue
                if tag != COMPILING:
                    culprit = message[1:].decode() or None
                limit = self._time_limit if tag == RUNNING else None
        except (EOFError, OSError):
            return Crash(culprit, f"ended its process ({describe_exit(self._reap())})", False)
        self.stop()
        hung.add(culprit or "")
        return Crash(culprit, f"did not return within {self._time_limit:g} s", True)

    def _wait(self, process: Any, limit: float | None) -> bool:
        """Wait for a message in short steps, so that a laptop's sleep counts as one step."""
        waited = 0.0
        while not self._connection.poll(0.1):
            waited += 0.1
            if process is None or process.poll() is not None:  # a child may hold the pipe open
                raise EOFError
            if limit is not None and waited > limit:
                return False
        return True

    def _reap(self) -> int:
        with suppress(subprocess.TimeoutExpired, AttributeError):
            self._process.wait(1)  # type: ignore[union-attr]
        status = self.stop()
        if status == -signal.SIGTERM:
            time.sleep(1)  # if a queue is ending the whole job, no plugin must get the blame
        return status


def _nothing(*_: Any) -> None:
    pass


def unwrap(reply: bytes, observe: Callable[[Any], object] = lambda _: None) -> Any:
    """A function's result. `observe` is told all that the plugins in its process have read."""
    value = pickle.loads(reply[1:])
    if reply[:1] == ERROR:
        raise value if isinstance(value, SimstudyError) else RuntimeError(value)
    observe(value[1])
    return value[0]
