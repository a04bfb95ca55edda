"""Watches which files a plugin really opens while it runs, through Python's audit events.

Code that runs a plugin in another language reports by hand, with the four functions at the top.
Outside a sandbox, they do nothing.
"""

from __future__ import annotations

import functools
import importlib
import os
import re
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any
from urllib.parse import unquote, urlsplit

from simstudy.core.catalogue import Part
from simstudy.core.errors import PACKAGE_DIR, is_library_file
from simstudy.plugins.identity import inputs
from simstudy.plugins.identity.inputs import (
    FILE,
    FOLDER,
    SOUGHT,
    Input,
    as_it_is,
    is_users_file,
    is_within,
    own_surroundings,
    signature,
)
from simstudy.plugins.identity.source import Setting, imported_packages, parsed
from simstudy.plugins.shipping.mirror import Mirror

Observed = dict[str, set[Input]]  # by the identifier of the part

_SYSTEM = re.compile(
    r"/(proc|sys|dev(?!/shm/)|etc|run(?!/(media|user|shm)/)|usr/share|(usr/)?lib(32|64|exec)?)/"
    r"|(?i:[a-z]:\\windows\\)|\\\\\.\\"
)
_STARTS = ("subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn", "os.exec", "os.fork")
_MAKES = {"os.mkdir": 0, "tempfile.mkstemp": 0, "tempfile.mkdtemp": 0, "os.rename": 1}
# What these read is the machinery's business: source for a traceback, or compiled kernels.
_MACHINERY = ("numba.", "simstudy.kernels.", "importlib.metadata")
_CLOCK_TICK_NS = 20_000_000  # files are stamped by a coarser clock

_watcher: Watcher | None = None
_thread = threading.local()


def note_file(path: str | os.PathLike[str], flags: int = os.O_RDONLY) -> None:
    """The running part reads or writes this file. Call it before the file is opened, where that
    can be done, for it also brings the file to a worker that shares no disk."""
    if _watcher is not None:
        _watcher.hear("open", (path, None, flags))


def note_version(language: str, package: str, version: str) -> None:
    """The running part uses this version of a package. See `inputs.INSTALLED_VERSION`."""
    if _watcher is not None:
        _watcher.note(Input(language, package, version))


def note_process() -> None:
    """The running part starts a process of its own."""
    if _watcher is not None:
        _watcher.hear("os.system", ())


def running() -> str | None:
    """The identifier of the part that is being watched."""
    return _watcher._running if _watcher else None


@contextmanager
def unwatched() -> Iterator[None]:
    """What is opened or started within is not the plugin's doing."""
    before, _thread.unwatched = getattr(_thread, "unwatched", False), True
    try:
        yield
    finally:
        _thread.unwatched = before


