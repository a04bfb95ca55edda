"""The results folder, which is replaced whole or not at all."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from simstudy.core.errors import InputError
from simstudy.core.version import RESULTS_FORMAT
from simstudy.io.files import check_format, file_hash, read_json, writing

MANIFEST = "manifest.json"
TABLES = ("performance", "configurations", "failures", "published")
OPTIONAL_TABLES = ("batches", "settle", "stress")
REPORT_FILES = "report-files.json"  # lists what the report wrote, as opposed to the user


def _previous(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.old")


def current(folder: Path) -> Path:
    """The folder, or the one before it if a writer was killed between its two renames."""
    return _previous(folder) if not folder.exists() and _previous(folder).exists() else folder


def read_manifest(folder: Path) -> dict[str, Any] | None:
    manifest = read_json(current(folder) / MANIFEST)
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
    """Gives an empty draft that then takes the folder's place. The caller holds the lock."""
    folder = folder.resolve()  # a link to another disk stays a link
    draft, old = folder.with_name(f".{folder.name}.new"), _previous(folder)
    with writing(folder):
        if old.exists():
            _retire(old, folder)
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        try:
            yield draft
            for path in draft.iterdir():
                with path.open("rb") as file:
                    os.fsync(file.fileno())
            if folder.exists():
                folder.rename(old)
            draft.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
            if old.exists():
                _retire(old, folder)


def remove_report(folder: Path) -> None:
    """Remove what the last report wrote, and nothing else."""
    for name in (read_json(folder / REPORT_FILES) or {}).get("files", ()):
        if folder.resolve() in (folder / name).resolve().parents:
            (folder / name).unlink(missing_ok=True)
    (folder / REPORT_FILES).unlink(missing_ok=True)


def _retire(old: Path, folder: Path) -> None:
    """Drop outdated tables and their report. Whatever else the user kept there moves over."""
    if not folder.exists():
        old.rename(folder)
        return
    remove_report(old)
    for name in (MANIFEST, *(f"{table}.parquet" for table in TABLES + OPTIONAL_TABLES)):
        (old / name).unlink(missing_ok=True)
    for path in list(old.iterdir()):
        if path.is_dir() and path.name in ("figures", "tables") and not any(path.iterdir()):
            path.rmdir()
        else:
            path.rename(folder / path.name)
    shutil.rmtree(old, ignore_errors=True)
