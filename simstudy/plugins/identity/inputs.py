"""What a plugin's numbers depend on beside its code: files, and the versions of packages.

Nothing here is tied to Python. A plugin in another language is a `ForeignFunction`, has an entry in
`INSTALLED_VERSION`, and tells `watching` what it uses while it runs.
"""

from __future__ import annotations

import decimal
import functools
import glob
import hashlib
import importlib.metadata
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from simstudy.core.catalogue import Part
from simstudy.core.errors import PACKAGE_DIR, InputError, is_library_file
from simstudy.plugins.identity.source import outline, parsed, source_text

# The kinds of input that are paths: one that was read, listed, or looked for in vain.
FILE, FOLDER, SOUGHT = PATHS = "file", "folder", "sought"
UNSEEN = "unseen"  # a process or a library, whose own reading cannot be watched
PYTHON = "Python"
ABSENT = "absent"

# Upgrading these does not outdate stored work; upgrading a package that a plugin calls does.
UNVERSIONED = {"simstudy", "numpy", "scipy", "numba", "llvmlite", *sys.stdlib_module_names}
_NEVER_LISTED = ("__pycache__", "jobs", "results")
_ABSOLUTE_PATH = re.compile(r"""["']((?:/[^"'{\n/]+/|[A-Za-z]:[/\\]|\\{2,4}\w)[^"'{\n]*)""")


class Input(NamedTuple):
    kind: str  # one of the above, or the language of a package
    name: str  # a path, as the coordinator sees it, or the name of a package
    state: str  # a digest or a version


class ForeignFunction:
    """The base of a function in another language, which says itself what it consists of."""

    home: object  # the same for all functions that run in one process

    def identity(self) -> tuple[str, Iterable[Input]]:
        """A digest of its code and values, and the inputs that are known without calling it."""
        raise NotImplementedError


_distributions = functools.cache(importlib.metadata.packages_distributions)


def _python_version(package: str) -> str:
    with suppress(importlib.metadata.PackageNotFoundError):
        return importlib.metadata.version(package)
    names = sorted(set(_distributions().get(package, ())))
    return " ".join(map(importlib.metadata.version, names)) or ABSENT


# For each language, how to find the version of a package on this machine.
INSTALLED_VERSION: dict[str, Callable[[str], str]] = {PYTHON: _python_version}


def as_it_is(kind: str, name: str) -> Input:
    """An input in its present state."""
    if kind not in PATHS:
        return Input(kind, name, "" if kind == UNSEEN else INSTALLED_VERSION[kind](name))
    try:
        if kind == FOLDER:
            listed = [n for n in os.listdir(name) if n[0] != "." and n not in _NEVER_LISTED]
            return Input(kind, name, _digest(sorted(listed)))
        if kind == SOUGHT:  # an empty file is a signal between processes, and no data
            return Input(kind, name, "present" if os.path.getsize(name) else ABSENT)
        if not os.path.isfile(name):
            return Input(kind, name, ABSENT)
        return Input(kind, name, _file_digest(name, signature(name)))
    except OSError:
        return Input(kind, name, ABSENT)


def signature(path: str) -> tuple[int, ...]:
    """It changes when the file does."""
    try:
        found = os.stat(path)
    except OSError:
        return ()
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


@functools.lru_cache(maxsize=4096)
def _file_digest(path: str, _signature: object) -> str:
    if path.endswith(".py") and (tree := parsed(Path(path).read_bytes())):
        return _digest(outline(tree))
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()


def is_within(path: str, folder: str) -> bool:
    return os.path.normcase(path + os.sep).startswith(
        os.path.normcase(folder).rstrip(os.sep) + os.sep
    )


def relative_name(path: str, start: str = os.curdir) -> str:
    """With forward slashes, so that it means the same on any system. On another drive there is
    none, and the path stands."""
    try:
        return os.path.relpath(path, start).replace(os.sep, "/")
    except ValueError:
        return path


def folder_of(part: Part) -> str:
    """Where a plugin's own files are. For a notebook, that is the current folder."""
    return os.path.abspath(os.path.dirname(part.file) if os.path.isfile(part.file) else "")


def _spelling(path: str) -> str:
    """On Windows, source code may double its backslashes or turn them, and case does not count."""
    return re.sub(r"\\+", r"\\", os.path.normcase(path))


class PluginFolder:
    """Tells the paths that move with a plugin from those that stay where they are."""

    def __init__(self, part: Part) -> None:
        self.path, source = folder_of(part), source_text(part.file)
        self._written_out = tuple(map(_spelling, _ABSOLUTE_PATH.findall(source)))
        self._knows_its_place = "__file__" in source

    def is_fixed(self, path: str) -> bool:
        return _spelling(path).startswith(self._written_out)

    def moves(self, text: str) -> bool:
        """Whether a text is a path that the plugin has made from its own."""
        if not os.path.isabs(text) or self.is_fixed(text):
            return False
        top = str(Path(*Path(self.path).parts[:2]))
        return is_within(text, top if self._knows_its_place else self.path)


def declared_files(part: Part) -> list[str]:
    """The files that `depends_on` names. A folder stands for all that is in it."""
    files: list[str] = []
    for pattern in part.depends_on or ():
        folder, pattern = folder_of(part), os.path.expanduser(pattern)
        path = os.path.join(folder, pattern)
        names = [path] if os.path.exists(path) else _matches(folder, pattern)
        names += [inner for name in names for inner in _matches(name, "**")]
        if not (found := [n for n in names if os.path.isfile(n) and "__pycache__" not in n]):
            raise InputError(
                f'{part.location}: {part.identifier} depends on "{pattern}", but {folder} has no '
                "such file. Mend depends_on."
            )
        files += map(os.path.normpath, found)
    return sorted(set(files))


def _matches(folder: str, pattern: str) -> list[str]:
    return glob.glob(os.path.join(glob.escape(folder), pattern), recursive=True)


def is_users_file(path: str) -> bool:
    return not is_library_file(path) and not is_within(path, str(PACKAGE_DIR))


def is_users_module(module: ModuleType | None) -> bool:
    """Whether a module is loose Python source, or a folder of it, and no installed package."""
    names = getattr(module, "__dict__", {})
    if isinstance(file := names.get("__file__"), str):
        return file.endswith(".py") and is_users_file(file)
    with suppress(KeyError, TypeError, AttributeError):  # a folder without __init__.py
        return any(map(is_users_file, names["__path__"]))
    return False


def users_modules_since(before: set[str]) -> list[str]:
    return [name for name in sys.modules.keys() - before if is_users_module(sys.modules[name])]


@contextmanager
def own_surroundings(folder: str, kept: dict[str, ModuleType]) -> Iterator[None]:
    """Let a running plugin import the modules beside it. They are then put away in `kept`, so
    that another plugin has to import them itself, and is seen to. Nor does another meet the
    settings of NumPy and of `decimal` that this one makes."""
    before, bytecode = set(sys.modules), sys.dont_write_bytecode
    sys.modules.update({name: module for name, module in kept.items() if name not in before})
    sys.path.append(folder)
    sys.dont_write_bytecode = True  # a cache misses an edit within the same second
    try:
        with np.errstate(), decimal.localcontext():
            yield
    finally:
        sys.dont_write_bytecode = bytecode
        kept.update({name: sys.modules.pop(name) for name in users_modules_since(before)})
        with suppress(ValueError):
            del sys.path[-1 - sys.path[::-1].index(folder)]
