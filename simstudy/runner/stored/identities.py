"""Ties stored work to the files and packages with which each plugin computed it.

Only a call shows what a plugin reads, so that cannot be in its key. Its key has instead the random
name of an edition, and `identities.json` says what that edition has read. An edition serves for as
long as all of that is unchanged. It is saved before any work that depends on it.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from simstudy.core.catalogue import Part
from simstudy.core.version import STORE_FORMAT
from simstudy.io.files import check_format, read_json, write_json, writing
from simstudy.io.messages import say
from simstudy.plugins import applied
from simstudy.plugins.identity import inputs
from simstudy.plugins.identity.fingerprint import changed_options, identify
from simstudy.plugins.identity.inputs import (
    ABSENT,
    FILE,
    PATHS,
    UNSEEN,
    Input,
    PluginFolder,
    as_it_is,
)
from simstudy.plugins.identity.source import Setting
from simstudy.plugins.identity.watching import Observed

FILE_NAME = "identities.json"
_BESIDE = "<plugin>/"


class _Entry(NamedTuple):
    state: str
    path: str = ""  # where it was, if it may also be looked for there


@dataclass
class Edition:
    """A plugin's code, with the state of all that it has been seen to use."""

    code: str
    name: str = field(default_factory=lambda: uuid.uuid4().hex)
    inputs: dict[tuple[str, str], _Entry] = field(default_factory=dict)  # by kind and name
    released: list[str] | None = None  # see `migration`

    @classmethod
    def read(cls, saved: dict[str, Any]) -> Edition:
        entries = {(kind, name): _Entry(*entry) for kind, name, *entry in saved["inputs"]}
        return cls(saved["code"], saved["name"], entries, saved["released"])

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"inputs": [[*key, *entry] for key, entry in self.inputs.items()]}


class _Plugin:
    """A user's part, and the edition that serves it."""

    def __init__(self, part: Part, saved: list[Edition]) -> None:
        self.part, self.identity, self.folder = part, identify(part), PluginFolder(part)
        needed = dict(map(self._entry, self.identity.inputs))
        same = [edition for edition in saved if edition.code == self.identity.code]
        valid = [e for e in same if needed.keys() <= e.inputs.keys() and not self.changes(e)]
        new = Edition(self.identity.code, inputs=needed, released=[] if same else None)
        self.edition = max(reversed(valid), key=lambda e: len(e.inputs), default=new)
        read = (name for e in same for kind, name in e.inputs if kind in (FILE, inputs.FOLDER))
        self.seen_reading = next((f"reads {name.removeprefix(_BESIDE)}" for name in read), None)

    def _entry(self, one: Input) -> tuple[tuple[str, str], _Entry]:
        """Paths are kept relative to the plugin, so that its folder may move. One outside the
        folder may have moved along or not, and is looked for in both places."""
        if one.kind not in PATHS or self.folder.is_fixed(one.name):
            return (one.kind, one.name), _Entry(one.state)
        if not os.path.isabs(one.name):
            return (one.kind, one.name), _Entry(one.state, os.path.abspath(one.name))
        name = _BESIDE + inputs.relative_name(one.name, self.folder.path)
        moves = inputs.is_within(one.name, self.folder.path) and os.path.isfile(self.part.file)
        return (one.kind, name), _Entry(one.state, "" if moves else one.name)

    def path(self, name: str) -> str:
        if name.startswith(_BESIDE):
            return os.path.normpath(os.path.join(self.folder.path, name.removeprefix(_BESIDE)))
        return name

    def changes(self, edition: Edition) -> list[str]:
        """What is no longer as an edition found it."""
        return [_label(*key) for key, entry in edition.inputs.items() if self._differs(key, entry)]

    def edited_files(self) -> list[str]:
        files = (item for item in self.edition.inputs.items() if item[0][0] == FILE)
        return [self.path(key[1]) for key, entry in files if self._differs(key, entry)]

    def _differs(self, key: tuple[str, str], entry: _Entry) -> bool:
        kind, name = key
        states = {as_it_is(kind, path).state for path in {self.path(name), entry.path} - {""}}
        return (states - {ABSENT} or {ABSENT}) != {entry.state}

    def add(self, one: Input) -> str | None:
        """Take in what a worker has used. Says what is wrong if it is not what we have here."""
        key, entry = self._entry(as_it_is(one.kind, one.name))
        if self.edition.inputs.setdefault(key, entry).state == one.state:
            return None
        if one.kind in (inputs.FOLDER, inputs.SOUGHT):  # the plugin's own output may be the cause
            self.edition.inputs[key] = _Entry("varied")
            return None
        if one.kind != FILE:
            return f"found {_label(*key)} to be {one.state} on a worker, but {entry.state} here"
        return f"read {one.name}, which has changed during the run or is not the same on a worker"


def _label(kind: str, name: str) -> str:
    name = name.removeprefix(_BESIDE)
    if kind == inputs.FOLDER:
        return f'the list of files in "{name}"'
    return name if kind in PATHS else f"the version of {name}"


