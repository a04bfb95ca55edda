"""The hash by which format 1 identified a model or a method. Not a word of it may change.

For the built-ins, whose code has moved on, it is looked up in `old_hash.json`, which has a table
for each Python. tests/fixtures/released_hashes.py made it from the code that wrote that format.
"""

from __future__ import annotations

import base64
import functools
import hashlib
import importlib
import io
import json
import os
import sys
import zlib
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from simstudy.core.catalogue import Part
from simstudy.methods.fitting import weighted_fit
from simstudy.plugins.identity.inputs import is_users_module
from simstudy.plugins.identity.source import references

_UNVERSIONED = {"simstudy", "numpy", "scipy", "numba", "llvmlite", *sys.stdlib_module_names}
_CLASS_NOISE = {"__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "_abc_impl"}
_CLASS_NOISE |= {"__annotations__", "__dataclass_fields__", "__orig_bases__", "__slotnames__"}
_PLAIN = (type(None), bool, int, float, complex, bytes, range, slice, type(...), np.generic)


@functools.cache
def _tables() -> dict[str, Any]:
    tables: dict[str, Any] = json.loads(Path(__file__).with_name("old_hash.json").read_bytes())
    return tables


def built_in_hashes(part: Part) -> list[str]:
    """Under its default options. None if format 1 did not have it."""
    name = f"{part.kind} {part.stream}"
    return sorted(
        {table["hashes"][name] for table in _tables().values() if name in table["hashes"]}
    )


def plugin_hashes(part: Part) -> list[str]:
    """Of a plugin that names no file, if it was stored under this minor version of Python."""
    found = set()
    for python, table in _tables().items():
        if python.startswith("{}.{}.".format(*sys.version_info)):
            found.add(_plugin_hash(part, table["weighted_fit"]))
    return sorted(found or {_plugin_hash(part, "")})


def _plugin_hash(part: Part, weighted_fit_steps: str) -> str:
    walker = _Walker(part, weighted_fit_steps)
    walker.add((part.kind, part.batched, part.stream, part.function, dict(part.options)))
    walker.add([(name, parameter.per_study) for name, parameter in part.parameters.items()])
    walker.add(())
    return str(walker.hash.hexdigest())


class _Walker:
    def __init__(self, part: Part, weighted_fit_steps: str) -> None:
        self.hash, self._weighted_fit_steps = hashlib.sha256(), weighted_fit_steps
        self._home = part.module.partition(".")[0]
        self._seen: dict[tuple[int, str], tuple[int, Any]] = {}

    def _write(self, *words: object) -> None:
        self.hash.update(repr(words).encode())

    def follows(self, module: str | None) -> bool:
        module = module or "__main__"
        return (
            module == "__main__"
            or module.partition(".")[0] == self._home
            or module not in sys.modules
            or is_users_module(sys.modules[module])
        )

    def _name_only(self, module: str, name: str) -> None:
        top = module.partition(".")[0]
        version = None if top in _UNVERSIONED else getattr(sys.modules.get(top), "__version__", "")
        self._write(top, name, version)

    def _first_visit(self, value: Any, role: str = "content") -> bool:
        if (key := (id(value), role)) in self._seen:
            self._write("again", self._seen[key][0])
            return False
        self._seen[key] = len(self._seen), value
        return True

    def add(self, value: Any) -> None:
        self._content(value)
        if self.follows(type(value).__module__) and self._first_visit(value, "instance"):
            slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
            self.add((type(value), dict(getattr(value, "__dict__", {})), slots))

    def _content(self, value: Any) -> None:
        if isinstance(value, str | os.PathLike):
            self._write(os.fsdecode(value))
        elif isinstance(value, _PLAIN):
            self._write(value)
        elif isinstance(value, np.ndarray):
            self._write(value.shape, str(value.dtype))
            plain = not value.dtype.hasobject
            self.add(hashlib.sha256(value.tobytes()).digest() if plain else value.tolist())
        elif isinstance(value, set | frozenset):
            self.add(sorted(value, key=repr))
        elif isinstance(value, tuple):
            self._items(value)
        elif isinstance(value, CodeType):
            self._code(value)
        elif self._first_visit(value):
            self._object(value)

    def _items(self, items: Any) -> None:
        self._write(len(items))
        for item in items:
            self.add(item)

    def _object(self, value: Any) -> None:
        if isinstance(value, list):
            self._items(value)
        elif isinstance(value, dict):
            self._items([*value.items(), getattr(value, "default_factory", None)])
        elif isinstance(value, ModuleType) and self.follows(value.__name__):
            self.add({k: v for k, v in vars(value).items() if not k.startswith("__")})
        elif isinstance(value, ModuleType):
            self._name_only(value.__name__, value.__name__)
        elif value is weighted_fit and self._weighted_fit_steps:
            self._replay(json.loads(zlib.decompress(base64.b64decode(self._weighted_fit_steps))))
        elif isinstance(value, FunctionType):
            self._function(value)
        elif isinstance(value, type) and self.follows(value.__module__):
            members = {k: v for k, v in vars(value).items() if k not in _CLASS_NOISE}
            self.add((value.__bases__, members))
        elif isinstance(value, type):
            self._name_only(value.__module__, value.__qualname__)
        elif isinstance(value, MethodType):
            self.add((value.__func__, value.__self__))
        elif isinstance(value, functools.partial):
            self.add((value.func, value.args, value.keywords))
        elif isinstance(value, property | functools.cached_property):
            self.add(value.fget if isinstance(value, property) else value.func)
        elif callable(value) and (inner := _wrapped(value)) is not None:
            self.add(inner)
        elif not self.follows(type(value).__module__):
            self._foreign(value)

    def _replay(self, steps: list[list[str]]) -> None:
        """The old walk through its own code, which met some objects that plugins use too."""
        for step, text in steps:
            if step == "write":
                self.hash.update(text.encode())
            elif step == "visit":
                self._first_visit(object())
            else:
                module, _, name = text.partition(":")
                found = importlib.import_module(module)
                self.add(getattr(found, name) if name else found)

    def _foreign(self, value: Any) -> None:
        name = getattr(value, "__name__", None)
        if callable(value) and isinstance(name, str):
            self._name_only(getattr(value, "__module__", None) or "builtins", name)
            if not isinstance(owner := getattr(value, "__self__", None), ModuleType):
                self.add(owner)
            return
        try:
            (pickler := _Pickler(self)).dump(value)
            self.add(hashlib.sha256(pickler.packed.getvalue()).digest())
        except Exception:
            self._write(type(value).__qualname__)

    def _code(self, code: CodeType, docstring: str | None = None) -> None:
        self._write(code.co_code, code.co_names, code.co_varnames, code.co_exceptiontable)
        constants = list(code.co_consts)
        if docstring is not None and constants and constants[0] == docstring:
            constants[0] = None
        self._items(constants)

    def _function(self, function: FunctionType) -> None:
        module = function.__globals__.get("__name__")
        if self.follows(module):
            self._code(function.__code__, function.__doc__)
            self.add((function.__defaults__, function.__kwdefaults__, vars(function)))
            found = references(function.__code__)
            for name in found.loaded:
                self.add(function.__globals__.get(name))
            for _ in found.imported:
                self.add(())
        else:
            self._name_only(module or "", function.__qualname__)
        for cell in function.__closure__ or ():
            with suppress(ValueError):
                self.add(cell.cell_contents)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, walker: _Walker) -> None:
        self.packed, self._walker = io.BytesIO(), walker
        super().__init__(self.packed)

    def persistent_id(self, value: Any) -> str | None:
        if not isinstance(value, FunctionType | type | ModuleType):
            return None
        if not self._walker.follows(getattr(value, "__module__", value.__name__)):
            return None
        self._walker.add(value)
        return "walked"


def _wrapped(value: Any) -> Any:
    for name in ("py_func", "__wrapped__", "_defn", "pyfunc", "__func__"):
        if (inner := getattr(value, name, None)) is not None:
            return inner
    return None
