"""Where studies, their stored work and their results live, and how a workspace is set up."""

from __future__ import annotations

import hashlib
import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from simstudy.core.errors import PACKAGE_DIR, InputError, about, suggest
from simstudy.io.files import bundled, file_hash, read_toml, write_atomically, writing
from simstudy.io.toml_text import study_text

GivenStudy: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class StudyPaths:
    """One study's file and folders.

    A study that was given as a dict has its `text` here. Its file is written when it runs, so that
    the commands find it by its name afterwards.
    """

    file: Path
    name: str
    workspace: Path
    text: str | None = None

    @property
    def source(self) -> str:
        """For messages."""
        return str(self.file) if self.text is None else f'study "{self.name}"'

    def read(self) -> tuple[dict[str, Any], str]:
        """The study's keys, and the hash of its file."""
        if self.text is None:
            digest = file_hash(self.file)
            return read_toml(self.file), digest
        return tomllib.loads(self.text), hashlib.sha256(self.text.encode()).hexdigest()

    def save(self) -> None:
        if self.text is not None:
            with writing(self.jobs):
                write_atomically(self.file, self.text.encode())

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


def locate(study: GivenStudy, workspace: str | os.PathLike[str] = ".") -> StudyPaths:
    """Find a study by its path or its name, or take it from a dict."""
    root = Path(workspace).expanduser()
    if root.exists() and not root.is_dir():
        raise InputError(f"the workspace {root} is not a folder")
    if isinstance(study, Mapping):
        return _of_dict(study, root)
    if not isinstance(study, str | os.PathLike):
        raise InputError(f"study must be a path, a name or a dict, not {study!r:.80}")
    file = Path(study).expanduser()
    if not os.path.isfile(file):
        known = study_files(root)
        nearby = filter(os.path.isfile, (root / file, root / "designs" / file))
        file = next(nearby, None) or known.get(str(study)) or _by_key(known, str(study)) or file
        if not os.path.isfile(file) and not file.parent.name:
            file = _saved(root, file.name.removesuffix(".toml"))
        if not os.path.isfile(file):
            hint = suggest(Path(study).stem, known)
            raise InputError(f'"{study}" is neither a study file nor the name of a study. {hint}')
    return StudyPaths(file, checked_name(read_toml(file).get("name", file.stem), file), root)


def _saved(workspace: Path, name: str) -> Path:
    return workspace / "jobs" / name / f"{name}.toml"


def _of_dict(study: Mapping[str, Any], workspace: Path) -> StudyPaths:
    if study.get("name") is None:
        raise InputError('a study that is a dict needs the key "name", which names its folders')
    name = checked_name(study["name"], "study")
    with about(f'study "{name}"'):
        keys = tomllib.loads(study_text(study))
    scenarios = keys.get("scenario")
    for table in [keys, *(scenarios if isinstance(scenarios, list) else ())]:
        for key in ("plugins", "published", "table"):
            if isinstance(table, dict) and key in table:
                table[key] = _absolute(table[key])
    return StudyPaths(_saved(workspace, name), name, workspace, study_text(keys))


def _absolute(files: Any) -> Any:
    """The files of a dict are relative to the current folder, and not to where it is saved."""
    if isinstance(files, list):
        return list(map(_absolute, files))
    return os.path.abspath(os.path.expanduser(files)) if isinstance(files, str) else files


def _by_key(files: dict[str, Path], name: str) -> Path | None:
    """The one file whose key `name` is that."""
    found = []
    for file in files.values():
        with suppress(InputError):
            found += [file] * (read_toml(file).get("name") == name)
    return found[0] if len(found) == 1 else None


def checked_name(name: object, file: Path | str) -> str:
    """The name becomes a folder, so it must not lead anywhere else."""
    safe = isinstance(name, str) and name.isprintable() and len(name.encode()) <= 120
    if not safe or not re.fullmatch(r"[^./\\\s][^/\\]*(?<!\s)", str(name)) or name == "README.md":
        raise InputError(
            f"{file}: the name {name!r} cannot name a folder. Set name to text of at most 120 "
            "characters, without slashes, a leading dot or spaces at its ends."
        )
    return str(name)


def make_workspace(folder: Path) -> dict[Path, bool]:
    """Write a study, a plugin, a data set and the cluster profiles. Gives each file, and whether
    it was written: one that is already there is left alone."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the workspace.")
    designs = sorted((PACKAGE_DIR / "templates" / "designs").glob("*.*"))
    contents = {Path("designs", path.name): path.read_bytes() for path in designs}
    contents[Path("bcg.csv")] = (bundled("designs") / "bcg.csv").read_bytes()
    for path in sorted(bundled("cluster").glob("*.toml")):
        contents[Path("cluster", path.name)] = path.read_bytes()
    contents[Path(".gitignore")] = b"/jobs/\n/results/\n__pycache__/\n"
    written = {}
    with writing(folder):
        for name in ("designs", "cluster", "jobs", "results"):
            (folder / name).mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            written[folder / path] = not (folder / path).exists()
            if written[folder / path]:
                (folder / path).write_bytes(content)
    return written
