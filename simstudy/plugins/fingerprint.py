"""Hashes a function by the code that it would run and the values that it would use.

The hash follows every global, default and closure that the function refers to, through the
user's modules and the built-in methods, and stops at other packages. It reads compiled code, so
it is true to what a notebook has in memory, and comments and unrelated functions do not move it.
"""

from __future__ import annotations

import functools
import hashlib
import inspect
import io
import os
import sys
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from simstudy.core import streams
from simstudy.core.catalogue import Part
from simstudy.plugins.inputs import module_sources, named_files, references
from simstudy.plugins.shipping import is_users_module

_FOLLOWED = (
    "simstudy.methods.",
    "simstudy.models.",
    "simstudy.kernels.",
    "simstudy.core.effect_sizes",
)
# The compiler's own objects change as it works, though what they compute does not.
_MACHINERY = ("simstudy.kernels.simd", "simstudy.kernels.compiler")
# Upgrading these does not outdate stored work; upgrading a package that a plugin calls does.
_UNVERSIONED = {"simstudy", "numpy", "scipy", "numba", "llvmlite", *sys.stdlib_module_names}
_CLASS_NOISE = {"__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "_abc_impl"}
_CLASS_NOISE |= {"__annotations__", "__dataclass_fields__", "__orig_bases__", "__slotnames__"}
_PLAIN = (type(None), bool, int, float, complex, bytes, range, slice, type(...), np.generic)


def fingerprint(part: Part) -> str:
    """A built-in counts by its registered name, its revision and the options that a variant
    changes. So neither an edit of its code nor a new option outdates stored work."""
    if part.builtin:
        return streams.digest(part.kind, part.stream, part.version, changed_options(part)).hex()
    walker = _Walker(part)
    walker.add(part.version)
    walker.add((part.kind, part.batched, part.stream, part.function, dict(part.options)))
    walker.add([(name, parameter.per_study) for name, parameter in part.parameters.items()])
    walker.add(tuple(named_files(list(walker.texts), Path(part.file).parent)))
    return walker.hash.hexdigest()


def changed_options(part: Part) -> dict[str, str]:
    """The options that a variant has moved from their defaults."""
    arguments = inspect.signature(part.function).parameters
    given = {name: repr(value) for name, value in part.options.items()}
    return {name: text for name, text in given.items() if text != repr(arguments[name].default)}


class _Walker:
    def __init__(self, part: Part) -> None:
        self.hash = hashlib.sha256()
        self.texts: dict[str, None] = {}  # some may name files
        self._folder = Path(part.file).parent
        self._home = "" if part.builtin else part.module.partition(".")[0]
        self._seen: dict[tuple[int, str], tuple[int, Any]] = {}

    def _write(self, *words: object) -> None:
        self.hash.update(repr(words).encode())

    def follows(self, module: str | None) -> bool:
        module = module or "__main__"
        return (
            module == "__main__"
            or (module.startswith(_FOLLOWED) and module not in _MACHINERY)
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
        # An instance of a user's class counts with the class, whatever else it is.
        if self.follows(type(value).__module__) and self._first_visit(value, "instance"):
            slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
            self.add((type(value), dict(getattr(value, "__dict__", {})), slots))

    def _content(self, value: Any) -> None:
        if isinstance(value, str | os.PathLike):
            self.texts[os.fsdecode(value)] = None
            self._write(os.fsdecode(value))
        elif isinstance(value, _PLAIN):
            self._write(value)
        elif isinstance(value, np.ndarray):
            self._write(value.shape, str(value.dtype))
            self.add(value.tolist() if value.dtype.hasobject else _bytes_of(value))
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
        elif isinstance(value, ModuleType):
            self._module(value)
        elif isinstance(value, FunctionType):
            self._function(value)
        elif isinstance(value, type):
            self._class(value)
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

    def _foreign(self, value: Any) -> None:
        """An object of a library, such as a data frame or an interpolator, by what pickle keeps."""
        name = getattr(value, "__name__", None)
        if callable(value) and isinstance(name, str):
            self._name_only(getattr(value, "__module__", None) or "builtins", name)
            if not isinstance(owner := getattr(value, "__self__", None), ModuleType):
                self.add(owner)  # as of `table.get`
            return
        try:
            (pickler := _Pickler(self)).dump(value)
            self.add(hashlib.sha256(pickler.packed.getvalue()).digest())
        except Exception:  # then it cannot be shipped either, which has its own message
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
            loaded, mentioned, imported = references(function.__code__)
            for name in loaded:
                self._reference(function.__globals__.get(name), mentioned)
            package = function.__globals__.get("__package__")
            for name in imported:
                self.add(tuple(module_sources(name, package, self._folder, self._home)))
        else:
            self._name_only(module or "", function.__qualname__)
            mentioned = []
            if module in _MACHINERY:
                return
        for cell in function.__closure__ or ():  # a library's decorator may wrap the user's code
            with suppress(ValueError):
                self._reference(cell.cell_contents, mentioned)

    def _reference(self, value: Any, mentioned: list[str], depth: int = 0) -> None:
        """A built-in module counts by those of its attributes that the function mentions."""
        if isinstance(value, ModuleType) and value.__name__.startswith("simstudy.") and depth < 3:
            for name in mentioned:
                if name in vars(value):
                    self._reference(vars(value)[name], mentioned, depth + 1)
        else:
            self.add(value)

    def _module(self, module: ModuleType) -> None:
        if self.follows(module.__name__):
            self.add({k: v for k, v in vars(module).items() if not k.startswith("__")})
        else:
            self._name_only(module.__name__, module.__name__)

    def _class(self, cls: type) -> None:
        if self.follows(cls.__module__):
            self.add((cls.__bases__, {k: v for k, v in vars(cls).items() if k not in _CLASS_NOISE}))
        else:
            self._name_only(cls.__module__, cls.__qualname__)


class _Pickler(cloudpickle.Pickler):
    """Hands the functions, classes and modules inside an object back to the walker."""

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


def _bytes_of(array: np.ndarray) -> bytes:
    return hashlib.sha256(array.tobytes()).digest()


def _wrapped(value: Any) -> Any:
    """The Python function inside a compiled, cached or vectorised one."""
    for name in ("py_func", "__wrapped__", "_defn", "pyfunc", "__func__"):
        if (inner := getattr(value, name, None)) is not None:
            return inner
    return None
