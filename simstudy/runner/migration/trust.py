"""Whether the hash of format 1 saw all that a plugin depends on.

Nothing watched then what plugins read, and to call one now would cost what is to be saved.
So its code is searched for any means of reading, and a doubt counts against it.
"""

from __future__ import annotations

import ast
import importlib.util
import re
from collections.abc import Iterator
from contextlib import suppress
from types import FunctionType, ModuleType

from simstudy.core.catalogue import Part
from simstudy.core.errors import is_library_file
from simstudy.plugins.identity import inputs
from simstudy.plugins.identity.fingerprint import identify
from simstudy.plugins.identity.source import (
    function_node,
    imported_packages,
    parsed,
    references,
    source_text,
)

_READS = re.compile(
    r"open(_\w+)?|read(lines?|_\w+)?|\w\wread|load(txt|mat|arff|_\w+)?|(gen)?from(txt|file|regex)"
    r"|memmap|\w*File(IO|Input)?|\w*_file(?<!is_file)|HDFStore|getlines?|fileinput|connect|urlopen"
    r"|listdir|scandir|iterdir|[ri]?glob|walk|copyfile|shutil"
    r"|importlib|import_module|__import__|run_(path|module)|exec|eval|globals|modules"
    r"|subprocess|system|[pP]open|(posix_)?spawn\w*|check_(output|call)|get(status)?output"
    r"|multiprocessing|ProcessPoolExecutor|ctypes|[cC][dD][lL][lL]|source"
)
_OUTSIDE = {"environ", "getenv", "argv", "home", "expanduser", "cwd", "getcwd"}
_WRITES = re.compile(r"[wax][bt]?")


def doubt(part: Part) -> str | None:
    """What a plugin does that format 1 may have missed an edit of, or None."""
    identity = identify(part)
    for one in identity.inputs:
        if one.kind in (inputs.FILE, inputs.UNSEEN):
            return one.name if one.kind == inputs.UNSEEN else f"depends on {one.name}"
    for value in identity.reached.values():
        if isinstance(value, ModuleType) and not getattr(value, "__file__", None):
            return f"imports from the folder {value.__name__}"
        if isinstance(value, FunctionType):
            own = value.__code__.co_filename == part.file or value.__module__ == part.module
            if own or not is_library_file(value.__code__.co_filename):
                for found in _means_of_reading(value):
                    return found
    return None


def _means_of_reading(function: FunctionType) -> Iterator[str]:
    found = references(function.__code__)
    for name in found.imported:
        if not _is_installed(name.partition(".")[0]):
            yield f"imports {name or 'a module'} while it runs"
    values = [function.__globals__.get(name) for name in found.loaded]
    values += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            values.append(cell.cell_contents)
    aliased = {str(getattr(v, "__name__", "")) for v in values if callable(v)}
    names = found.mentioned | aliased | {type(value).__name__ for value in values}
    if "open" not in aliased and (node := function_node(function.__code__)) and _only_writes(node):
        names -= {"open"}
    yield from (f'uses "{name}"' for name in sorted(names) if _READS.fullmatch(name))


def _is_installed(package: str) -> bool:
    with suppress(ImportError, ValueError, AttributeError):
        spec = importlib.util.find_spec(package)
        return package in inputs.UNVERSIONED or is_library_file(spec.origin)  # type: ignore[union-attr, arg-type]
    return False


def _name(node: ast.AST) -> str:
    return str(
        getattr(node, "id", None) or getattr(node, "attr", None) or getattr(node, "name", "")
    )


def _only_writes(tree: ast.AST) -> bool:
    """Whether each `open` is a call that opens a file for writing, such as a log."""
    opens = {node for node in ast.walk(tree) if _name(node) == "open"}
    for call in ast.walk(tree):
        if isinstance(call, ast.Call) and call.func in opens:
            first = isinstance(call.func, ast.Name)  # of the built-in, that is the file
            for argument in (*call.args[first:], *(keyword.value for keyword in call.keywords)):
                mode = str(argument.value) if isinstance(argument, ast.Constant) else ""
                if _WRITES.fullmatch(mode) or "O_WRONLY" in map(_name, ast.walk(argument)):
                    opens.discard(call.func)
    return not opens


def is_self_contained(part: Part) -> bool:
    """Whether all the values in a plugin's file follow from its text."""
    if (tree := parsed(source_text(part.file))) is None:
        return False
    everything = list(ast.walk(tree))
    functions = [node for node in tree.body if isinstance(node, ast.FunctionDef)]
    bodies = {node for f in functions for statement in f.body for node in ast.walk(statement)}
    names = {_name(node) for node in everything if node not in bodies and node not in functions}
    if any(function.name in names for function in functions):  # it may run as the file loads
        names = set(map(_name, everything))
    names -= {"open"} if _only_writes(tree) else set()
    relative = any(isinstance(node, ast.ImportFrom) and node.level for node in everything)
    return (
        not relative
        and set(imported_packages(tree)) <= inputs.UNVERSIONED
        and not names & _OUTSIDE
        and not any(map(_READS.fullmatch, names))
    )
