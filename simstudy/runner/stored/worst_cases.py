"""The worst cases that `stress` has found, as they are stored and published."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from simstudy.core import streams
from simstudy.core.formula import Formula
from simstudy.design.hypotheses import is_true
from simstudy.design.scenario import Scenario
from simstudy.design.search_space import SearchSpace, search_spaces
from simstudy.execution.search import REVISION, Search, WorstCase
from simstudy.io.files import read_json, write_json, writing
from simstudy.results import tables
from simstudy.runner.plan import Plan, configurations_table
from simstudy.runner.stored.blocks import misjudged_ties

FILE = "stress.json"


class GridCell(NamedTuple):
    """One cell of a scenario's grids. `jobs` are those of the study's configurations in it."""

    scenario: Scenario
    space: SearchSpace
    jobs: np.ndarray


def cells_of(plan: Plan) -> Iterator[GridCell]:
    first = 0
    for scenario in plan.study.scenarios:
        own = plan.job_of[first : first + len(scenario.configurations)]
        first += len(own)
        if spaces := search_spaces(scenario):
            for space, jobs in zip(spaces, np.split(own, len(spaces)), strict=True):
                yield GridCell(scenario, space, jobs)


class WorstCases:
    """Each is kept under its method's and its cell's keys, so an edit of either retires it."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._file = plan, plan.study.paths.jobs / FILE
        self._entries: dict[str, list[dict[str, Any]]] = read_json(self._file) or {}

    def _key(self, cell: GridCell, method: int) -> str:
        keys = int(self._plan.keys[cell.jobs[0]]), self._plan.code.keys[method]
        return str(streams.key(*keys, cell.space.identity, REVISION))

    def _claim(self, search: Search) -> dict[str, Any]:
        return {"estimand": search.estimand, "level": self._plan.study.levels[search.level]}

    def _null(self, estimand: str) -> Formula | None:
        nulls = (part.null for method in self._plan.code.methods for part in method.parts)
        return next((null[estimand] for null in nulls if estimand in null), None)

    def _current(self, cell: GridCell, method: int) -> Iterator[dict[str, Any]]:
        """A test's finding holds for the hypothesis under which it was searched for. An older one
        does not name it, and stands if the hypothesis is true at its point."""
        for entry in self._entries.get(self._key(cell, method), ()):
            null, model = self._null(entry["estimand"]), cell.scenario.model
            if entry["measure"] == "coverage":
                yield entry
            elif "null" in entry:
                if entry["null"] == (null and str(null)):
                    yield entry
            elif not misjudged_ties(self._plan.code.methods[method], [entry["level"]]):
                point = cell.space.configuration(model, entry["point"], 0)
                if null is None or is_true(null, point, model):
                    yield entry

    def get(self, cell: GridCell, search: Search) -> dict[str, Any] | None:
        wanted = self._claim(search) | {"budget": search.budget}
        # Older searches overlooked failures, which methods for counts have where events are rare.
        may_fail = "counts" in self._plan.code.methods[search.method].needs
        entries = (
            entry
            for entry in self._current(cell, search.method)
            if "seeks_failures" in entry or not (may_fail or entry["failed"])
        )
        return next((entry for entry in entries if wanted.items() <= entry.items()), None)

    def put(self, cell: GridCell, search: Search, found: WorstCase) -> None:
        """It replaces a search with another budget. The caller holds the study's lock."""
        key, claim = self._key(cell, search.method), self._claim(search)
        others = [e for e in self._entries.get(key, ()) if not claim.items() <= e.items()]
        entry = claim | {"measure": search.measure, "budget": search.budget} | found._asdict()
        entry["seeks_failures"] = True
        entry["null"] = self._null(search.estimand) and str(self._null(search.estimand))
        self._entries[key] = sorted([*others, entry], key=lambda e: (e["estimand"], e["level"]))
        with writing(self._file.parent):
            write_json(self._file, self._entries)

    def forget(self, methods: Iterable[int], jobs: np.ndarray | None = None) -> None:
        """For methods that are to be computed again, everywhere or in the cells of the jobs that a
        mask picks. The caller holds the study's lock."""
        if self._entries:
            for cell, method in itertools.product(cells_of(self._plan), methods):
                if jobs is None or jobs[cell.jobs].any():
                    self._entries.pop(self._key(cell, method), None)
            with writing(self._file.parent):
                write_json(self._file, self._entries)

    def table(self) -> pa.Table | None:
        """As stress.parquet. None if no search is stored for the study as it now is."""
        plan, figures, places = self._plan, [], []
        for cell in cells_of(plan) if self._entries else ():
            for place, method in enumerate(plan.code.methods):
                for entry in self._current(cell, place):
                    claim = (entry[name] for name in ("estimand", "level", "measure"))
                    figures.append(
                        [method.name, *claim, *figure_of(entry), entry["n"], entry["failed"]]
                    )
                    found = cell.space.configuration(cell.scenario.model, entry["point"], 0)
                    places.append((cell.scenario, found))
        if not figures:
            return None
        return tables.stress_table(figures, configurations_table(plan.study, places))


def figure_of(entry: dict[str, Any]) -> tuple[float | None, float | None]:
    """The coverage or size with failures counted against it, and its Monte Carlo error."""
    hits, n = entry["hits"], entry["n"] + entry["failed"]
    if not n:
        return None, None
    share = (hits if entry["measure"] == "coverage" else n - hits) / n
    return share, float(np.sqrt(share * (1 - share) / n))
