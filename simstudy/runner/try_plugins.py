"""Tries each plugin and variant on a few replicates before any work is dispatched."""

from __future__ import annotations

from contextlib import nullcontext

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import about
from simstudy.execution.tasks import Crash
from simstudy.io.messages import say
from simstudy.runner.plan import Plan
from simstudy.simulation.probe import MOST_CONFIGURATIONS, Hopeless, try_method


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
    if not pending:
        return problems
    with plan.sandbox() as sandbox:
        for place, method in pending:
            own = {part.identifier for part in method.parts if not part.builtin}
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


def describe_problem(
    plan: Plan,
    culprit: str,
    reason: str,
    sequel: str = " Its work is unfinished; the rest is done.",
) -> str:
    code = plan.code
    parts = [*code.models.values(), *(p for m in code.methods for p in m.parts), *code.measures]
    location = next(part.location for part in parts if part.identifier == culprit)
    is_late = "return within" in reason
    advice = " To allow more time, raise time_limit in the study file." * is_late
    return f"{location}: {culprit} {reason}.{sequel}{advice}"
