"""A study's lock, and the file of its progress that `status` reads."""

from __future__ import annotations

import os
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from simstudy.core.errors import IncompleteError
from simstudy.core.version import STORE_FORMAT
from simstudy.io.files import check_format, read_json, write_json, writing
from simstudy.io.workspace import StudyPaths


def _lock(paths: StudyPaths) -> FileLock:
    return FileLock(paths.jobs / "run.lock", thread_local=False)


@contextmanager
def locked(paths: StudyPaths, patience: float = 2.0) -> Iterator[None]:
    """The system lets go of the lock when its holder ends, however that happens."""
    part_list = read_json(paths.jobs / "store.json") or {}
    check_format(part_list.get("format", STORE_FORMAT), STORE_FORMAT, paths.jobs)
    lock = _lock(paths)
    with writing(paths.jobs):
        paths.jobs.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=patience)
        except Timeout:
            saved = read_status(paths)
            holder = f" (process {saved['pid']} on {saved['host']})" if "pid" in saved else ""
            raise IncompleteError(
                f'"{paths.name}" is already running{holder}. Wait for it, or stop it first.'
            ) from None
        stop_file(paths).unlink(missing_ok=True)
    try:
        yield
    finally:
        lock.release()


def is_running(paths: StudyPaths) -> bool:
    if not paths.jobs.is_dir():
        return False
    try:
        with _lock(paths).acquire(timeout=0.1):
            return False
    except Timeout:
        return True
    except OSError:  # someone else's workspace: go by the age of the status file
        saved = read_status(paths)
        return saved.get("state") == "running" and time.time() - saved["updated"] < 60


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
