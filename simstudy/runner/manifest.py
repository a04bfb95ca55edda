"""Describes a run in the manifest of its results."""

from __future__ import annotations

import datetime
import hashlib
import inspect
import json
from typing import Any

from simstudy.core.estimands import INSIDE, TRUE, UNKNOWN, UNSELECTED
from simstudy.core.version import RESULTS_FORMAT
from simstudy.io.files import bundled
from simstudy.io.processes import package_versions
from simstudy.models.selection import MECHANISM, selection_mark_of
from simstudy.runner.plan import Plan
from simstudy.runner.stored.blocks import StoredWork


def make_manifest(
    work: StoredWork, problems: list[str], timing: dict[str, Any] | None
) -> dict[str, Any]:
    plan, done = work.plan, work.jobs_done()
    manifest = {
        "format": RESULTS_FORMAT,
        "study": _resolved(plan),
        "plugins": plan.plugin_hashes,
        "jobs": len(plan.job_of),
        "done": done,
        "complete": done == len(plan.job_of),
        "problems": problems,
        "stress_counts_failures": True,
    }
    content = hashlib.sha256(json.dumps([manifest, plan.study.published], default=str).encode())
    for part in (
        plan.keys[plan.job_of].tobytes(),
        repr(plan.code.keys + plan.code.measure_keys).encode(),
        work.have.data,
    ):
        content.update(part)
    return manifest | {
        "content": content.hexdigest(),  # equal if and only if the tables would be
        "inputs": plan.study.inputs,
        "versions": package_versions(),
        "written": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "run_time": timing,
    }


def _resolved(plan: Plan) -> dict[str, Any]:
    study = plan.study
    is_bundled = study.paths.file.resolve().parent == bundled("designs")
    return {
        "name": study.paths.name,
        "file": study.paths.file.name,
        "bundled": is_bundled,
        "description": study.description,
        "seed": study.seed,
        "replicates": study.replicates,
        "levels": study.levels,
        "draws": study.draws,
        "alternative": study.alternative,
        "tolerance": study.rule.tolerance,
        "settle_replicates": study.rule.settle_replicates,
        **({"by_scenario": True} if study.by_scenario else {}),
        "extra_plugins": study.extra_plugins,
        "measures": {
            m.name: {"meaning": m.summary, "per_level": m.per_level} for m in study.measures
        },
        "labels": study.labels,
        **_hypotheses(plan),
        "job_of": plan.job_of.tolist() if len(plan.jobs) < len(plan.job_of) else [],
        "scenarios": [
            {
                "name": scenario.name,
                "model": scenario.model.name,
                "summary": scenario.model.summary,
                "configurations": len(scenario.configurations),
                "design": {k: v for k, v in scenario.given.items() if k not in ("name", "model")},
                "derived": scenario.derived,
                "per_trial": [name for name, p in scenario.parameters.items() if p.per_study],
                "meanings": {name: p.meaning for name, p in scenario.model.parameters.items()},
                "defaults": {
                    name: _plain(v)
                    for name, v in scenario.model.options.items()
                    if v is not inspect.Parameter.empty
                },
            }
            for scenario in study.scenarios
        ],
        "methods": [
            {
                "name": method.name,
                "summary": method.summary,
                "own": not method.builtin or (method.name in study.variants and not is_bundled),
                "options": {k: _plain(v) for part in method.parts for k, v in part.options.items()},
                "runs": bool(runs),
                "parts": [part.stream for part in method.parts],
                "changed": [
                    name
                    for part in method.parts
                    for name, value in part.options.items()
                    if _plain(value) != _plain(part.defaults[name])
                ],
                "draws": any("draws" in part.arguments for part in method.all_parts),
                "fallback": method.fallback and method.fallback.name,
                "skipped": plan.skipped.get(method.name, {}),
                "ignores_groups": bool(meets_groups) and not method.grouped,
            }
            for method, runs, meets_groups in zip(
                study.methods, plan.runs, plan.applies[plan.dependent].sum(axis=0), strict=True
            )
        ],
    }


def _hypotheses(plan: Plan) -> dict[str, dict[str, str]]:
    """A mark for each estimand and configuration. A user's model need not take its truths from
    parameters of the same name. Older readers know no `INSIDE`, so that has a key of its own."""
    names = dict.fromkeys(name for zeros in plan.zeros for name in zeros)
    truths = {n: "".join(plan.zeros[job].get(n, UNKNOWN) for job in plan.job_of) for n in names}
    marks = {"nulls": plan.study.nulls, "zero_truths": truths}
    found = {
        key: {n: m.replace(INSIDE, TRUE) for n, m in own.items()} for key, own in marks.items()
    }
    if any(MECHANISM in job.values for job in plan.jobs):  # the parameters alone do not tell
        own = (c.values for c in plan.study.configurations)
        marks_of = (selection_mark_of(values) if MECHANISM in values else UNKNOWN for values in own)
        found["mechanisms"] = {UNSELECTED: "".join(marks_of)}
    return found | {"inside": {n: m for n, m in (truths | plan.study.nulls).items() if INSIDE in m}}


def _plain(value: Any) -> Any:
    """An option as JSON, without the addresses that other objects print."""
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, float) and value - value != 0:
        return str(value)
    simple = value is None or isinstance(value, str | int | float)
    return value if simple else getattr(value, "__name__", type(value).__name__)
