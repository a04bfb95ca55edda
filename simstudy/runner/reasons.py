"""Why work that was stored is to be computed again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from simstudy.core.catalogue import Part
from simstudy.core.errors import listing
from simstudy.runner.identities import Identities
from simstudy.runner.stored_work import StoredWork

MOST_NAMED = 8


def why_computed_again(work: StoredWork) -> list[str]:
    """A line for each reason. Work that is simply new needs none."""
    plan, missing = work.plan, work.missing()
    subjects: dict[str, Sequence[Part]] = {}
    for job in np.flatnonzero(missing.any(axis=1)):
        model = plan.code.models[plan.jobs[job].model]
        subjects[model.identifier] = [model]
    for place in np.flatnonzero(missing.any(axis=0)):
        subjects[plan.code.methods[place].name] = plan.code.methods[place].parts
    refused = work.adoption.refused if work.adoption else {}
    names: dict[str, list[str]] = {}
    for name, parts in subjects.items():
        if name in plan.identities.last_run:
            reason = "; ".join(_changes(plan.identities, name, parts))
        else:
            reason = refused.get(name, "")
        if reason:
            is_model = parts[0].kind == "model"
            names.setdefault(reason, []).append(f"all methods on the {name}" if is_model else name)
    return [
        f"Computed again, because {reason}: {listing(found, most=MOST_NAMED)}."
        for reason, found in names.items()
    ]


def _changes(identities: Identities, name: str, parts: Sequence[Part]) -> Iterator[str]:
    before, now = identities.last_run[name], identities.this_run[name]
    for setting in dict.fromkeys([*before["settings"], *now["settings"]]):
        if before["settings"].get(setting) != now["settings"].get(setting):
            yield f"of a change to {setting}"
    for part, old, new in zip(parts, before["parts"], now["parts"], strict=False):
        if old["key"] != new["key"]:
            yield _change(identities, part, old, new)


def _change(identities: Identities, part: Part, old: dict[str, Any], new: dict[str, Any]) -> str:
    if old["version"] != new["version"]:
        return f"{part.identifier} has gone from version {old['version']} to {new['version']}"
    if old["code"] == new["code"]:
        changed = identities.changes_since(part, old["key"])
        verb = "have" if len(changed) > 1 else "has"
        return f"{listing(changed, most=MOST_NAMED)} {verb} changed"
    if part.builtin or old["options"] != new["options"]:
        return f"the options of {part.identifier} have changed"
    return f"the code of {part.identifier}, or a value that it uses, has changed"
