"""A study's lock, and the file of its progress that `status` reads."""

from __future__ import annotations

import os
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from simstudy.core.errors import IncompleteError
from simstudy.core.version import STORE_FORMAT
from simstudy.io.files import check_format, read_json, write_json, writing
from simstudy.io.lock import Locked, holding, is_held
from simstudy.io.workspace import StudyPaths

LOCK = "run.lock"


@contextmanager
def locked(paths: StudyPaths, patience: float = 2.0) -> Iterator[None]:
    """The lock of a holder that has ended, however that happened, is taken over."""
    part_list = read_json(paths.jobs / "store.json") or {}
    check_format(part_list.get("format", STORE_FORMAT), STORE_FORMAT, paths.jobs)
    with ExitStack() as stack:
        with writing(paths.jobs):
            paths.jobs.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(holding(paths.jobs / LOCK, patience))
            except Locked as error:
                holder = f" ({error})" if str(error) else ""
                raise IncompleteError(
                    f'"{paths.name}" is already running{holder}. Wait for it, or stop it first.'
                ) from None
            stop_file(paths).unlink(missing_ok=True)
        yield


def is_running(paths: StudyPaths) -> bool:
    return is_held(paths.jobs / LOCK)


def stop_file(paths: StudyPaths) -> Path:
    """Made to tell a run to stop, on whatever machine it is."""
    return paths.jobs / "stop"


def run_options(plugins: Sequence[Any], replicates: int | None) -> dict[str, Any]:
    """A run's options, which `status`, `replay` and `clean` must assume."""
    files = [os.path.abspath(os.path.expanduser(p)) for p in plugins if not callable(p)]
    functions = [getattr(p, "__name__", "a function") for p in plugins if callable(p)]
    return {"plugins": files, "functions": functions, "replicates": replicates}


def read_status(paths: StudyPaths) -> dict[str, Any]:
    return read_json(paths.jobs / "status.json") or {}


def write_status(paths: StudyPaths, **fields: Any) -> None:
    """It is only for show, so a failure to write it must not hide the failure behind it."""
    own = {"pid": os.getpid(), "host": socket.gethostname(), "updated": time.time()}
    with suppress(OSError):
        write_json(paths.jobs / "status.json", read_status(paths) | own | fields)