class Identities:
    """The identities of a study's parts, given what its store has saved."""

    def __init__(self, parts: Iterable[Part], folder: Path) -> None:
        self._file = folder / FILE_NAME
        self._editions, self.last_run = self._read()
        distinct = {id(part): part for part in parts}
        self._codes = {i: identify(part).code for i, part in distinct.items() if part.builtin}
        self._plugins: dict[int, _Plugin] = {}
        editions = list(self._editions.values())
        for i, part in distinct.items():
            if not part.builtin:
                self._plugins[i] = plugin = _Plugin(part, editions)
                self._codes[i] = plugin.identity.code
                editions.append(plugin.edition)
        self.this_run: dict[str, Any] = {}  # as `last_run`: see `describe`
        self.conflicts: dict[str, str] = {}  # the parts whose new work cannot be used, with why
        self._seen: set[tuple[str, Input]] = set()
        self._warned: set[str] = set()
        self._unsaved = True

    def _read(self) -> tuple[dict[str, Edition], dict[str, Any]]:
        saved = read_json(self._file) or {}
        check_format(saved.get("format", STORE_FORMAT), STORE_FORMAT, self._file)
        editions = map(Edition.read, saved.get("editions", ()))
        return {edition.name: edition for edition in editions}, saved.get("last_run", {})

    def code(self, part: Part) -> str:
        return self._codes[id(part)]

    def seen_reading(self, part: Part) -> str | None:
        """A file that an earlier run saw this code read."""
        return self._plugins[id(part)].seen_reading

    def edition(self, part: Part) -> Edition:
        return self._plugins[id(part)].edition

    def applied_by(self, parts: Iterable[Part]) -> set[str]:
        """The names of the methods that these parts may have called through `simstudy.apply`."""
        plugins = (self._plugins[id(part)] for part in parts if not part.builtin)
        labels = {
            name.removeprefix(applied.HIDDEN)
            for plugin in plugins
            for kind, name in plugin.edition.inputs
            if kind == applied.KIND
        }
        firsts = {label for label in labels if not label.startswith("+")}
        return firsts | {first + rule for first in firsts for rule in labels - firsts}

    def settings(self) -> dict[str, tuple[Setting, ...]]:
        return {p.part.identifier: p.identity.settings for p in self._plugins.values()}

    def key(self, part: Part) -> str:
        """What stands for a part in the keys of stored work."""
        return self.code(part) if part.builtin else self.edition(part).name

    def describe(self, name: str, parts: Iterable[Part], settings: dict[str, Any]) -> None:
        """Note what a method's or a model's key is made of, to explain the next one."""
        described = [
            {
                "key": self.key(part),
                "code": self.code(part),
                "version": str(part.version),
                "options": changed_options(part),
            }
            for part in parts
        ]
        texts = {setting: repr(value) for setting, value in settings.items()}
        self.this_run[name] = {"parts": described, "settings": texts}

    def changes_since(self, part: Part, key: str) -> list[str]:
        """The inputs that have changed since a part had that key."""
        old, plugin = self._editions[key], self._plugins[id(part)]
        added = [_label(*new) for new in plugin.edition.inputs if new not in old.inputs]
        return plugin.changes(old) or added or ["what it reads"]

    def known_files(self) -> dict[str, list[Input]]:
        return {
            plugin.part.identifier: [
                as_it_is(FILE, plugin.path(name))
                for kind, name in plugin.edition.inputs
                if kind == FILE
            ]
            for plugin in self._plugins.values()
        }

    def observe(self, observed: Observed) -> None:
        """Take in what a sandbox has seen."""
        news = {(name, one) for name, found in observed.items() for one in found} - self._seen
        self._seen |= news
        for identifier, one in sorted(news):
            self._unsaved = True
            for plugin in self._sharing_with(identifier):
                own = plugin.part.identifier == identifier
                if (own or one.kind != UNSEEN) and (conflict := plugin.add(one)):
                    self.conflicts.setdefault(plugin.part.identifier, conflict)

    def notice_edits(self) -> None:
        """Workers tell of a file only when they first open it, and not at all if it is declared."""
        for plugin in self._plugins.values():
            for path in plugin.edited_files():
                conflict = f"read {path}, which has changed during the run"
                self.conflicts.setdefault(plugin.part.identifier, conflict)

    def _sharing_with(self, identifier: str) -> list[_Plugin]:
        """A part, and those that could have from it what it has read, as through a cache."""
        plugins = self._plugins.values()
        own = [p for p in plugins if p.part.identifier == identifier]
        reached = {thing for plugin in own for thing in plugin.identity.reached}
        return [p for p in plugins if p in own or not reached.isdisjoint(p.identity.reached)]

    def unseen_reading(self) -> dict[str, str]:
        """A remark on each part that may read files that nobody knows of, by its identifier."""
        return {
            plugin.part.identifier: f"{how} and declares no files, so an edit of what that reads "
            "would go unnoticed. Name them with depends_on, or give an empty list if there are none"
            for plugin in self._plugins.values()
            for kind, how in plugin.edition.inputs
            if kind == UNSEEN and plugin.part.depends_on is None
        }

    def _warn(self) -> None:
        places = {plugin.part.identifier: plugin.part.location for plugin in self._plugins.values()}
        for name, remark in self.unseen_reading().items():
            if name not in self._warned:
                self._warned.add(name)
                say(f"{places[name]}: {name} {remark}.")

    def save(self) -> None:
        """For the holder of the study's lock. It warns, once, of what cannot be known."""
        if not self._unsaved:
            return
        self._warn()
        editions, last_run = self._read()  # another run may have ended since they were read
        for plugin in self._plugins.values():
            edition = plugin.edition
            edition.inputs = editions.pop(edition.name, edition).inputs | edition.inputs
            editions[edition.name] = edition
        saved = {"format": STORE_FORMAT, "editions": [e.as_json() for e in editions.values()]}
        with writing(self._file.parent):
            write_json(self._file, saved | {"last_run": last_run | self.this_run})
        self._unsaved = False
