"""The results folder. Its tables are replaced all or none, and the user's files never move.

New tables are drafted in a hidden folder inside it. One rename makes them the newest results,
and they then move up one by one, the manifest last.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from simstudy.core.errors import InputError
from simstudy.core.version import RESULTS_FORMAT
from simstudy.io import system
from simstudy.io.files import check_format, file_hash, read_json, write_json, writing

MANIFEST = "manifest.json"
TABLES = ("performance", "configurations", "failures", "published")
ADDITIONS = ("settle", "stress")  # tables that may change while the others stay
OPTIONAL_TABLES = ("batches", "measure-batches", "intervals", *ADDITIONS)
REPORT_FILES = "report-files.json"  # lists what the report wrote, as opposed to the user
_DRAFT, _INCOMING = ".draft", ".incoming"
_TABLE_FILES = tuple(f"{table}.parquet" for table in TABLES + OPTIONAL_TABLES)


def located(folder: Path, name: str) -> Path:
    """Where a file of the newest results is, even if their writer was interrupted."""
    incoming = folder / _INCOMING
    if manifest := read_json(incoming / MANIFEST):
        has_moved = name in manifest["files"] and not (incoming / name).exists()
        return (folder if has_moved else incoming) / name
    return (folder if folder.exists() else _set_aside(folder)) / name


def read_manifest(folder: Path) -> dict[str, Any] | None:
    manifest = read_json(located(folder, MANIFEST))
    if manifest is not None:
        check_format(manifest.get("format"), RESULTS_FORMAT, folder)
    return manifest


def is_whole(folder: Path, manifest: dict[str, Any]) -> bool:
    try:
        return all(
            (folder / name).stat().st_size == size for name, size in manifest["files"].items()
        )
    except OSError:
        return False


def changed_inputs(manifest: dict[str, Any]) -> list[str]:
    """The study's files that are still here but have been edited since."""
    changed = []
    for path, known in manifest["inputs"].items():
        with suppress(InputError):
            if file_hash(Path(path)) != known:
                changed.append(path)
    return changed


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Gives an empty draft, whose files then replace the results. The caller holds the lock."""
    recover(folder)
    draft = folder / _DRAFT
    with writing(folder):
        draft.resolve().mkdir(parents=True)  # the folder may be a link to another disk
        try:
            yield draft
            for path in draft.iterdir():
                with path.open("r+b") as file:
                    os.fsync(file.fileno())
            system.replace(draft, folder / _INCOMING)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        _move_in(folder)


def update(folder: Path, additions: dict[str, bytes]) -> None:
    """Make the added tables those given, by their files' names. The caller holds the lock."""
    paths = (folder / f"{name}.parquet" for name in ADDITIONS)
    if additions == {path.name: path.read_bytes() for path in paths if path.exists()}:
        return
    manifest = read_manifest(folder) or {}
    kept = {n: size for n, size in manifest["files"].items() if Path(n).stem not in ADDITIONS}
    with replacing(folder) as draft:  # the files that it lists but lacks stay where they are
        for name, content in additions.items():
            (draft / name).write_bytes(content)
        sizes = {name: len(content) for name, content in additions.items()}
        write_json(draft / MANIFEST, manifest | {"files": kept | sizes})


def recover(folder: Path) -> None:
    """Finish what an interrupted writer began. The caller holds the lock."""
    with writing(folder):
        if (old := _set_aside(folder)).is_dir():
            _bring_back(old, folder.resolve())
        shutil.rmtree(folder / _DRAFT, ignore_errors=True)
        if (folder / _INCOMING).exists():
            _move_in(folder)


def _move_in(folder: Path) -> None:
    """It may be repeated from any point. The old tables all go before a new one comes, so that
    a program that reads the files by itself may miss a table, but never mixes two runs."""
    incoming = folder / _INCOMING
    if manifest := read_json(incoming / MANIFEST):
        waiting = [name for name in manifest["files"] if (incoming / name).exists()]
        remove_report(folder)
        for name in sorted({*waiting, *set(_TABLE_FILES).difference(manifest["files"])}):
            (folder / name).unlink(missing_ok=True)
        for name in (*waiting, MANIFEST):
            system.replace(incoming / name, folder / name)
    shutil.rmtree(incoming)


def remove_report(folder: Path) -> None:
    """Remove what the last report wrote, and nothing else."""
    for name in (read_json(folder / REPORT_FILES) or {}).get("files", ()):
        if folder.resolve() in (path := folder / name).resolve().parents:
            path.unlink(missing_ok=True)
            if path.parent != folder:
                with suppress(OSError):  # it goes with the last of its files
                    path.parent.rmdir()
    (folder / REPORT_FILES).unlink(missing_ok=True)


def _set_aside(folder: Path) -> Path:
    """Where an interrupted writer of format 1 left the old results and the user's files."""
    folder = folder.resolve()
    return folder.with_name(f".{folder.name}.old")


def _bring_back(old: Path, folder: Path) -> None:
    shutil.rmtree(old.with_suffix(".new"), ignore_errors=True)
    if folder.exists():
        remove_report(old)
        for name in (MANIFEST, *(f"{table}.parquet" for table in TABLES)):
            (old / name).unlink(missing_ok=True)
    _merge(old, folder)


def _merge(source: Path, target: Path) -> None:
    """Move a file or a folder without overwriting anything."""
    if all(path.is_dir() and not path.is_symlink() for path in (source, target)):
        for path in sorted(source.iterdir()):
            _merge(path, target / path.name)
        source.rmdir()
        return
    while os.path.lexists(target):
        target = target.with_stem(f"{target.stem}-recovered")
    source.rename(target)
