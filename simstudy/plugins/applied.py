"""Finds the parts that a plugin calls by name, and counts them for the caller's identity."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from simstudy.core.catalogue import REGISTERED, Part
from simstudy.plugins.identity import inputs, watching
from simstudy.plugins.identity.fingerprint import fingerprint
from simstudy.plugins.shipping import pickling

KIND = "method"
HIDDEN = " built-in "  # before a label; no name starts with a space
_calling: ContextVar[tuple[str, ...]] = ContextVar("calling", default=())

_loaded: dict[str, Part] = {}  # from files and packages, for the latest catalogue
_digests: dict[str, str] = {}  # likewise; in a sandbox, those of the coordinator
_sent: dict[str, Callable[[], Part]] = {}
_copies: dict[tuple[str, str | None], Part] = {}  # each caller's own, so that it is seen to read


def offer(parts: Iterable[Part]) -> None:
    if not _sent:
        _digests.clear()
        _loaded.clear()
        _loaded.update({part.label: part for part in parts if part.is_of_a_method})


def labels() -> list[str]:
    registered = (part.label for part in REGISTERED.parts if part.is_of_a_method)
    return list(dict.fromkeys([*_sent, *_loaded, *registered]))


@contextmanager
def calling(part: Part) -> Iterator[None]:
    """While a plugin with a built-in's name runs, that name means the built-in."""
    token = _calling.set((*_calling.get(), part.label))
    try:
        yield
    finally:
        _calling.reset(token)


def find(label: str) -> Part | None:
    """A part such as "reml" or "+kh". The plugin that is running is noted to use it."""
    if label in _calling.get() and _here(HIDDEN + label):
        label = HIDDEN + label
    if caller := watching.running():
        watching.note_version(KIND, label, _digest(label))
    if label not in _sent:
        return _here(label)
    if (label, caller) not in _copies:
        _copies[label, caller] = _sent[label]()
    return _copies[label, caller]


def _here(label: str) -> Part | None:
    if label.startswith(HIDDEN):
        return REGISTERED.get(f'method "{label.removeprefix(HIDDEN)}"', built_in=True)
    registered, loaded = REGISTERED.get(f'method "{label}"'), _loaded.get(label)
    # A script may have imported an older state of the file.
    same_file = registered and loaded and Path(registered.file).resolve() == Path(loaded.file)
    return loaded if same_file else registered or loaded


def _digest(label: str) -> str:
    if label not in _digests:
        with watching.unwatched():
            _digests[label] = fingerprint(part) if (part := _here(label)) else inputs.ABSENT
    return _digests[label]


inputs.INSTALLED_VERSION[KIND] = _digest


def pack() -> dict[str, tuple[str, bytes]]:
    """The user's parts, each by itself: one that is never called must not be in the way."""
    packed = {}
    for label in labels():
        if (part := _here(label)) and not part.builtin:
            with suppress(Exception):
                packed[label] = _digest(label), pickling.dumps(part, [part])
    return packed


def unpack(packed: dict[str, tuple[str, bytes]], root: str) -> None:
    for label, (digest, part) in packed.items():
        _digests[label], _sent[label] = digest, functools.partial(pickling.loads, part, root)
