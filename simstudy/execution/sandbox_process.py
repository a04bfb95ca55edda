"""The process inside a sandbox."""

from __future__ import annotations

import faulthandler
import gc
import os
import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from multiprocessing.connection import Connection
from typing import Any, NoReturn

from numba.core import event

from simstudy.core.catalogue import Part
from simstudy.core.errors import ProcessEndedError, SimstudyError
from simstudy.execution import sandbox
from simstudy.io import system
from simstudy.io.processes import SCRATCH
from simstudy.plugins.identity.watching import Watcher
from simstudy.plugins.shipping.shipment import unpack
from simstudy.simulation.calling import Monitor


class _Reporter(Monitor, event.Listener):
    """Tells the sandbox which plugin is running. Time spent compiling kernels does not count."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._message = sandbox.IDLE
        self._sent = 0.0
        self._compiling = 0
        self.watcher: Watcher | None = None

    def _send(self) -> None:
        self._connection.send_bytes(self._message)
        self._sent = time.monotonic()

    @contextmanager
    def running(self, part: Part) -> Iterator[None]:
        if part.builtin:
            yield
            return
        self._message = sandbox.RUNNING + part.identifier.encode()
        self._send()
        try:
            with self.watcher.watching(part) if self.watcher else nullcontext():
                yield
        except ProcessEndedError as error:
            _end_likewise(error.status)
        finally:
            self._message = sandbox.IDLE
            self._send()

    def fetch(self, path: str) -> Any:
        self._connection.send_bytes(sandbox.WANTS_FILE + os.fsencode(path))
        return pickle.loads(self._connection.recv_bytes())

    def tick(self) -> None:
        if time.monotonic() - self._sent > 0.05:
            self._send()

    def on_start(self, _: Any) -> None:
        self._compiling += 1
        if self._compiling == 1:
            self._connection.send_bytes(sandbox.COMPILING)

    def on_end(self, _: Any) -> None:
        self._compiling -= 1
        if not self._compiling:
            self._send()


def main() -> None:
    faulthandler.enable()
    sys.stdout.reconfigure(line_buffering=True, errors="replace")  # type: ignore[union-attr]
    connection = system.inherited_connection(int(sys.argv[1]))
    reporter = _Reporter(connection)
    event.register("numba:compile", reporter)
    try:
        _serve(connection, reporter)
    except (EOFError, ConnectionError):
        os._exit(0)


def _end_likewise(status: int) -> NoReturn:
    """The end of a plugin's own process is reported as if the plugin had ended this one."""
    if status < 0:
        faulthandler.disable()
        os.kill(os.getpid(), -status)
    os._exit(abs(status) % 2**31)


def _serve(connection: Connection, reporter: _Reporter) -> None:
    shipment, scratch, code = connection.recv_bytes(), os.fsdecode(connection.recv_bytes()), None
    system.end_with_parent(scratch)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.environ[SCRATCH], mirror = scratch, os.path.join(scratch, "mirror")
    gc.freeze()  # the imports' objects need not be scanned again and again
    while True:
        request = connection.recv_bytes()
        try:
            if code is None:
                code, reporter.watcher = unpack(shipment, mirror, reporter.fetch)
            function, arguments = pickle.loads(request)
            value = function(code, *arguments, reporter)
            observed = reporter.watcher.observed() if reporter.watcher else {}
            reply = sandbox.RESULT + pickle.dumps((value, observed))
        except SimstudyError as error:
            reply = sandbox.ERROR + pickle.dumps(error)
        except Exception:
            reply = sandbox.ERROR + pickle.dumps(traceback.format_exc())
        connection.send_bytes(reply)
