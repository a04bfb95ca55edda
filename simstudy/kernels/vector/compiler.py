"""Compiles kernels once, and caches them outside the installation."""

from __future__ import annotations

import ast
import fcntl
import functools
import getpass
import hashlib
import importlib.util
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import IndexDataCacheFile
from numba.core.runtime import rtsys

from simstudy.core.data import Array
from simstudy.core.errors import PACKAGE_DIR


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. Pass it arrays through `plain`."""
    dispatcher = numba.njit(function, error_model="numpy", nogil=True, no_cfunc_wrapper=True)
    compile_now = dispatcher.compile

    def compile_once(signature: Any) -> Any:
        folder = _cache_folder(function.__module__)
        with ExitStack() as stack:
            if folder is not None:
                _enable_cache(dispatcher, folder, stack)
            try:
                return compile_now(signature)
            except OSError:  # the disk is full: what was compiled still works
                dispatcher._cache.disable()
            except Exception:  # a damaged cache, or else a fault that the second try repeats
                dispatcher._cache.flush()
            return compile_now(signature)

    dispatcher.compile = compile_once
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It cannot allocate arrays."""
    return numba.njit(
        function,
        error_model="numpy",
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,  # reference counts on array arguments would cost more than the arithmetic
    )


def plain(array: Any, dtype: type = np.float64) -> Array:
    """A C-ordered, read-only view or copy, so that a kernel is compiled for one signature only."""
    view: Array = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view


class _CacheFiles(IndexDataCacheFile):
    """A file for each signature and kind of processor, which nodes can share with no lock.

    numba's own index is not safe under concurrent writers. It also keys by the source's path
    and time, which a new installation would change.
    """

    def __init__(self, folder: Path, name: str, compiling: ExitStack) -> None:
        super().__init__(str(folder), name, source_stamp=0)
        self._folder, self._name, self._compiling = folder, name, compiling
        self._waited = self._damaged = False

    def _file(self, key: Any) -> Path:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}.{digest}.nbc"

    def load(self, key: Any) -> Any:
        file = self._file(key)
        if not file.exists() and not self._waited:  # a second flock would wait for our first
            self._waited = True
            with suppress(OSError):  # where flock works, one compiles while the others wait
                lock = self._compiling.enter_context(file.with_suffix(".lock").open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX)
                self._compiling.callback(fcntl.flock, lock, fcntl.LOCK_UN)
        return self._load_data(file.name) if file.exists() and not self._damaged else None

    def save(self, key: Any, data: Any) -> None:
        self._save_data(self._file(key).name, data)

    def flush(self) -> None:
        self._damaged = True


def _enable_cache(dispatcher: Any, folder: Path, compiling: ExitStack) -> None:
    users_choice, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher.enable_caching()
    finally:
        numba.config.CACHE_DIR = users_choice
    cache = dispatcher._cache
    cache._cache_file = _CacheFiles(folder, cache._impl.filename_base, compiling)

    def load(signature: Any, context: Any) -> Any:
        # numba would first import all that it can compile, which compiled code does not need.
        rtsys.initialize(context)
        return cache._load_overload(signature, context)

    cache.load_overload = load


def _cache_folder(module: str) -> Path | None:
    """A writable folder named for the source of the module and of all that it imports.

    numba alone would not notice a change to a helper in another file.
    """
    for root in _cache_roots():
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if root.stat().st_uid != os.getuid():
                continue  # compiled code that someone else can replace
            folder = root / f"{module.rpartition('.')[2]}-{_source_hash(module)}"
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("SIMSTUDY_CACHE"):
        yield Path(chosen)
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "simstudy")
    with suppress(RuntimeError):  # no home folder
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "simstudy")
    with suppress(KeyError, OSError):  # no user name, or no temporary folder
        yield Path(tempfile.gettempdir(), f"simstudy-cache-{getpass.getuser()}")


@functools.cache
def _source_hash(module: str) -> str:
    sources = [_source(name) for name in sorted(_with_imports(module))]
    return hashlib.sha256("".join([numba.__version__, *sources]).encode()).hexdigest()[:16]


def _with_imports(module: str) -> set[str]:
    """A module, and the package's others that it imports, directly or not."""
    found = {module}
    while more := {name for one in found for name in _imports(one)} - found:
        found |= more
    return found


@functools.cache
def _imports(module: str) -> set[str]:
    names = set()
    for node in ast.walk(ast.parse(_source(module))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            dotted = "." * node.level + (node.module or "")
            home = importlib.util.resolve_name(dotted, module.rpartition(".")[0])
            names |= {home, *(f"{home}.{alias.name}" for alias in node.names)}
    names.discard("simstudy.core.data")  # kernels take only annotations from it
    return {name for name in names if name.startswith("simstudy.") and _file(name).is_file()}


def _file(module: str) -> Path:
    return PACKAGE_DIR.parent.joinpath(*module.split(".")).with_suffix(".py")


def _source(module: str) -> str:
    return _file(module).read_text("utf-8")
