"""What a plugin's code refers to: names, modules that it imports late, and files that it reads."""

from __future__ import annotations

import dis
import functools
import importlib.util
import os
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType

from simstudy.core.errors import is_library_file

_INPUT_FILE = re.compile(
    r"\.(r|jl|m|py|stan|sh|csv|tsv|txt|dat|json|toml|ya?ml|xlsx|np[yz]|parquet|feather|h5|pkl"
    r"|pickle|rds|rda|rdata)\Z",
    re.I,
)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


@functools.cache
def references(code: CodeType) -> tuple[list[str], list[str], list[str]]:
    """The globals that code loads, all the names that it mentions, and the modules it imports."""
    steps = [step for inner in _nested(code) for step in dis.get_instructions(inner)]
    return (
        sorted({s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME")}),
        sorted({name for inner in _nested(code) for name in inner.co_names}),
        sorted({s.argval for s in steps if s.opname == "IMPORT_NAME"}),
    )


def module_sources(name: str, package: str | None, folder: Path, home: str) -> Iterator[bytes]:
    """The source of a user's module that is imported only when a function runs, and of those of
    the user's that it imports in turn."""
    waiting, seen = [name.partition(".")[0] or package or ""], {"simstudy", ""}
    while waiting:
        if (top := waiting.pop(0)) in seen:
            continue
        seen.add(top)
        for file in _module_files(top, folder, home):
            yield (source := file.read_bytes())
            with suppress(SyntaxError, ValueError):  # the import itself will say so
                imported = references(compile(source, file, "exec", dont_inherit=True))[2]
                waiting += [module.partition(".")[0] for module in imported]


def _module_files(top: str, folder: Path, home: str) -> list[Path]:
    candidates = [folder / f"{top}.py", folder / top / "__init__.py"]
    with suppress(ImportError, ValueError, AttributeError):
        origin = importlib.util.find_spec(top).origin  # type: ignore[union-attr]
        if origin and (top == home or not is_library_file(origin)):
            candidates.append(Path(origin))
    for path in filter(Path.is_file, candidates):
        return sorted(path.parent.rglob("*.py")) if path.stem == "__init__" else [path]
    return []


def named_files(texts: Collection[str], folder: Path) -> Iterator[bytes]:
    """The scripts and tables that some texts may name, beside the plugin or in a folder that
    another of them names. The end of a name, as in f"table_{k}.csv", stands for all that fit."""
    names = [text for text in texts if _INPUT_FILE.search(text)]
    if not names:
        return
    folders = [folder, Path()]
    for _ in range(2):
        inner = (root / text for root in folders for text in texts if text.strip("/"))
        folders = list(dict.fromkeys([*folders, *filter(os.path.isdir, inner)]))
    for name in names:
        files = [root / name for root in folders if os.path.isfile(root / name)]
        if not files:
            files = [
                file
                for root in folders
                if root != Path()
                for file in sorted(root.glob("*.*"))
                if file.name.endswith(name)
            ]
        for file in dict.fromkeys(file.resolve() for file in files):
            with suppress(OSError):
                yield file.read_bytes()
