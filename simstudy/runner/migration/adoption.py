"""Finds the keys under which the release stored what a plan asks for.

The records stay as they are. They are given today's keys whenever the store's index is read.
"""

from __future__ import annotations

import itertools
import os
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from simstudy.core import streams
from simstudy.core.catalogue import Method, Part
from simstudy.core.data import Array
from simstudy.core.version import ENGINE_REVISION
from simstudy.io.files import file_hash, read_json, write_json
from simstudy.io.workspace import StudyPaths
from simstudy.plugins.identity.fingerprint import changed_options
from simstudy.results.folder import MANIFEST
from simstudy.runner.migration import trust
from simstudy.runner.migration.old_hash import built_in_hashes, plugin_hashes
from simstudy.runner.plan import Plan, method_settings
from simstudy.runner.stored.state import read_status
from simstudy.store.parts import Index, Store

_UNMATCHED = "the earlier release stored it for other code or settings, or under another Python"
FILE_NAME = "format-1.json"


class Adoption:
    """What a plan can use of the release's work.

    Attributes:
        refused: Why the release's work is not used, by the name of a method or the identifier of
            a model.
    """

    def __init__(self, plan: Plan, inventory: Inventory) -> None:
        self._plan, self._inventory = plan, inventory
        self._hashes: dict[int, list[str]] = {}
        self._doubts: dict[int, str] = {}
        self.refused: dict[str, str] = {}
        self._methods = {
            old: key
            for method, key in zip(plan.code.methods, plan.code.keys, strict=True)
            for old in self._method_keys(method)
        }
        models = {name: self._model_keys(model) for name, model in plan.code.models.items()}
        self._configurations = {
            streams.key(job.stream, old): key
            for job, key in zip(plan.jobs, plan.keys.tolist(), strict=True)
            for old in models[job.model]
        }

    def applied_to(self, index: Index) -> Index:
        if not np.isin(list(self._configurations), index.configuration).any():
            for model in self._plan.code.models.values():
                self.refused.setdefault(model.identifier, _UNMATCHED)
        return replace(
            index,
            configuration=_renamed(index.configuration, self._configurations),
            method=_renamed(index.method, self._methods),
        )

    def _model_keys(self, model: Part) -> list[int]:
        engine = streams.numpy_signature(), ENGINE_REVISION  # which was 1
        keys = [streams.key(old, engine) for old in self._hashes_of(model)]
        if id(model) in self._doubts:
            self.refused[model.identifier] = self._doubts[id(model)]
        return keys

    def _method_keys(self, method: Method) -> list[int]:
        stored = self._inventory.keys.get(method.name, [])
        settings = method_settings(method, self._plan.study)
        if not stored or settings.keys() - {"levels", "draws"}:
            return []
        choices = [self._hashes_of(part) for part in method.parts]
        keys = {
            streams.key(method.name, hashes, settings.get("levels"), settings.get("draws"))
            for hashes in itertools.product(*choices)
        }
        if found := [key for key in stored if key in keys]:
            return found
        if all(choices) and len(stored) == 1 and self._ran_last(method):
            return stored
        doubts = (self._doubts.get(id(part)) for part in method.parts)
        self.refused[method.name] = next(filter(None, doubts), _UNMATCHED)
        return []

    def _ran_last(self, method: Method) -> bool:
        """The hashes of some built-ins differ between processors and builds of Python. But if the
        last run had the method as it is now, the one key that is stored for its name is right."""
        last, study = self._inventory.finished, self._plan.study
        if method.name not in last.get("methods", ()):
            return False
        if method.name in study.variants and not self._is_unedited(str(study.paths.file)):
            return False
        return all(
            part.builtin or self._inventory.plugins.get(part.identifier) in self._hashes_of(part)
            for part in method.parts
        ) and all(
            streams.key(value) == streams.key(last[name])
            for name, value in method_settings(method, study).items()
        )

    def _is_unedited(self, file: str) -> bool:
        return os.path.isfile(file) and file_hash(Path(file)) in self._inventory.files

    def _hashes_of(self, part: Part) -> list[str]:
        """What the release may have had for a part that gives today's numbers."""
        if id(part) not in self._hashes:
            if part.version != 1:
                self._doubts[id(part)] = f"{part.identifier} is now at version {part.version}"
                self._hashes[id(part)] = []
            else:
                self._hashes[id(part)] = built_in_hashes(part) if part.builtin else self._own(part)
        return self._hashes[id(part)]

    def _own(self, part: Part) -> list[str]:
        """It is decided once and kept with the edition, so that it outlasts a new Python."""
        edition = self._plan.identities.edition(part)
        if doubt := trust.doubt(part) or self._plan.identities.seen_reading(part):
            self._doubts[id(part)] = (
                f"{part.identifier} {doubt}, and the earlier release could miss an edit of what "
                "a plugin reads"
            )
            return []
        if edition.released is None:
            edition.released = plugin_hashes(part)
            is_variant = part.name != part.stream or changed_options(part)
            if not is_variant and self._is_unedited(part.file) and trust.is_self_contained(part):
                edition.released += filter(None, [self._inventory.plugins.get(part.identifier)])
        return edition.released


def _renamed(keys: Array, new: dict[int, int]) -> Array:
    distinct, places = np.unique(keys, return_inverse=True)
    return np.array([new.get(key, key) for key in distinct.tolist()], dtype=np.int64)[places]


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
