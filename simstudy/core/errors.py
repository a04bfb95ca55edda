"""The errors that users meet, and help in wording them."""

from __future__ import annotations

import difflib
import os
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

PACKAGE_DIR = Path(__file__).resolve().parents[1]
LIBRARY_DIRS = tuple(
    {
        os.path.normcase(sysconfig.get_path(name))
        for name in ("stdlib", "platstdlib", "purelib", "platlib")
    }
)


class SimstudyError(Exception):
    """Base of the errors that simstudy raises on purpose."""

    exit_status = 1


class InputError(SimstudyError, ValueError):
    """Bad input. The message names the place and the mend."""

    exit_status = 2


class IncompleteError(SimstudyError, RuntimeError):
    """The work could not be finished. What was finished is stored."""


class ContractError(InputError):
    """A plugin broke the plugin contract, as opposed to failing on hard data."""


class ProcessEndedError(IncompleteError):
    """The process in which a plugin in another language runs has crashed, or was killed."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


class ForeignError(Exception):
    """An error in another language, with the "file:line" and the call stack that it has there."""

    def __init__(self, message: str, place: str = "", stack: str = "") -> None:
        super().__init__(message)
        self.place, self.stack = place, stack


def suggest(word: str, known: Iterable[str], *, list_all: bool = False) -> str:
    """Name the nearest known word, or else (or also) list what there is."""
    names = list(known)
    close = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.6)
    hints = [f'Did you mean "{name}"?' for name in close]
    return " ".join(hints + [f"There are: {listing(names)}."] * (list_all or not close))


def listing(items: Iterable[object], *, most: int = 40) -> str:
    """Join items with commas, counting those beyond `most`."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return (", ".join(words[:most]) or "none") + rest


def is_library_file(filename: str) -> bool:
    """Whether a file belongs to Python or to an installed package."""
    return (
        os.path.normcase(filename).startswith((*LIBRARY_DIRS, "<frozen"))
        or "site-packages" in filename
        or "dist-packages" in filename
    )


def blamed_line(error: BaseException, home: str = "") -> str | None:
    """The innermost "file:line" of a traceback that is in `home` or in other code of the user's."""
    if isinstance(error, ForeignError):
        return error.place or None
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        foreign = is_library_file(frame.filename) or frame.filename.startswith(str(PACKAGE_DIR))
        if frame.filename == home or (not foreign and Path(frame.filename).is_absolute()):
            return f"{frame.filename}:{frame.lineno}"
    return None


@contextmanager
def about(place: object) -> Iterator[None]:
    """Put the place in front of any message about bad input."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}" if place else str(error)) from None
