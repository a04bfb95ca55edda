"""Wording for messages, and names as users give them."""

from __future__ import annotations

import fnmatch
import json
import shlex
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from simstudy.core.errors import InputError, suggest

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
_REPEATABLE = ("factors", "levels", "methods", "moderators", "options", "plugins")


@contextmanager
def on_command_line() -> Iterator[None]:
    """Inside this, `argument` names flags."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def argument(keyword: str, value: object = None) -> str:
    """An argument as the reader would type it: `--size-t n`, or in Python `size_t="n"`."""
    if not _ON_COMMAND_LINE.get():
        text = value if isinstance(value, bool) else json.dumps(value, ensure_ascii=False)
        return f"{keyword}={'...' if value is None else text}"
    flag = "--" + (keyword[:-1] if keyword in _REPEATABLE else keyword).replace("_", "-")
    if isinstance(value, dict):
        value = [f"{name}={own}" for name, own in value.items()]
    if isinstance(value, list):
        return " ".join(argument(keyword, one) for one in value)
    return flag if value is None or value is True else f"{flag} {shlex.quote(str(value))}"


def say(message: str) -> None:
    """Messages go to standard error, which leaves standard output to data."""
    print(message, file=sys.stderr, flush=True)


def joined(words: Sequence[str], last: str = "and") -> str:
    """As in "a, b and c"."""
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 10:
        return f"{seconds:.1f} s"
    for unit, size, limit in (("s", 1, 120), ("min", 60, 7200), ("h", 3600, 360_000)):
        if seconds < limit:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds / 86_400:,.0f} days"


def as_list(given: str | Iterable[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else [] if given is None else list(given)


def chosen_names(
    known: Collection[str], patterns: str | Iterable[str] | None, condition: str
) -> list[str]:
    """The methods that names or globs pick, or all of them if none are given."""
    chosen = []
    for pattern in as_list(patterns):
        matches = [name for name in known if fnmatch.fnmatchcase(name, pattern)]
        if not matches:
            hint = suggest(pattern, known, list_all=True)
            raise InputError(f'no method "{pattern}" {condition}. {hint}')
        chosen += matches
    return list(dict.fromkeys(chosen or known))
