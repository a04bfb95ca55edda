"""Says how a run departs from the last: what it computes again, and what it leaves out."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from simstudy.core.catalogue import Part
from simstudy.core.errors import listing
from simstudy.io.files import read_json, writing
from simstudy.io.messages import argument
from simstudy.io.workspace import StudyPaths
from simstudy.plugins.identity.inputs import relative_name
from simstudy.results.folder import read_manifest
from simstudy.runner.plan import Plan
from simstudy.runner.stored import identities, worst_cases
from simstudy.runner.stored.blocks import StoredWork
from simstudy.runner.stored.identities import Identities
from simstudy.runner.stored.state import read_status

MOST_NAMED = 8


def why_computed_again(work: StoredWork) -> list[str]:
    """A line for each reason. Work that is simply new needs none."""
    plan, missing = work.plan, work.missing()
    subjects: dict[str, Sequence[Part]] = {}
    for job in np.flatnonzero(missing.any(axis=1)):
        model = plan.code.models[plan.jobs[job].model]
        subjects[model.identifier] = [model]
    for place in np.flatnonzero(missing.any(axis=0)):
        subjects[plan.code.methods[place].name] = plan.code.methods[place].all_parts
    refused = work.adoption.refused if work.adoption else {}
    names: dict[str, list[str]] = {}
    for name, parts in subjects.items():
        if name in plan.identities.last_run:
            reason = "; ".join(_changes(plan.identities, name, parts))
        else:
            reason = refused.get(name, "")
        reason = reason or work.corrections.get(name, "")
        if reason:
            is_model = parts[0].kind == "model"
            names.setdefault(reason, []).append(f"all methods on the {name}" if is_model else name)
    return [
        f"Computed again, because {reason}: {listing(found, most=MOST_NAMED)}."
        for reason, found in names.items()
    ]


def _changes(known: Identities, name: str, parts: Sequence[Part]) -> Iterator[str]:
    before, now = known.last_run[name], known.this_run[name]
    for setting in dict.fromkeys([*before["settings"], *now["settings"]]):
        if before["settings"].get(setting) != now["settings"].get(setting):
            yield f"of a change to {setting}"
    for part, old, new in zip(parts, before["parts"], now["parts"], strict=False):
        if old["key"] != new["key"]:
            yield _change(known, part, old, new)


def _change(known: Identities, part: Part, old: dict[str, Any], new: dict[str, Any]) -> str:
    if old["version"] != new["version"]:
        return f"{part.identifier} has gone from version {old['version']} to {new['version']}"
    if old["code"] == new["code"]:
        changed = known.changes_since(part, old["key"])
        verb = "have" if len(changed) > 1 else "has"
        return f"{listing(changed, most=MOST_NAMED)} {verb} changed"
    if part.builtin or old["options"] != new["options"]:
        return f"the options of {part.identifier} have changed"
    return f"the code of {part.identifier}, or a value that it uses, has changed"


def dropped(plan: Plan) -> Iterator[str]:
    """To be asked before the run writes its own options into the status file."""
    study = plan.study
    if (manifest := read_manifest(study.paths.results)) is None:
        return
    old, saved = manifest["study"], read_status(study.paths)
    before = {
        "methods": [method["name"] for method in old["methods"] if method["runs"]],
        "measures": list(old.get("measures", ())),
        "scenarios": [scenario["name"] for scenario in old["scenarios"]],
    }
    now = {
        "methods": [method.name for method in study.methods],
        "measures": [measure.name for measure in study.measures],
        "scenarios": [scenario.name for scenario in study.scenarios],
    }
    plugins = _plugins_left_out(old, saved, plan)
    for kind, names in before.items():
        if gone := [name for name in names if name not in now[kind]]:
            mend = "put them in the study file again"
            if plugins and kind != "scenarios":
                mend = f"run with {' '.join(plugins)}"
            yield (
                f"The new results will lack these {kind}: {listing(gone, most=MOST_NAMED)}. "
                f"Their work stays stored. To have them back, {mend}."
            )
    if study.replicates < old["replicates"]:
        mend = f"with {argument('replicates', old['replicates'])}"
        if old["replicates"] == study.planned:
            mend = f"without {argument('replicates')}"
        yield (
            f"The new results will rest on {study.replicates:,} replicates, and the present ones "
            f"on {old['replicates']:,}. That work stays stored. To have it back, run {mend}."
        )


def _plugins_left_out(old: dict[str, Any], saved: dict[str, Any], plan: Plan) -> list[str]:
    """The results know a plugin by its name alone, and the status file by its path."""
    paths = {os.path.basename(path): relative_name(path) for path in saved.get("plugins", ())}
    files = [paths.get(n, n) for n in old["extra_plugins"] if n not in plan.study.extra_plugins]
    given = [f"the function {name} as a plugin" for name in saved.get("functions", ())]
    return [argument("plugins", files)] if files else given[:1]


def set_aside_damaged(paths: StudyPaths) -> Iterator[str]:
    """Says what is lost with each of the store's own files that cannot be read."""
    losses = {
        worst_cases.FILE: "What stress had found is lost: run `simstudy stress` again",
        identities.FILE_NAME: "The work of plugins will be done again",
    }
    for name, loss in losses.items():
        if (file := paths.jobs / name).exists() and read_json(file) is None:
            with writing(paths.jobs):
                file.replace(file.with_suffix(".damaged"))
            yield f"{file} is damaged. {loss}."
