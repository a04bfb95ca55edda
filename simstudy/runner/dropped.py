"""Says what the results have now that a run will leave out, and how to get it back."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

from simstudy.core.errors import listing
from simstudy.io.messages import argument
from simstudy.results.folder import read_manifest
from simstudy.runner.plan import Plan
from simstudy.runner.state import read_status

MOST_NAMED = 6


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
    paths = {os.path.basename(path): os.path.relpath(path) for path in saved.get("plugins", ())}
    files = [paths.get(n, n) for n in old["extra_plugins"] if n not in plan.study.extra_plugins]
    given = [f"the function {name} as a plugin" for name in saved.get("functions", ())]
    return [argument("plugins", files)] if files else given[:1]
