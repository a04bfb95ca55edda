"""What is known of a model or a method without calling it.

A plugin's digest follows every global, default and closure that its function refers to, through
the user's modules, and stops at other packages. It takes values from memory, so it is true to a
notebook, and unrelated functions do not move it. `watching` finds what a call reads besides.
"""

from __future__ import annotations

import ast
import dataclasses
import enum
import functools
import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from simstudy.core import streams
from simstudy.core.catalogue import REGISTERED, Part
from simstudy.core.errors import is_library_file
from simstudy.plugins.identity import inputs
from simstudy.plugins.identity.inputs import (
    ForeignFunction,
    Input,
    PluginFolder,
    as_it_is,
    is_users_file,
    is_users_module,
    relative_name,
)
from simstudy.plugins.identity.source import (
    Setting,
    changes_to_the_process,
    function_outline,
    library_settings,
    outline,
    parsed,
    references,
)

NAMES_AT_RUN_TIME = {"globals", "eval", "exec"}  # a function with these may use any global

_PLAIN = (type(None), bool, int, float, complex, bytes, range, type(...))
_CLASS_NOISE = {"__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "_abc_impl"}
_CLASS_NOISE |= {"__annotations__", "__orig_bases__", "__slotnames__", "__static_attributes__"}
_CLASS_NOISE |= {"__annotate__", "__annotate_func__", "__annotations_cache__"}
_MADE_AT_RUN_TIME = 1 << 9  # a flag of classes
_OPEN_FILES_UNSEEN = {"pyarrow", "polars", "duckdb", "h5py", "tables", "netCDF4", "rpy2"}


@dataclasses.dataclass(frozen=True)
class Identity:
    code: str  # a digest of all that is no input: code, values, options and version
    inputs: tuple[Input, ...] = ()
    # The user's functions and objects that it reaches. Through one of them, another part could
    # hand it the contents of a file.
    reached: dict[object, Any] = dataclasses.field(default_factory=dict)
    settings: tuple[Setting, ...] = ()  # that its files make as they load


def identify(part: Part) -> Identity:
    """A built-in counts by its registered name, its revision and the options that a variant
    changes. So neither an edit of its code nor a new option outdates stored work."""
    if part.builtin:
        words = part.kind, part.stream, part.version, changed_options(part)
        return Identity(streams.digest(*words).hex())
    walker = _Walker(part)
    walker.add((part.kind, part.batched, part.stream, part.version, part.depends_on or ()))
    walker.add((part.function, tuple(part.options.items())))
    walker.add(tuple((name, parameter.per_study) for name, parameter in part.parameters.items()))
    if part.random_effects:  # which adds a true value
        walker.add("random effects")
    walker.add_surroundings(part)
    declared = [as_it_is(inputs.FILE, file) for file in inputs.declared_files(part)]
    found = tuple(dict.fromkeys([*walker.inputs.values(), *declared]))
    return Identity(walker.hash.hexdigest(), found, walker.reached, tuple(walker.settings))


def fingerprint(part: Part) -> str:
    """One digest of a part's code and of the inputs that are known without calling it."""
    identity = identify(part)
    states = [one.state for one in identity.inputs]
    return streams.digest(identity.code, states).hex() if states else identity.code


def changed_options(part: Part) -> dict[str, str]:
    """The options that a variant has moved from their defaults."""
    given = {name: repr(value) for name, value in part.options.items()}
    return {name: text for name, text in given.items() if text != repr(part.defaults[name])}


class _Walker:
    def __init__(self, part: Part) -> None:
        self.hash = hashlib.sha256()
        self.inputs: dict[tuple[str, str], Input] = {}
        self.reached: dict[object, Any] = {}
        self.settings: list[Setting] = []
        self._files: dict[str, dict[str, Any]] = {}  # of the functions that it reaches
        self._order: dict[int, int] = {}
        self._folder, self._module = PluginFolder(part), part.module
        self._package = part.module.partition(".")[0]
        self._installed = is_library_file(part.file)
        if self._installed:
            self.reached[self._package] = None

    def _write(self, *words: object) -> None:
        self.hash.update(ascii(words).encode())

    def _uses(self, kind: str, name: str) -> None:
        if (kind, name) not in self.inputs:
            self.inputs[kind, name] = as_it_is(kind, name)

    def _follows(self, module: str | None) -> bool:
        module = module or "__main__"
        return (
            module == "__main__"
            or module.partition(".")[0] == self._package
            or module not in sys.modules
            or is_users_module(sys.modules[module])
        )

    def add(self, value: Any) -> None:
        if type(value) in _PLAIN:
            self._write(value)
        elif isinstance(value, np.generic):
            self._write(str(value.dtype), value.item())
        elif type(value) is str:
            self._text(value)
        elif isinstance(value, PurePath):
            self._write("path")
            self._text(str(value))
        elif type(value) is tuple:
            self._items(value)
        elif isinstance(value, ForeignFunction):
            code, known = value.identity()
            self._write(code)
            self.inputs |= {(one.kind, one.name): one for one in known}
            self.reached[id(value.home)] = value.home
        elif (name := self._library_name(value)) is not None:
            self._library(value, *name)
        elif id(value) in self._order:
            self._write("again", self._order[id(value)])
        else:
            self._order[id(value)], self.reached[id(value)] = len(self._order), value
            self._object(value)

    def add_surroundings(self, part: Part) -> None:
        names = getattr(sys.modules.get(part.module), "__dict__", {})
        for statement in changes_to_the_process(part.file) if os.path.isfile(part.file) else ():
            self._write(outline(statement))
            used = {node.id for node in ast.walk(statement) if isinstance(node, ast.Name)}
            self._items([names.get(name) for name in sorted(used)])
        for file, own in ({part.file: names} | self._files).items():
            for setting in library_settings(file, own, _is_library) if os.path.isfile(file) else ():
                self.settings.append(setting)
                self.add((ascii(outline(parsed(setting.source))), setting.values))

    def _text(self, text: str) -> None:
        if self._folder.moves(text):
            self._write("beside", relative_name(text, self._folder.path))
        else:
            self._write(None if text == self._module else text)  # the module's name has its path

    def _items(self, items: Any) -> None:
        self._write(type(items).__name__, len(items))
        for item in items:
            self.add(item)

    def _library_name(self, value: Any) -> tuple[str, str] | None:
        """Where to import it from, if it belongs to a package that is not followed."""
        if isinstance(value, ModuleType):
            return None if self._follows(value.__name__) else (value.__name__, "")
        if type(value) in (list, dict, set, np.ndarray):
            return None
        module = getattr(value, "__module__", None) or type(value).__module__
        if not isinstance(module, str) or self._follows(module):
            return None
        if isinstance(value, type) and not value.__flags__ & _MADE_AT_RUN_TIME:
            return module, value.__qualname__
        names = [name for name, known in vars(sys.modules[module]).items() if known is value]
        return (module, min(names)) if names else None

    def _library(self, value: Any, module: str, name: str) -> None:
        top = module.partition(".")[0]
        if top == "simstudy":  # whose modules may be rearranged
            self._write(name, [p.version for p in REGISTERED.parts if p.function is value])
            return
        self._write(module.partition("._")[0] if name else module, name)
        file = getattr(sys.modules[module], "__file__", None)
        if file and top not in inputs.UNVERSIONED and is_users_file(file):
            self._uses(inputs.FILE, file)  # the user's own compiled module
        else:
            self._imports(top)

    def _imports(self, top: str) -> None:
        if top in _OPEN_FILES_UNSEEN:
            self._uses(inputs.UNSEEN, f"uses {top}")
        if top and top not in inputs.UNVERSIONED:
            self._uses(inputs.PYTHON, top)

    def _object(self, value: Any) -> None:
        if type(value) is list:
            self._items(value)
        elif type(value) is dict:
            self._items([item for item in value.items() if not _is_description(item[0])])
        elif type(value) in (set, frozenset):
            self._items(sorted(value, key=repr))
        elif type(value) is np.ndarray:
            self._write(value.shape, str(value.dtype))
            plain = not value.dtype.hasobject
            self.add(hashlib.sha256(value.tobytes()).digest() if plain else value.tolist())
        elif isinstance(value, ModuleType):
            self._namespace(vars(value))
        elif isinstance(value, FunctionType):
            self._function(value)
        elif isinstance(value, type):
            self.add((type(value), value.__bases__, tuple(_members(value))))
        else:
            self.add(_contents(value))

    def _namespace(self, names: dict[str, Any]) -> None:
        self._items(sorted(item for item in names.items() if not _is_special(item[0])))

    def _function(self, function: FunctionType) -> None:
        module = function.__globals__.get("__name__")
        if is_generic(function):
            self.add(tuple(function.registry.items()))  # type: ignore[attr-defined]
            return
        if self._follows(module):
            self._users_function(function)
        else:  # a library's decorator may wrap the user's code
            self._library(function, module or "", function.__code__.co_qualname)
        self.add((function.__defaults__, function.__kwdefaults__, vars(function)))
        for cell in function.__closure__ or ():
            with suppress(ValueError):
                self.add(cell.cell_contents)
                self.reached[id(cell)] = cell

    def _users_function(self, function: FunctionType) -> None:
        code, names = function.__code__, function.__globals__
        self._files.setdefault(code.co_filename, names)
        self._write(function_outline(code) or _bytecode(code))
        found = references(code)
        self._items([(name, names[name]) for name in found.loaded if name in names])
        if NAMES_AT_RUN_TIME.intersection(found.loaded):
            self._namespace(names)
        self.reached |= {(id(names), name): names for name in found.stored}
        for name in found.imported:
            self._imports(top := name.partition(".")[0])
            if self._installed and top not in inputs.UNVERSIONED:
                self._whole_package()

    def _whole_package(self) -> None:
        """An installed plugin may import a module of its own that a worker has loaded unseen."""
        for folder in getattr(sys.modules.get(self._package), "__path__", ()):
            for file in sorted(Path(folder).rglob("*.py")):
                self._uses(inputs.FILE, str(file))


def _is_library(module: ModuleType | None) -> bool:
    return module is not None and not is_users_module(module)


def is_generic(function: FunctionType) -> bool:
    """Whether `functools.singledispatch` made it."""
    return function.__globals__ is vars(functools) and hasattr(function, "registry")


def _is_special(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def _is_description(key: object) -> bool:
    return isinstance(key, str) and key in (
        "__doc__",
        "__annotations__",
        "__annotate__",
        "__type_params__",
    )


def _bytecode(code: Any) -> Any:
    """For a function without source. It holds for one minor version of Python."""
    if not isinstance(code, CodeType):
        return sorted(map(ascii, code)) if isinstance(code, frozenset) else code
    names = code.co_names, code.co_varnames, code.co_argcount, code.co_flags
    return code.co_code, code.co_exceptiontable, names, [_bytecode(c) for c in code.co_consts]


def _members(cls: type) -> Iterator[tuple[Any, ...]]:
    """What the user wrote of a class. What Python adds differs between its versions."""
    skipped = set(_CLASS_NOISE)
    if dataclasses.is_dataclass(cls):
        for f in dataclasses.fields(cls):
            yield f.name, f.default, f.default_factory, f.init, f.compare, f.kw_only
        settings = cls.__dataclass_params__  # type: ignore[attr-defined]
        yield settings.init, settings.eq, settings.order, settings.frozen
    elif issubclass(cls, enum.Enum):
        yield from cls.__members__.items()
        skipped |= set(cls.__members__)
    elif issubclass(cls, tuple) and "_fields" in vars(cls):
        skipped |= set(vars(cls)["_fields"])
    else:
        yield from (item for item in vars(cls).items() if item[0] not in skipped)
        return
    for name, value in vars(cls).items():
        if isinstance(function := getattr(value, "__func__", value), FunctionType):
            module = function.__globals__.get("__name__") or ""
            added = module.startswith(("namedtuple_", "dataclasses", "reprlib", "enum"))
            added |= function.__code__.co_qualname.startswith(("__create_fn__", "namedtuple."))
        else:
            added = name.startswith("_") and name.endswith("_")
        if not added and name not in skipped:
            yield name, value


def _contents(value: Any) -> tuple[Any, ...]:
    """What any other object is made of: as a rule, what pickle would send to a worker."""
    if isinstance(value, enum.Enum):
        return type(value), value.name, value.value
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.cached_property):
        return (value.func,)
    if isinstance(value, CodeType):
        return (ascii(_bytecode(value)),)
    if isinstance(value, functools._lru_cache_wrapper):
        return (value.__wrapped__,)
    if isinstance(value, np.vectorize):
        return value.pyfunc, value.otypes, value.excluded, value.signature
    if type(value).__module__.startswith("numba."):  # its pickle has a random number
        inner = getattr(value, "_dispatcher", value)
        if hasattr(inner, "py_func"):
            return inner.py_func, inner.targetoptions
    try:
        table: Any = cloudpickle.Pickler.dispatch_table
        reducer = table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # then it cannot be shipped either, which has its own message
        return (type(value),)
    if isinstance(reduced, str):
        return getattr(value, "__module__", None), reduced
    return tuple(list(item) if isinstance(item, Iterator) else item for item in reduced)
