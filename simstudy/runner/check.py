"""Tests a plugin file against the contract."""

from __future__ import annotations

import inspect
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.core.catalogue import Part
from simstudy.core.errors import PACKAGE_DIR, InputError
from simstudy.design.assumed import assumed_meanings
from simstudy.design.study import load_study
from simstudy.execution.measuring import examine_measure
from simstudy.execution.sandbox import Sandbox
from simstudy.execution.tasks import Crash
from simstudy.io.workspace import StudyPaths
from simstudy.plugins.loading import load_file
from simstudy.runner.plan import Plan, make_plan
from simstudy.simulation.examine import Findings, examine_method, examine_model

MOST_CONFIGURATIONS = 4
_USUAL = {"tau2": 0.1, "delta": 0.2, "sigma2": 4.0, "size": 30}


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
            for j in list(jobs.values())[:MOST_CONFIGURATIONS]
        ]
    else:
        calls = [
            (examine_method, place, plan.jobs[job])
            for place, method in enumerate(plan.code.methods)
            if method.parts[-1].identifier == part.identifier
            for job in np.flatnonzero(plan.applies[:, place])
        ]
        calls = [call for call in calls if call[1] == calls[0][1]]  # a rule with one estimator
        calls = list({call[-1].scenario: call for call in calls}.values())[:MOST_CONFIGURATIONS]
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
