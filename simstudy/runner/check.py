"""Small trials: a plugin file against the contract, and the plugins and the cost of a run."""

from __future__ import annotations

import inspect
import json
import tempfile
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.core.catalogue import Part
from simstudy.core.data import Array
from simstudy.core.errors import PACKAGE_DIR, IncompleteError, InputError, about
from simstudy.design.scenario import assumed_meanings
from simstudy.design.study import load_study
from simstudy.execution.measuring import examine_measure
from simstudy.execution.sandbox import Crash, Sandbox
from simstudy.execution.tasks import seconds_per_replicate
from simstudy.io.messages import say
from simstudy.io.workspace import StudyPaths
from simstudy.plugins.loading import load_file
from simstudy.runner.plan import Plan, make_plan
from simstudy.simulation.equivariance import try_claim
from simstudy.simulation.trials import (
    MOST_CONFIGURATIONS,
    Findings,
    Hopeless,
    examine_method,
    examine_model,
    try_method,
    try_model,
)

MOST_SCENARIOS = 4
_USUAL = {"tau2": 0.1, "delta": 0.2, "sigma2": 4.0, "size": 30}
SAMPLES = 8  # jobs that are timed


def check_plugin(file: Path, study: StudyPaths | None) -> Iterator[tuple[Part, Findings | None]]:
    """The findings on each part, on a study's data or on stock data. None if no data suit it."""
    parts = load_file(file)
    with tempfile.TemporaryDirectory() as folder:
        plan = make_plan(load_study(study or _stock_study(parts, Path(folder)), [file]))
    with plan.sandbox() as sandbox:
        for part in parts:
            found = _merged(list(_trials(plan, part, sandbox)))
            if found and (remark := plan.identities.unseen_reading().get(part.identifier)):
                found.remarks.append(remark)
            if found and part.kind == "model":
                found.remarks += assumed_meanings(part).values()
            yield part, found


def _stock_study(parts: list[Part], folder: Path) -> StudyPaths:
    """The stock scenarios, and one for each new model whose parameters can be guessed."""
    text = (PACKAGE_DIR / "templates" / "check.toml").read_text("utf-8")
    for number, part in enumerate(parts):
        required = {n for n, default in part.options.items() if default is inspect.Parameter.empty}
        if part.kind == "model" and required <= {"beta", *_USUAL}:
            keys = {"name": f"own {number}", "model": part.name, "k": 8}
            keys |= {name: value for name, value in _USUAL.items() if name in required}
            lines = [f"{key} = {json.dumps(v, ensure_ascii=False)}" for key, v in keys.items()]
            text += "\n".join(["\n[[scenario]]", *lines, ""])
    (folder / "check.toml").write_text(text, "utf-8")
    return StudyPaths(folder / "check.toml", "check", folder)


def _trials(plan: Plan, part: Part, sandbox: Sandbox) -> Iterator[Findings]:
    calls: list[tuple[Any, ...]]
    if part.kind == "model":
        calls = [(examine_model, job) for job in plan.jobs if job.model == part.name][:1]
    elif part.kind == "measure":
        place = [measure.name for measure in plan.code.measures].index(part.name)
        jobs = {job.scenario: j for j, job in enumerate(plan.jobs)}
        calls = [
            (examine_measure, place, np.flatnonzero(plan.applies[j]).tolist(), plan.jobs[j])
            for j in list(jobs.values())[:MOST_SCENARIOS]
        ]
    else:
        calls = [
            (examine_method, place, plan.jobs[job])
            for place, method in enumerate(plan.code.methods)
            if method.parts[-1].identifier == part.identifier
            for job in np.flatnonzero(plan.applies[:, place])
        ]
        calls = [call for call in calls if call[1] == calls[0][1]]  # a rule with one estimator
        calls = list({call[-1].scenario: call for call in calls}.values())[:MOST_SCENARIOS]
    for call in calls:
        try:
            reply = sandbox.call(*call)
        except InputError as error:
            reply = Findings([str(error)])
        if isinstance(reply, Crash):
            yield Findings([reply.reason])
            return
        where = f' on "{call[-1].scenario}"'
        reply.remarks = [remark + where * remark.endswith(")") for remark in reply.remarks]
        yield reply