class Watcher:
    """There is one in a sandbox's process, for its whole life.

    Args:
        folders: Of each part, as this process sees them.
        known: The files that each part is known to need, likewise.
        settings: What each part's files set as they load, which is set again for each call.
    """

    def __init__(
        self,
        folders: Mapping[str, str],
        known: Mapping[str, Sequence[str]],
        settings: Mapping[str, Sequence[Setting]],
        mirror: Mirror | None,
    ) -> None:
        self._folders, self._known, self._mirror = folders, dict(known), mirror
        self._settings = settings
        self._running: str | None = None
        self._found: dict[str, set[tuple[str, Input]]] = defaultdict(set)  # by path
        self._written: set[str] = set()  # the plugins' own output is no input
        self._writable: dict[str, object] = {}
        self._first_process: dict[str, int] = {}
        self._modules: dict[str, dict[str, ModuleType]] = defaultdict(dict)
        self._cwd = os.getcwd()

    def install(self) -> None:
        global _watcher
        _watcher, stat, expanduser = self, os.stat, os.path.expanduser

        def watched_stat(path: Any, *arguments: Any, **keywords: Any) -> os.stat_result:
            if keywords.get("dir_fd") is None:
                self.hear("os.stat", (path,))  # which has no audit event
            return stat(path, *arguments, **keywords)

        def watched_expanduser(path: Any) -> Any:
            # pandas, pyarrow and polars pass a name through it before compiled code opens the file.
            self.hear("expanduser", (expanded := expanduser(path),))
            return expanded

        def audit(event: str, arguments: Sequence[Any]) -> None:
            if event in _EVENTS:
                self.hear(event, arguments)

        os.stat, os.path.expanduser = watched_stat, watched_expanduser
        for functions in (os.supports_dir_fd, os.supports_fd, os.supports_follow_symlinks):
            functions.add(watched_stat)
        sys.meta_path.insert(0, self)
        sys.addaudithook(audit)

    @contextmanager
    def watching(self, part: Part) -> Iterator[None]:
        if self._running or part.identifier not in self._folders:
            yield  # what a part calls counts for that part
            return
        name, folder = part.identifier, self._folders[part.identifier]
        if self._mirror:
            for path in (folder, *self._known.pop(name, ())):
                self._mirror.bring(path)
        with own_surroundings(folder, self._modules[name]):
            for setting in self._settings.get(name, ()):
                exec(setting.source, dict(setting.values))
            self._running = name
            try:
                yield
            finally:
                self._running = None

    def observed(self) -> Observed:
        """All so far, since a cache may keep a file's contents for any later task."""
        for path in [path for path, old in self._writable.items() if signature(path) != old]:
            self._made(path)
        observed: Observed = defaultdict(set)
        for found in self._found.values():
            for identifier, one in found:
                observed[identifier].add(one)
        return dict(observed)

    def note(self, one: Input, path: str = "") -> None:
        if self._running:
            self._found[path].add((self._running, one))

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> None:
        """Finds nothing, but looks where Python is about to, so that the module is brought."""
        if self._running and name.partition(".")[0] not in inputs.UNVERSIONED:
            leaf = name.rpartition(".")[2]
            for folder in filter(is_users_file, map(str, path or sys.path)):
                for candidate in (f"{leaf}.py", f"{leaf}/__init__.py"):
                    self.hear("os.stat", (os.path.join(folder, candidate),))
            if self._mirror:
                with unwatched():
                    importlib.invalidate_caches()

    def hear(self, event: str, arguments: Sequence[Any]) -> None:
        if not self._running or getattr(_thread, "unwatched", False):
            return
        with unwatched():
            if event in _STARTS:
                if not _is_machinery(event, self._folders[self._running]):
                    self._first_process.setdefault(self._running, time.time_ns() - _CLOCK_TICK_NS)
                    self.note(as_it_is(inputs.UNSEEN, "starts a process"))
                return
            given = arguments[_MAKES.get(event, 1 if event == "import" else 0)]
            given = "." if given is None and event in ("os.listdir", "os.scandir") else given
            if event == "sqlite3.connect" and str(given).startswith("file:"):
                given = unquote(urlsplit(given).path)
            if isinstance(given, str | bytes | os.PathLike) and "\0" not in os.fsdecode(given):
                self._hear_of_path(event, os.fsdecode(given), arguments)

    def _hear_of_path(self, event: str, given: str, arguments: Sequence[Any]) -> None:
        path = os.path.realpath(given) if ".." in given else os.path.abspath(given)
        folder = self._folders[self._running or ""]
        if not _counts(path, folder) or _is_machinery(event, folder):
            return
        if event == "open" and path.endswith(".pyc") and _is_cached(path):
            raise FileNotFoundError(path)  # Python then reads the source
        if self._mirror:
            self._mirror.bring(path, entries=event in ("os.listdir", "os.scandir"))
        flags = arguments[2] if event == "open" else 0
        if event in ("os.remove", "os.rmdir"):
            self._found.pop(path, None)
            self._written.discard(path)
        elif event in _MAKES or _makes_anew(flags, path):
            if not os.path.isdir(path) and os.path.dirname(path) not in self._written:
                self._made(path)
        elif event == "os.stat":
            if is_within(path, folder) and not os.path.exists(path):
                self._read(SOUGHT, path, given)
        elif event in ("os.listdir", "os.scandir"):
            self._read(FOLDER, path, given)
        elif event in ("open", "import", "sqlite3.connect") or os.path.isfile(path):
            if flags & os.O_RDWR or event in ("sqlite3.connect", "expanduser"):
                self._writable.setdefault(path, signature(path))
            self._read(FILE, path, given)

    def _made(self, path: str) -> None:
        self._written.add(path)
        self._found.pop(path, None)
        self._writable.pop(path, None)

    def _is_output(self, path: str) -> bool:
        if path in self._written or not self._written.isdisjoint(map(str, Path(path).parents)):
            return True
        with suppress(KeyError, OSError):
            return os.stat(path).st_mtime_ns >= self._first_process[self._running or ""]
        return False

    def _read(self, kind: str, path: str, given: str) -> None:
        if self._is_output(path) or (kind == FILE and os.path.isdir(path)):
            return
        if not os.path.isabs(given) and os.getcwd() == self._cwd:
            name = inputs.relative_name(path)
        else:
            name = self._mirror.original(path) if self._mirror else path
        one = as_it_is(kind, path)._replace(name=name)
        if (self._running, one) in self._found[path]:
            return
        self.note(one, path)
        if kind == FILE and path.endswith(".py") and one.state != inputs.ABSENT:
            tree = parsed(Path(path).read_bytes())
            for package in set(imported_packages(tree) if tree else ()) - inputs.UNVERSIONED:
                self.note(as_it_is(inputs.PYTHON, package))


