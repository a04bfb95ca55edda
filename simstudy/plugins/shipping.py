"""Packs a study's code for workers that cannot see the user's files."""

from __future__ import annotations

import io
import marshal
import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

from simstudy.core.errors import PACKAGE_DIR, IncompleteError, InputError, is_library_file
from simstudy.plugins.study_code import StudyCode


def is_users_module(module: ModuleType | None) -> bool:
    """Whether a module is loose Python source, rather than part of an installed package."""
    file = getattr(module, "__dict__", {}).get("__file__")
    if not isinstance(file, str) or not file.endswith(".py"):
        return False
    return not is_library_file(file) and not file.startswith(f"{PACKAGE_DIR}/")


@contextmanager
def _by_value(homes: set[str]) -> Iterator[None]:
    """Pickle loose modules by value, and the plugins' own even if they are installed."""
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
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
    """cloudpickle drops the name of the file from code, and errors could then not be placed."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def pack(code: StudyCode) -> bytes:
    parts = [*code.models.values(), *(p for method in code.methods for p in method.parts)]
    plugins = [part for part in parts if not part.builtin]
    # Where the folders exist, imports inside a plugin's functions then work as they do here.
    folders = [*(part.file.rpartition("/")[0] for part in plugins), *sys.path] if plugins else []
    with _by_value({part.module for part in plugins}):
        for part in {part.identifier: part for part in plugins}.values():
            try:
                cloudpickle.dumps(part)
            except Exception as error:
                raise InputError(
                    f"{part.location}: {part.identifier} cannot be sent to workers: {error}. "
                    "Open files, locks and connections belong inside the function."
                ) from None
        _Pickler(packed := io.BytesIO()).dump(code)
    return pickle.dumps((folders, packed.getvalue()))


def unpack(shipment: bytes) -> StudyCode:
    folders, packed = pickle.loads(shipment)
    sys.path.extend(f for f in dict.fromkeys(folders) if f and not is_library_file(f))
    try:
        code: StudyCode = pickle.loads(packed)
    except Exception as error:
        raise IncompleteError(
            f"a worker cannot load the study's plugins: {type(error).__name__}: {error}. "
            "Install there what they import."
        ) from None
    return code
