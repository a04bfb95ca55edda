"""The user's own modules, as opposed to installed ones."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType

from simstudy.core.errors import PACKAGE_DIR, is_library_file


def is_users_file(path: str) -> bool:
    return not is_library_file(path) and not f"{path}/".startswith(f"{PACKAGE_DIR}/")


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
def own_modules(folder: str, kept: dict[str, ModuleType]) -> Iterator[None]:
    """Let a running plugin import the modules beside it. They are then put away in `kept`, so
    that another plugin has to import them itself, and is seen to."""
    before, bytecode = set(sys.modules), sys.dont_write_bytecode
    sys.modules.update({name: module for name, module in kept.items() if name not in before})
    sys.path.append(folder)
    sys.dont_write_bytecode = True  # a cache misses an edit within the same second
    try:
        yield
    finally:
        sys.dont_write_bytecode = bytecode
        kept.update({name: sys.modules.pop(name) for name in users_modules_since(before)})
        with suppress(ValueError):
            del sys.path[-1 - sys.path[::-1].index(folder)]