_EVENTS = {*_STARTS, *_MAKES, "open", "import", "os.listdir", "os.scandir", "os.chdir"}
_EVENTS |= {"os.remove", "os.rmdir", "sqlite3.connect", "ctypes.dlopen"}


def _is_cached(path: str) -> bool:
    elsewhere = sys.pycache_prefix
    return "__pycache__" in path or bool(elsewhere and is_within(path, os.path.abspath(elsewhere)))


def _makes_anew(flags: int, path: str) -> bool:
    """A mode such as "a+" also reads what is there."""
    is_new = flags & os.O_CREAT and not os.path.exists(path)
    return bool(flags & (os.O_WRONLY | os.O_TRUNC) or is_new)


def _is_for_a_traceback(caller: FrameType) -> bool:
    """A plugin may also read its own data through linecache."""
    is_inner = caller.f_globals.get("__name__") == "linecache"
    return not is_inner and not is_users_file(caller.f_code.co_filename)


def _counts(path: str, folder: str) -> bool:
    if not is_within(path, folder):
        return is_users_file(path) and not _SYSTEM.match(path)
    return is_users_file(path) or _is_installed_package(folder)


@functools.cache
def _is_installed_package(folder: str) -> bool:
    return is_library_file(folder) and os.path.isfile(os.path.join(folder, "__init__.py"))


def _is_machinery(event: str, folder: str) -> bool:
    """Whether the way here from the plugin's code leads through Python's or a library's own
    housekeeping, such as the import of a library that reads its settings."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        module, file = str(frame.f_globals.get("__name__")), frame.f_code.co_filename
        if module.startswith(_MACHINERY):
            return True
        if module == "linecache" and frame.f_back and _is_for_a_traceback(frame.f_back):
            return True
        if event == "os.listdir" and file.startswith("<frozen importlib"):
            return True
        if is_library_file(file) and not (is_within(file, folder) and _counts(file, folder)):
            # rmtree names files relative to an open folder, of which the events say nothing.
            if frame.f_code.co_name in ("<module>", "rmtree"):
                return True
        elif not file.startswith(str(PACKAGE_DIR)):
            return False
        frame = frame.f_back
    return False
