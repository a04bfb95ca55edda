"""Loads plugins from files and installed packages, beside those of the calling script."""

from __future__ import annotations

import functools
import hashlib
import importlib
import importlib.metadata
import importlib.util
import linecache
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from types import ModuleType

import simstudy.methods
import simstudy.models  # noqa: F401  # registers the built-ins
from simstudy.core.catalogue import REGISTERED, Catalogue, Part, collecting
from simstudy.core.errors import ContractError, InputError, blamed_line
from simstudy.io.files import read_bytes, read_text
from simstudy.plugins import applied
from simstudy.plugins.identity.inputs import users_modules_since
from simstudy.plugins.r.loading import load_r_file

ENTRY_POINTS = "simstudy.plugins"

_helpers: set[str] = set()  # loose modules that plugin files imported, and that the user may edit


@contextmanager
def _importing(what: str, home: str = "") -> Iterator[list[Part]]:
    try:
        with collecting() as parts, redirect_stdout(sys.stderr):
            yield parts
    except SyntaxError as error:
        place = f"{error.filename}:{error.lineno}"
        raise InputError(f"{place}: the plugin does not import: SyntaxError: {error.msg}") from None
    except (Exception, SystemExit) as error:
        place = blamed_line(error, home) or what
        if isinstance(error, ContractError):
            raise ContractError(f"{place}: {error}") from None
        raise InputError(
            f"{place}: the plugin does not import: {type(error).__name__}: {error}"
        ) from None


def load_file(path: Path) -> list[Part]:
    """Run a plugin file afresh, so that an edit is never missed, and give what it registers."""
    read_bytes(path)  # a missing file is named as the user wrote it
    if path.suffix.lower() == ".r":
        return load_r_file(path)
    file = path.resolve()
    source = _source(file)
    module = ModuleType(f"simstudy_plugin_{hashlib.sha256(bytes(file)).hexdigest()[:8]}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    linecache.cache[str(file)] = (len(source), None, source.splitlines(True), str(file))
    with _neighbours(file.parent), _importing(str(path), str(file)) as parts:
        exec(compile(source, str(file), "exec", dont_inherit=True), vars(module))
    if not parts:
        raise InputError(
            f"{path}: registers nothing. Put @simstudy.method, @simstudy.heterogeneity, "
            "@simstudy.interval, @simstudy.model or @simstudy.measure above a function."
        )
    return parts


def _source(file: Path) -> str:
    try:
        return importlib.util.decode_source(read_bytes(file))  # heeds a coding line
    except (SyntaxError, UnicodeError):
        return read_text(file)


@contextmanager
def _neighbours(folder: Path) -> Iterator[None]:
    """Let a plugin import the modules beside it, from their source as it is now."""
    before, bytecode = set(sys.modules), sys.dont_write_bytecode
    sys.path.append(str(folder))
    sys.dont_write_bytecode = True  # a cache misses an edit within the same second
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.dont_write_bytecode = bytecode
        sys.path.remove(str(folder))
        _helpers.update(users_modules_since(before))


@functools.cache
def _installed() -> tuple[Part, ...]:
    found: list[Part] = []
    for entry in importlib.metadata.entry_points(group=ENTRY_POINTS):
        with _importing(f'the installed plugin "{entry.name}" ({entry.value})') as parts:
            entry.load()
        found += parts
    return tuple(found)


def load_catalogue(
    files: Iterable[Path] = (), forced: Iterable[Path | Callable[..., object]] = ()
) -> tuple[Catalogue, set[str]]:
    """Everything that is registered, and the identifiers of the parts that `forced` names."""
    while _helpers:
        sys.modules.pop(_helpers.pop(), None)
    forced = list(forced)
    paths = {path.resolve(): path for path in (*files, *forced) if isinstance(path, Path)}
    installed = _installed()
    loaded = {file: load_file(path) for file, path in paths.items()}
    own = [part for parts in loaded.values() for part in parts]
    # A script may have imported the very file that its study names.
    homes = {Path(part.file).resolve() for part in own}
    others = (*REGISTERED.built_ins, *(p for p in REGISTERED.parts if not p.builtin), *installed)
    catalogue = Catalogue([*(p for p in others if Path(p.file).resolve() not in homes), *own])
    applied.offer([*installed, *own])
    identifiers = set()
    for plugin in forced:
        if isinstance(plugin, Path):
            parts = loaded[plugin.resolve()]
        elif not (parts := [part for part in REGISTERED.parts if part.function is plugin]):
            raise InputError(f"{plugin!r} is not registered. Put a simstudy decorator above it.")
        identifiers |= {part.identifier for part in parts}
    return catalogue, identifiers
