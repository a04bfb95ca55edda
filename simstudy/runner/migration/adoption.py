"""Finds the keys under which format 1 has what a plan asks for.

The records stay as they are. They are given today's keys whenever the store's index is read.
"""

from __future__ import annotations

import itertools
import math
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
from simstudy.execution.tasks import Task, execute
from simstudy.io.files import file_hash, read_json, write_json
from simstudy.io.workspace import StudyPaths
from simstudy.performance.sums import Record, is_same
from simstudy.plugins.identity.fingerprint import changed_options
from simstudy.results.folder import MANIFEST
from simstudy.runner.migration import trust
from simstudy.runner.migration.old_hash import built_in_hashes, plugin_hashes
from simstudy.runner.plan import Plan, method_settings
from simstudy.runner.stored.state import read_status
from simstudy.store.parts import Index, Store

MOST_TRIALS = 6  # configurations on which a variant must give its stored numbers again
_UNMATCHED = "it was stored in format 1 for other code or settings, or under another Python"
FILE_NAME = "format-1.json"


class Adoption:
    """What a plan can use of the work in format 1.

    Attributes:
        refused: Why that work is not used, by the name of a method or the identifier of
            a model.
    """

    def __init__(self, plan: Plan, inventory: Inventory, store: Store, index: Index) -> None:
        self._plan, self._inventory, self._store, self._index = plan, inventory, store, index
        self._hashes: dict[int, list[str]] = {}
        self._doubts: dict[int, str] = {}
        self.refused: dict[str, str] = {}
        models = {name: self._model_keys(model) for name, model in plan.code.models.items()}
        self._configurations = {
            streams.key(job.stream, old): key
            for job, key in zip(plan.jobs, plan.keys.tolist(), strict=True)
            for old in models[job.model]
        }
        self._methods = {
            old: key
            for method, key in zip(plan.code.methods, plan.code.keys, strict=True)
            for old in self._method_keys(method)
        }

    def renamed_index(self) -> Index:
        index = self._index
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
        has_options = any(part.builtin and changed_options(part) for part in method.parts)
        keys = {
            streams.key(method.name, hashes, settings.get("levels"), settings.get("draws"))
            for hashes in itertools.product(*choices)
        }
        if not has_options and (found := [key for key in stored if key in keys]):
            return found
        if all(choices) and len(stored) == 1 and self._ran_last(method):
            return stored
        # The hash of a built-in with options is not known, so a variant goes by its name.
        if all(choices) and has_options and (found := self._repeated(method, stored)):
            return found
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

    def _repeated(self, method: Method, stored: list[int]) -> list[int]:
        """Those of a name's keys whose numbers the method gives again. It is tried once."""
        place = self._plan.code.methods.index(method)
        key, inventory = str(self._plan.code.keys[place]), self._inventory
        if key not in inventory.repeated:
            trials = {old: self._trials(place, old) for old in stored}
            if not any(trials.values()):
                return []
            inventory.repeated[key] = [
                old
                for old, own in trials.items()
                if own and all(self._gives_again(*trial) for trial in own)
            ]
            if (file := self._plan.study.paths.jobs / FILE_NAME).exists():
                with suppress(OSError):
                    write_json(file, asdict(inventory))
        return inventory.repeated[key]

    def _trials(self, place: int, old: int) -> list[tuple[Task, Record]]:
        """A few stored blocks, spread over the study, each with the task that computes it."""
        index, plan, found = self._index, self._plan, {}
        jobs = {key: job for job, key in enumerate(plan.keys.tolist())}
        for row in np.flatnonzero((index.method == old) & (index.block == 0)).tolist():
            key = self._configurations.get(int(index.configuration[row]))
            if key is not None and plan.applies[jobs[key], place]:
                found[jobs[key]] = row
        trials = []
        for job in sorted(found)[:: max(1, math.ceil(len(found) / MOST_TRIALS))]:
            (record,) = self._store.records(index, np.array([found[job]]))
            trials.append((Task(job, plan.jobs[job], 0, 0, 0, record.replicates, (place,)), record))
        return trials

    def _gives_again(self, task: Task, record: Record) -> bool:
        code = self._plan.code
        parts = code.models[task.configuration.model], *code.methods[task.methods[0]].parts
        (result,) = self._plan.call(execute, [task], parts=parts)
        return is_same(result.records[0], record)

    def _is_unedited(self, file: str) -> bool:
        return os.path.isfile(file) and file_hash(Path(file)) in self._inventory.files

    def _hashes_of(self, part: Part) -> list[str]:
        """What format 1 may have for a part that gives today's numbers."""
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
                f"{part.identifier} {doubt}, and format 1 could miss an edit of what a plugin reads"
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
    repeated: dict[str, list[int]] = field(default_factory=dict)  # a variant's keys, by today's


def inventory(paths: StudyPaths) -> Inventory | None:
    """None if there was never work in format 1 here."""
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
