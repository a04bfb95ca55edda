"""A lock between processes on any machines that share a folder.

`flock` fails on Lustre without its mount option, and holds on one node alone with `localflock` or
NFS's `nolock`. So the lock is a folder with one file in it, its holder's claim. Renaming a folder
onto one that is not empty fails on every file system, and removing a claim by its own name can
never remove a later holder's. The holder touches its claim as a sign of life.
"""

from __future__ import annotations

import json
import math
import os
import shutil
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from simstudy.core.errors import IncompleteError
from simstudy.io import system
from simstudy.io.messages import say

TOUCH_SECONDS = 2.0
SILENT_SECONDS = 30.0  # after which a holder on another machine is taken to be dead

_own_claims: set[Path] = set()


class Locked(Exception):
    """Another process holds the lock. The message names it, if it is known."""


class _Claim(NamedTuple):
    path: Path
    touched: float
    holder: dict[str, Any]

    def alive(self) -> bool | None:
        """None if its process cannot be seen from here."""
        view = _view(self.path.parent)
        if view is None or self.holder.get("view") != view:
            return None
        return bool(system.start_time(self.holder["pid"]) == self.holder["started"])

    def __str__(self) -> str:
        return f"process {self.holder.get('pid')} on {self.holder.get('host')}"


@contextmanager
def holding(path: Path, patience: float = math.inf) -> Iterator[None]:
    """Hold the lock, after waiting up to `patience` seconds for a living holder."""
    folder, deadline = _folder(path), time.monotonic() + patience
    with path.open("a") as file, ExitStack() as stack:
        # Where flock does work, it also guards a suspended holder, and one of an earlier release.
        while not _flock(file):
            _wait(deadline, _read_claim(folder))
        stack.callback(system.unlock, file)
        own = folder / uuid.uuid4().hex
        stack.callback(_withdraw, own)
        while not _try_claim(own):
            if (claim := _read_claim(folder)) and _is_dead(claim):
                claim.path.unlink(missing_ok=True)
            else:
                _wait(deadline, claim)
        _own_claims.add(own)
        released = threading.Event()
        stack.callback(released.set)
        threading.Thread(target=_keep_touching, args=(own, released), daemon=True).start()
        yield


def is_held(path: Path) -> bool:
    """It neither waits nor writes, so it also serves in someone else's workspace."""
    with suppress(OSError), path.open() as file:
        if not _flock(file, shared=True):
            return True
        system.unlock(file)  # Windows may take its time to do that on closing
    if (claim := _read_claim(_folder(path))) is None:
        return False
    alive = claim.alive()
    return time.time() - claim.touched < SILENT_SECONDS if alive is None else alive


def confirm_locks(folder: Path) -> None:
    """Call before writing: a process that was suspended may have been taken for dead."""
    for own in list(_own_claims):
        if folder.resolve().is_relative_to(own.parent.parent):
            try:
                os.utime(own)  # unlike a look, this is never answered from a cache
            except FileNotFoundError:
                raise IncompleteError(
                    f"this process has lost its lock on {folder}: it was silent for over "
                    f"{SILENT_SECONDS:g} s and another took over, or the folder was removed."
                ) from None


def _folder(path: Path) -> Path:
    return path.resolve().with_suffix(".holder")


def _flock(file: Any, shared: bool = False) -> bool:
    try:
        return system.lock(file, shared=shared)
    except OSError:  # there is no flock here
        return True


def _wait(deadline: float, claim: _Claim | None) -> None:
    if time.monotonic() > deadline:
        raise Locked(claim or "")
    time.sleep(0.1)


def _try_claim(own: Path) -> bool:
    folder, pid = own.parent, os.getpid()
    holder = {"pid": pid, "host": socket.gethostname()}
    holder |= {"view": _view(folder), "started": system.start_time(pid)}
    draft = folder.with_name(f".{folder.name}-{own.name}")
    try:
        draft.mkdir()
        (draft / own.name).write_text(json.dumps(holder))
        with suppress(OSError):  # some file systems rename onto no folder, even an empty one
            folder.rmdir()
        try:
            draft.rename(folder)
        except OSError:
            return own.exists()  # NFS may report a failure when it has sent the request twice
        return True
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _withdraw(own: Path) -> None:
    _own_claims.discard(own)
    with suppress(OSError):
        own.unlink()
        own.parent.rmdir()


def _keep_touching(own: Path, released: threading.Event) -> None:
    while not released.wait(TOUCH_SECONDS):
        with suppress(OSError):
            os.utime(own)


def _read_claim(folder: Path) -> _Claim | None:
    with suppress(OSError):
        for path in folder.iterdir():
            with path.open("rb") as file:  # opening makes NFS ask the server for the time
                holder = {}
                with suppress(ValueError):  # a power cut may have left it empty
                    holder = json.load(file)
                return _Claim(path, os.fstat(file.fileno()).st_mtime, holder)
    return None


def _is_dead(claim: _Claim) -> bool:
    """Clocks may disagree, so even a claim that looks old is watched for a few touches."""
    if (alive := claim.alive()) is not None:
        return not alive
    age = max(0.0, time.time() - claim.touched)
    usual, began = 3 * TOUCH_SECONDS, time.monotonic()
    for until in (usual, SILENT_SECONDS - age):
        if until > usual:
            say(f"Waiting {until - usual:.0f} s for a sign of life from {claim}.")
        while time.monotonic() - began < until:
            time.sleep(TOUCH_SECONDS / 10)
            if _read_claim(claim.path.parent) != claim:
                return False
    return True


def _view(folder: Path) -> str | None:
    """The same for processes that can see each other. A copied folder's differs."""
    table = system.process_table()
    return table and f"{socket.gethostname()} {table} {folder}"
