"""Sets up a new workspace."""

from __future__ import annotations

from pathlib import Path

from simstudy.core.errors import PACKAGE_DIR, InputError
from simstudy.io.files import bundled, writing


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