def _merged(trials: list[Findings]) -> Findings | None:
    if not trials:
        return None
    faults = next((trial.faults for trial in trials if trial.faults), [])
    remarks = list(dict.fromkeys(remark for trial in trials for remark in trial.remarks))
    if not faults and not any(trial.answered for trial in trials):
        faults = ["gave no answer on any replicate"]
    return Findings(faults, remarks, seconds=float(np.median([t.seconds for t in trials])))


def try_plugins(plan: Plan, missing: Array) -> dict[str, str]:
    """Raises for a plugin that breaks the contract. Gives those that hang, crash or raise on
    every replicate, with why."""
    problems: dict[str, str] = {}
    tried: set[str] = set()
    pending = [
        (place, method)
        for place, method in enumerate(plan.code.methods)
        if not method.builtin or method.name in plan.study.variants
    ]
    due = (plan.jobs[job] for job in np.flatnonzero(missing.any(axis=1)))
    scenarios = {job.scenario: job for job in due if not plan.code.models[job.model].builtin}
    if not (pending or scenarios):
        return problems
    with plan.sandbox() as sandbox:
        remarks = {job.model: sandbox.call(try_model, job) for job in scenarios.values()}
        for name, remark in remarks.items():
            if isinstance(remark, str):
                model = plan.code.models[name]
                say(f"{model.location}: {model.identifier} {remark}")
        for place, method in pending:
            own = {part.identifier for part in method.all_parts if not part.builtin}
            own |= plan.study.variants & {method.name}
            jobs = np.flatnonzero(missing[:, place] == plan.study.replicates)  # with none stored
            if own <= tried or own & problems.keys() or not len(jobs):
                continue
            tried |= own
            spread = np.linspace(0, len(jobs) - 1, MOST_CONFIGURATIONS).round().astype(int)
            sample = [plan.jobs[j] for j in np.unique(jobs[spread])]
            with about(plan.study.paths.file) if method.builtin else nullcontext():
                reply = sandbox.call(try_method, place, sample)
            if isinstance(reply, str):
                say(f'"{method.name}" {reply}')
            everywhere = len(jobs) == plan.applies[:, place].sum()  # new ones may just be hard
            if isinstance(reply, Hopeless) and reply.culprit and everywhere:
                problems[reply.culprit] = reply.reason
            # One that only died may have been killed from outside. The run will tell.
            if isinstance(reply, Crash) and reply.culprit and reply.certain:
                problems[reply.culprit] = f"{reply.reason} in {sample[0].label}"
    return problems


def try_claims(plan: Plan) -> None:
    """Before anything rests on them. A claim can be added without any work being done again."""
    methods = plan.code.methods
    claimed = {
        tuple(part.identifier for part in method.all_parts if not part.builtin): place
        for place, method in enumerate(methods)
        if method.equivariant and not method.builtin and plan.applies[:, place].any()
    }
    if claimed:
        with plan.sandbox() as sandbox:  # a crash is left for the run to tell
            for place in claimed.values():
                for job in np.unique(np.flatnonzero(plan.applies[:, place])[[0, -1]]):
                    sandbox.call(try_claim, place, plan.jobs[job])


def describe_problem(
    plan: Plan,
    culprit: str,
    reason: str,
    sequel: str = " Its work is unfinished; the rest is done.",
) -> str:
    code = plan.code
    parts = [*code.models.values(), *(p for m in code.methods for p in m.all_parts), *code.measures]
    location = next(part.location for part in parts if part.identifier == culprit)
    is_late = "return within" in reason
    advice = " To allow more time, raise time_limit in the study file." * is_late
    return f"{location}: {culprit} {reason}.{sequel}{advice}"


def seconds_of_work(plan: Plan, missing: Array) -> float:
    """On one core. Jobs are drawn in proportion to their work, at even steps through the study."""
    k = np.array([job.k for job in plan.jobs])
    work = missing.sum(axis=1) * k
    marks = (np.arange(SAMPLES) + 0.5) / SAMPLES * work.sum()
    jobs, counts = np.unique(np.searchsorted(np.cumsum(work), marks), return_counts=True)
    total = 0.0
    with plan.sandbox() as sandbox:
        for job, count in zip(jobs, counts, strict=True):
            methods = tuple(np.flatnonzero(missing[job]).tolist())
            each = sandbox.call(
                seconds_per_replicate, plan.jobs[job], methods, plan.study.replicates
            )
            if isinstance(each, Crash):
                raise IncompleteError(f"{each.culprit or 'a trial'} {each.reason}")
            total += count / SAMPLES * work.sum() * each / (len(methods) * k[job])
    return total
