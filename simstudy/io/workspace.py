"""Where studies, their registry and their results live."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from simstudy.core.errors import InputError, suggest
from simstudy.io.files import bundled, read_toml


@dataclass(frozen=True)
class StudyPaths:
    """One study's file and folders."""

    file: Path
    name: str
    workspace: Path

    @property
    def jobs(self) -> Path:
        return self.workspace / "jobs" / self.name

    @property
    def results(self) -> Path:
        return self.workspace / "results" / self.name


def study_files(workspace: Path) -> dict[str, Path]:
    """The bundled studies and the workspace's own, which come before those of the same name."""
    folders = (bundled("designs"), workspace / "designs")
    return {path.stem: path for folder in folders for path in sorted(folder.glob("*.toml"))}


def locate(study: str | os.PathLike[str], workspace: str | os.PathLike[str] = ".") -> StudyPaths:
    """Find a study by its path or its name."""
    root, file = Path(workspace).expanduser(), Path(study).expanduser()
    if root.exists() and not root.is_dir():
        raise InputError(f"the workspace {root} is not a folder")
    if not os.path.isfile(file):
        known = study_files(root)
        nearby = filter(os.path.isfile, (root / file, root / "designs" / file))
        file = next(nearby, None) or known.get(str(study)) or _by_key(known, str(study)) or file
        if not os.path.isfile(file):
            hint = suggest(Path(study).stem, known)
            raise InputError(f'"{study}" is neither a study file nor the name of a study. {hint}')
    return StudyPaths(file, checked_name(read_toml(file).get("name", file.stem), file), root)


def _by_key(files: dict[str, Path], name: str) -> Path | None:
    """The one file whose key `name` is that."""
    found = []
    for file in files.values():
        with suppress(InputError):
            found += [file] * (read_toml(file).get("name") == name)
    return found[0] if len(found) == 1 else None


def checked_name(name: object, file: Path) -> str:
    """The name becomes a folder, so it must not lead anywhere else."""
    safe = isinstance(name, str) and name.isprintable() and len(name.encode()) <= 120
    if not safe or not re.fullmatch(r"[^./\\\s][^/\\]*(?<!\s)", str(name)) or name == "README.md":
        raise InputError(
            f"{file}: the name {name!r} cannot name a folder. Set name to text of at most 120 "
            "characters, without slashes, a leading dot or spaces at its ends."
        )
    return str(name)
