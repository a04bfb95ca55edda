"""What the release left in a workspace, noted before anything of it is replaced."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

import pyarrow.parquet as pq

from simstudy.io.files import read_json, write_json
from simstudy.io.workspace import StudyPaths
from simstudy.results.folder import MANIFEST
from simstudy.runner.state import read_status
from simstudy.store.parts import Store

FILE_NAME = "format-1.json"


@dataclass
class Inventory:
    keys: dict[str, list[int]]  # of the stored methods, by name
    # The rest is from the manifest of its last results.
    plugins: dict[str, str] = field(default_factory=dict)  # hashes, by identifier
    files: list[str] = field(default_factory=list)  # the digests of those that it read
    finished: dict[str, Any] = field(default_factory=dict)  # the study, if no run came after


def inventory(paths: StudyPaths) -> Inventory | None:
    """None if the release never worked here."""
    if saved := read_json(paths.jobs / FILE_NAME):
        return Inventory(**saved)
    if (read_json(paths.jobs / "store.json") or {}).get("format") != 1:
        return None
    found = Inventory({})
    for part in Store(paths.jobs).parts:
        table = pq.ParquetFile(part).read(columns=["name", "method"])
        for row in table.group_by(["name", "method"]).aggregate([]).to_pylist():
            if row["method"] not in found.keys.setdefault(row["name"], []):
                found.keys[row["name"]].append(row["method"])
    manifest = read_json(paths.results / MANIFEST) or {}
    if manifest.get("format") == 1:
        found.plugins, found.files = manifest["plugins"], list(manifest["inputs"].values())
        if manifest["complete"] and read_status(paths).get("state") in ("done", "queued"):
            study = manifest["study"]
            names = [method["name"] for method in study["methods"] if method["runs"]]
            found.finished = {"methods": names, "levels": study["levels"], "draws": study["draws"]}
    return found


def keep_inventory(paths: StudyPaths) -> None:
    """Call it before the store or the results are first written to."""
    if not (paths.jobs / FILE_NAME).exists() and (found := inventory(paths)):
        with suppress(OSError):  # the writing that follows will say what is wrong
            write_json(paths.jobs / FILE_NAME, asdict(found))
