"""Passes on what watch.R has seen a plugin use, and finds the versions of R and its packages."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from simstudy.plugins import inputs, watching

R = "R"
libraries: list[str] = []  # those that R has before a plugin names others

_NEVER_RUN = ("doc", "help", "html", "include")
_VERSION = re.compile(rb"^Version:\s*(\S+)", re.M)
_PART_OF_R = re.compile(rb"^Priority:\s*base\s*$", re.M)


def _description(package: str) -> bytes:
    with watching.unwatched():
        for library in libraries:
            with suppress(OSError):
                return Path(
                    library, "base" if package == R else package, "DESCRIPTION"
                ).read_bytes()
    return b""


def _version(package: str) -> str:
    found = _VERSION.search(_description(package))
    return found[1].decode() if found else inputs.ABSENT


inputs.INSTALLED_VERSION[R] = _version


def _package(name: str) -> None:
    name = R if _PART_OF_R.search(_description(name)) else name
    watching.note_version(R, name, _version(name))


def _own_package(folder: str) -> None:
    """One in a library that the plugin names counts as its files do, and travels with them."""
    watching.note_file(os.path.join(folder, "DESCRIPTION"))
    for inner, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if name not in _NEVER_RUN]
        for name in files:
            watching.note_file(os.path.join(inner, name))


def _sought(path: str) -> None:
    if os.path.isfile(path):
        watching.note_file(path)


# Python's own calls are watched, so doing here what R is about to do is a way to report it.
_REPORTS: dict[str, Callable[[str], object]] = {
    "read": watching.note_file,
    "written": lambda path: watching.note_file(path, written=True),
    "sought": _sought,
    "listed": os.listdir,
    "walked": lambda path: list(os.walk(path)),
    "matched": glob.glob,
    "started": lambda _: watching.note_process(),
    "package": _package,
    "own package": _own_package,
}


def report(kind: str, name: str) -> None:
    with suppress(OSError):  # R will meet it too
        _REPORTS[kind](name)
