"""Compiles kernels once, and caches them outside the installation."""

from __future__ import annotations

import ast
import functools
import getpass
import hashlib
import importlib.util
import inspect
import itertools
import os
import pickle
import pkgutil
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numba
import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import PACKAGE_DIR
from simstudy.io import system

_CHECKSUM_BYTES = 32
_SETTINGS = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
# What `_CacheFiles` and `_enable_cache` assume of numba, with the arguments of each function.
_INTERNALS = {
    "numba.core.dispatcher:Dispatcher.compile": ["self", "sig"],
    "numba.core.dispatcher:Dispatcher.enable_caching": ["self"],
    "numba.core.caching:FunctionCache._load_overload": ["self", "sig", "target_context"],
    "numba.core.caching:FunctionCache.disable": ["self"],
    "numba.core.caching:IndexDataCacheFile.load": ["self", "key"],
    "numba.core.caching:IndexDataCacheFile.save": ["self", "key", "data"],
    "numba.core.caching:IndexDataCacheFile.flush": ["self"],
    "numba.core.runtime:rtsys.initialize": ["ctx"],
    "numba.core.serialize:dumps": ["obj"],
}


_waits = ContextVar("waits", default=True)


class KernelBusy(BaseException):
    """Another process is compiling the kernel. It is no `Exception`, for no method has failed."""


@contextmanager
def without_waiting() -> Iterator[None]:
    token = _waits.set(False)
    try:
        yield
    finally:
        _waits.reset(token)


def is_compiling() -> bool:
    """Whether some process has lately begun a kernel that is not yet in the cache."""
    with suppress(OSError):
        for lock in itertools.chain.from_iterable(r.glob("*/*.lock") for r in _cache_roots()):
            if not lock.with_suffix(".nbc").exists() and time.time() - lock.stat().st_mtime < 300:
                return True
    return False


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. Pass it arrays through `plain`."""
    if not _knows_numba():
        with _numba_caching_in(folder := _cache_folder(function.__module__)):
            return numba.njit(function, cache=folder is not None, **_SETTINGS)
    dispatcher = numba.njit(function, **_SETTINGS)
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


@functools.cache
def _knows_numba() -> bool:
    """If not, numba's public cache serves, which nodes share less well."""
    try:
        return all(
            list(inspect.signature(pkgutil.resolve_name(name)).parameters) == arguments
            for name, arguments in _INTERNALS.items()
        )
    except (ImportError, AttributeError, TypeError, ValueError):
        return False


class _CacheFiles:
    """A file for each signature and kind of processor, which nodes can share with no lock.

    numba's own index is not safe under concurrent writers. It also keys by the source's path
    and time, which a new installation would change.
    """

    def __init__(self, folder: Path, name: str, compiling: ExitStack) -> None:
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
                if not system.lock(lock, wait=_waits.get()):
                    raise KernelBusy
                self._compiling.callback(system.unlock, lock)
        if not file.exists() or self._damaged:
            return None
        content = file.read_bytes()
        checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        # Damaged machine code may load, and then end the process.
        return pickle.loads(pickled) if hashlib.sha256(pickled).digest() == checksum else None

    def save(self, key: Any, data: Any) -> None:
        from numba.core.serialize import dumps

        draft = self._folder / f"{uuid.uuid4().hex}.draft"
        try:
            pickled = dumps(data)
            draft.write_bytes(hashlib.sha256(pickled).digest() + pickled)
            system.replace(draft, self._file(key))
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        self._damaged = True


@contextmanager
def _numba_caching_in(folder: Path | None) -> Iterator[None]:
    users_choice, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
    try:
        yield
    finally:
        numba.config.CACHE_DIR = users_choice


def _enable_cache(dispatcher: Any, folder: Path, compiling: ExitStack) -> None:
    from numba.core.runtime import rtsys

    with _numba_caching_in(folder):
        dispatcher.enable_caching()
    cache, function = dispatcher._cache, dispatcher.py_func
    name = f"{function.__qualname__}.{sys.implementation.cache_tag}"
    cache._cache_file = _CacheFiles(folder, name, compiling)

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
            if not system.is_own(root):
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
