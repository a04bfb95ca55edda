"""Searches a study's ranges for where each method does worst."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from simstudy.core.catalogue import Method
from simstudy.core.errors import IncompleteError, InputError, listing, suggest
from simstudy.core.estimands import TRUE, TWO_SIDED
from simstudy.core.limits import MAX_WORKERS, checked_count, place_of_level
from simstudy.design.study import Plugin
from simstudy.execution.sandbox import Crash
from simstudy.execution.search import Search, WorstCase, possible_searches, search
from simstudy.io.messages import chosen_names, say
from simstudy.io.workspace import StudyPaths
from simstudy.results.folder import read_manifest
from simstudy.runner.check import try_claims
from simstudy.runner.dispatch.dispatcher import Dispatcher, Opener
from simstudy.runner.dispatch.sources import TaskSource
from simstudy.runner.plan import Plan, last_run_plan
from simstudy.runner.run import add_measures, complete, publish_run, writing_run
from simstudy.runner.stored.changes import dropped
from simstudy.runner.stored.redo import Redo, discard_as_asked
from simstudy.runner.stored.state import run_options
from simstudy.runner.stored.worst_cases import GridCell, WorstCases, cells_of
from simstudy.simulation.survey import zero_truths

# The replicates of one search. They follow from the kind of method and never from its measured
# speed, so that the result is the same on any machine.
BUDGET, SLOW_BUDGET = 6_000_000, 300_000
THRIFT = 0.125  # the share of those that a search takes, if it can integrate the chances


@dataclass(frozen=True)
class StressRequest:
    """What is to be searched. What is left out means all, or the level nearest to 0.95."""

    methods: Sequence[str] = ()
    estimand: str | None = None
    level: float | None = None
    scenario: str | None = None
    budget: int | None = None


class Finding(NamedTuple):
    cell: GridCell
    method: str
    entry: dict[str, Any]  # as `WorstCases` keeps it


class Stressed(NamedTuple):
    plan: Plan
    findings: list[Finding]
    problems: list[str]


def stress_study(
    paths: StudyPaths,
    open_backend: Opener,
    request: StressRequest,
    plugins: Sequence[Plugin] = (),
    quiet: bool = False,
) -> Stressed:
    began, tell = time.monotonic(), (lambda _: None) if quiet else say
    plan = last_run_plan(paths, plugins)
    searches = _searches(plan, request)
    options = {key: run_options(plugins, None)[key] for key in ("plugins", "functions") if plugins}
    for note in dropped(plan):
        tell(note)
    with writing_run(plan, options) as store:
        discard_as_asked(Redo(), plan, store, tell)
        with Dispatcher(plan, open_backend, quiet) as dispatcher:
            dispatcher.parallel = min(MAX_WORKERS, len(searches))
            # Finished results are brought up to date, since the findings must be of their methods.
            if (read_manifest(paths.results) or {}).get("complete"):
                complete(plan, store, dispatcher, tell)
                add_measures(plan, store, dispatcher, tell)
            stored = WorstCases(plan)
            if missing := [pair for pair in searches if stored.get(*pair) is None]:
                try_claims(plan)
                tell(f"{paths.name}: {len(missing):,} of {len(searches):,} searches to do.")
                dispatcher.run(_SearchTasks(plan, stored, missing))
        problems = publish_run(plan, store, dispatcher, began)
    findings = [
        Finding(cell, plan.code.methods[one.method].name, entry)
        for cell, one in searches
        if (entry := stored.get(cell, one))
    ]
    return Stressed(plan, findings, problems)


def _searches(plan: Plan, request: StressRequest) -> list[tuple[GridCell, Search]]:
    names = [scenario.name for scenario in plan.study.scenarios]
    if request.scenario not in (None, *names):
        raise InputError(
            f'unknown scenario "{request.scenario}". {suggest(str(request.scenario), names)}'
        )
    cells = [cell for cell in cells_of(plan) if request.scenario in (None, cell.scenario.name)]
    if not cells:
        raise InputError(
            f"{plan.study.paths.file}: there is nothing to search, for no parameter is a range. "
            "Give one as, for example, tau2 = { range = [0, 1] }."
        )
    methods, level = plan.code.methods, place_of_level(plan.study.levels, request.level)
    chosen = chosen_names([m.name for m in methods], request.methods, "is in this study")
    thrift = THRIFT if request.budget is None else 1.0
    trials = [
        (
            cell,
            Search(cell.space, place, "", "", level, _budget(method, cell, request.budget), thrift),
        )
        for place, method in enumerate(methods)
        for cell in cells
        if method.name in chosen and plan.applies[cell.jobs, place].any()
    ]
    with plan.sandbox() as sandbox:
        possible = sandbox.call(
            possible_searches, [one for _, one in trials], _without_boundary(plan)
        )
    if isinstance(possible, Crash):
        raise IncompleteError(f"{possible.culprit or 'a method'} {possible.reason}")
    found = [(cell, one) for (cell, _), own in zip(trials, possible, strict=True) for one in own]
    estimands = list(dict.fromkeys(one.estimand for _, one in found))
    if not found:
        raise InputError(
            "there is nothing to search: no interval with a true value, and no test whose "
            f"hypothesis is true within the ranges, comes from {listing(chosen, most=8)}"
        )
    if request.estimand not in (None, *estimands):
        raise InputError(
            f'these methods have no interval or test to judge for "{request.estimand}". '
            f"They have: {listing(estimands)}."
        )
    return [pair for pair in found if request.estimand in (None, pair[1].estimand)]


def _without_boundary(plan: Plan) -> set[str]:
    """The estimands for which no configuration gives a one-sided test its size."""
    if plan.code.alternative == TWO_SIDED:
        return set()
    zeros = plan.zeros or plan.call(zero_truths, plan.jobs, parts=plan.code.models.values())
    marks = {pair for own in zeros for pair in own.items()}
    return {name for name, _ in marks if (name, TRUE) not in marks}


def _budget(method: Method, cell: GridCell, given: int | None) -> int:
    if given is not None:
        return checked_count("budget", given, 10_000, 10**10)
    parts = (*method.all_parts, cell.scenario.model)
    is_quick = all(part.batched and not (part.slow or "draws" in part.arguments) for part in parts)
    return BUDGET if is_quick else SLOW_BUDGET


class _SearchTasks(TaskSource):
    """A search is one task, so that no round of its optimiser waits for the network."""

    def __init__(
        self, plan: Plan, stored: WorstCases, pairs: list[tuple[GridCell, Search]]
    ) -> None:
        super().__init__(search, len(pairs))
        self._code, self._stored = plan.code, stored
        self._cells = {id(one): cell for cell, one in pairs}
        self._waiting.extend(sorted((one for _, one in pairs), key=lambda s: -s.configuration.k))

    def next_bundle(self, seconds: float) -> list[Search]:
        while self._waiting:
            one = self._waiting.popleft()
            parts = (
                *self._code.methods[one.method].all_parts,
                self._code.models[one.configuration.model],
            )
            if not any(part.identifier in self.banned for part in parts):
                return [one]
        return []

    def finish(self, task: Search, result: WorstCase) -> None:
        self._stored.put(self._cells[id(task)], task, result)
        self.finished, self.seconds = self.finished + 1, self.seconds + result.seconds

    def progress(self) -> tuple[str, dict[str, Any]]:
        return f"{self.finished:,} of {self.total:,} searches", {}
