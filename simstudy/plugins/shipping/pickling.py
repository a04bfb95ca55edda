"""Pickles the user's code by value, so that a worker runs the very values that were hashed."""

from __future__ import annotations

import functools
import io
import marshal
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import PurePath
from types import CodeType, FunctionType
from typing import Any

import cloudpickle

from simstudy.core.catalogue import Part
from simstudy.plugins.identity.fingerprint import NAMES_AT_RUN_TIME, is_generic
from simstudy.plugins.identity.inputs import PluginFolder, is_users_file, is_users_module
from simstudy.plugins.identity.source import references


def dumps(value: Any, plugins: Sequence[Part]) -> bytes:
    with _by_value({part.module for part in plugins}):
        _Pickler(packed := io.BytesIO(), plugins).dump(value)
    return packed.getvalue()


def loads(packed: bytes, root: str) -> Any:
    """The paths that plugins have made from their own get `root` in front."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, path: tuple[Callable[[str], Any], bytes]) -> Any:
            return path[0](root + os.fsdecode(path[1]))

    return Unpickler(io.BytesIO(packed)).load()


@contextmanager
def _by_value(homes: set[str]) -> Iterator[None]:
    """Pickle loose modules by value, and the plugins' own even if they are installed."""
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in (list(sys.modules.items()) if homes else ())
        if (is_users_module(module) or name in homes)
        and getattr(module, "__name__", None) == name
        and name not in {"__main__", "simstudy", *already}
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, plugins: Sequence[Part]) -> None:
        self._folders = [PluginFolder(part) for part in {p.file: p for p in plugins}.values()]
        super().__init__(file)

    def persistent_id(self, value: Any) -> Any:
        if type(value) is str or isinstance(value, PurePath):
            path = str(value)
            if any(folder.moves(path) for folder in self._folders) and is_users_file(path):
                return type(value), os.fsencode(path)
        return None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # cloudpickle drops its file, by which errors are placed
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, Part):  # whose file is for messages, and stays as it is
            return _part, (os.fsencode(value.file), vars(value) | {"file": ""})
        if isinstance(value, functools.cached_property):
            return type(value), (value.func,), {"attrname": value.attrname}
        if isinstance(value, functools._lru_cache_wrapper):
            if _is_installed(value):
                return NotImplemented
            return _cached, (value.__wrapped__, value.cache_parameters())
        reduced = super().reducer_override(value)
        if isinstance(value, FunctionType) and reduced is not NotImplemented:
            if is_generic(value):
                return _generic, (dict(value.registry),)  # type: ignore[attr-defined]
            if NAMES_AT_RUN_TIME.intersection(references(value.__code__).loaded):
                reduced[2][1]["__globals__"].update(filter(_travels, value.__globals__.items()))
        return reduced


def _travels(item: tuple[str, Any]) -> bool:
    """A global that a function may not need must not stop it from being sent."""
    name, value = item
    if name.startswith("__"):
        return False
    try:
        return callable(value) or bool(cloudpickle.dumps(value))
    except Exception:
        return False


def _is_installed(function: Any) -> bool:
    module = function.__module__
    by_value = module == "__main__" or module in cloudpickle.list_registry_pickle_by_value()
    return module in sys.modules and not by_value and "<" not in function.__qualname__


def _part(file: bytes, fields: dict[str, Any]) -> Part:
    return replace(Part(**fields), file=os.fsdecode(file))


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _generic(registry: dict[type, Any]) -> Any:
    generic = functools.singledispatch(registry[object])
    for cls, function in registry.items():
        generic.register(cls, function)
    return generic
