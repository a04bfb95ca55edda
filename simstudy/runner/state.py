"""A study's lock, and the note of its progress that `status` reads."""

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
from simstudy.io.workspace import Place


def _lock(place: Place) -> FileLock:
    return FileLock(place.jobs / "run.lock", thread_local=False)


@contextmanager
def locked(place: Place, patience: float = 2.0) -> Iterator[None]:
    """The system lets go of the lock when its holder ends, however that happens."""
    ledger = read_json(place.jobs / "store.json") or {}
    check_format(ledger.get("format", STORE_FORMAT), STORE_FORMAT, place.jobs)
    lock = _lock(place)
    with writing(place.jobs):
        place.jobs.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=patience)
        except Timeout:
            note = read_note(place)
            holder = f" (process {note['pid']} on {note['host']})" if "pid" in note else ""
            raise IncompleteError(
                f'"{place.name}" is already running{holder}. Wait for it, or stop it first.'
            ) from None
        stop_file(place).unlink(missing_ok=True)
    try:
        yield
    finally:
        lock.release()


def is_running(place: Place) -> bool:
    if not place.jobs.is_dir():
        return False
    try:
        with _lock(place).acquire(timeout=0.1):
            return False
    except Timeout:
        return True
    except OSError:  # someone else's workspace: go by the age of the note
        note = read_note(place)
        return note.get("state") == "running" and time.time() - note["updated"] < 60


def stop_file(place: Place) -> Path:
    """Made to tell a run to stop, on whatever machine it is."""
    return place.jobs / "stop"


def options_note(plugins: Sequence[Any], replicates: int | None) -> dict[str, Any]:
    """A run's options, which `status`, `replay` and `clean` must assume."""
    files = [os.path.abspath(os.path.expanduser(p)) for p in plugins if not callable(p)]
    functions = [getattr(p, "__name__", "a function") for p in plugins if callable(p)]
    return {"plugins": files, "functions": functions, "replicates": replicates}


def read_note(place: Place) -> dict[str, Any]:
    return read_json(place.jobs / "status.json") or {}


def write_note(place: Place, **fields: Any) -> None:
    """The note is only for show, so a failure to write it must not hide the failure behind it."""
    own = {"pid": os.getpid(), "host": socket.gethostname(), "updated": time.time()}
    with suppress(OSError):
        write_json(place.jobs / "status.json", read_note(place) | own | fields)
