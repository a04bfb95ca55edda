"""Starts a sandbox's process. This module is light, so that one can start before NumPy loads."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any, TypeAlias

from simstudy.io import system
from simstudy.io.processes import python_command, single_threaded_environment

Launched: TypeAlias = "tuple[subprocess.Popen[bytes], Connection]"

_spares: list[tuple[Any, Launched]] = []  # each with what it inherited


def launch() -> Launched:
    """A process that waits for a study's code, and the connection to it."""
    with suppress(IndexError):
        inherited, spare = _spares.pop()
        if inherited == _inheritance():  # a plugin may have set a variable as it was loaded
            return spare
        end(spare[0])
    connection, far_end = Pipe()
    with far_end:
        process = system.start_apart(
            [*python_command("simstudy.execution.sandbox_process"), str(far_end.fileno())],
            far_end.fileno(),
            stdin=subprocess.PIPE,  # never written to: it closes when this process ends
            stdout=2,  # what a plugin prints is no data
            env=single_threaded_environment(),
        )
    return process, connection


def end(process: subprocess.Popen[bytes]) -> int:
    """End a process and all that it started. Gives its exit status."""
    system.kill_with_children(process)
    assert process.stdin is not None
    process.stdin.close()
    return process.wait()


@contextmanager
def launched_early(wanted: bool) -> Iterator[None]:
    """Start the next sandbox's process now, so that its imports run beside the caller's."""
    if wanted:
        _spares.append((_inheritance(), launch()))
    try:
        yield
    finally:
        while _spares:
            end(_spares.pop()[1][0])


def _inheritance() -> Any:
    return single_threaded_environment(), os.stat(os.curdir).st_ino
