"""Wording for messages, and names as users give them."""

from __future__ import annotations

import fnmatch
import sys
from collections.abc import Collection, Iterable

from simstudy.core.errors import InputError, suggest


def say(message: str) -> None:
    """Messages go to standard error, which leaves standard output to data."""
    print(message, file=sys.stderr, flush=True)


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
