"""Drops the stored work that a user wants computed again. The same data are then used again."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from simstudy.core.catalogue import Method
from simstudy.core.data import Array
from simstudy.core.errors import IncompleteError, SimstudyError, listing
from simstudy.execution.tasks import FIRST_BLOCK
from simstudy.io.files import read_json, write_json, writing
from simstudy.io.messages import argument, chosen_names, counted
from simstudy.runner.check import describe_problem, try_plugins
from simstudy.runner.plan import Plan
from simstudy.runner.stored.blocks import StoredWork
from simstudy.runner.stored.worst_cases import WorstCases
from simstudy.store.parts import Index, Store
from simstudy.store.side_stores import estimates_store, figures_store

PENDING = "recompute.json"  # the methods whose work is yet to be dropped


@dataclass(frozen=True)
class Redo:
    """Names or globs of the methods to compute again, and whether to try failures again."""

    recompute: Sequence[str] = ()
    retry_failed: bool = False

    def __bool__(self) -> bool:
        return bool(self.recompute or self.retry_failed)

    def methods(self, plan: Plan) -> list[str]:
        """Those that are named, with the variants of them, the intervals that follow them, and the
        methods that apply any of them or fall back on it."""
        if not self.recompute:
            return []
        methods = plan.code.methods
        applied = {m.name: plan.identities.applied_by(m.all_parts) | _fallbacks(m) for m in methods}
        names = [*applied, *sorted({n for own in applied.values() for n in own} - applied.keys())]
        picked = set(chosen_names(names, self.recompute, "is in this study"))
        direct = [m for m in methods if picked & {m.name, m.parts[0].name, m.parts[0].stream}]
        return [m.name for m in methods if m in direct or picked & applied[m.name]]


def _fallbacks(method: Method) -> set[str]:
    other = method.fallback
    return {other.name, other.parts[0].name, *_fallbacks(other)} if other else set()


def discard_as_asked(redo: Redo, plan: Plan, store: Store, tell: Callable[[str], None]) -> None:
    """With what an interrupted run was to drop. The caller holds the study's lock."""
    before = _pending(plan)
    if not (redo or before):
        return
    _remember(plan, [*before, *redo.methods(plan)])
    try:
        discard = Discard(redo, StoredWork(plan, store))
    except SimstudyError:
        _remember(plan, before)
        raise
    discard.commit(tell)


def _pending(plan: Plan) -> list[str]:
    return list((read_json(plan.study.paths.jobs / PENDING) or {}).get("methods", ()))


def _remember(plan: Plan, methods: list[str]) -> None:
    file = plan.study.paths.jobs / PENDING
    with writing(file.parent):
        if methods:
            write_json(file, {"methods": methods})
        else:
            file.unlink(missing_ok=True)


def drop_jobs(work: StoredWork, jobs: Array) -> None:
    """All that is stored of the jobs that a mask picks. What follows from the sums goes first."""
    plan = work.plan
    WorstCases(plan).forget(range(len(plan.code.methods)), jobs)
    for store in (figures_store(plan.study.paths.jobs), estimates_store(plan.study.paths.jobs)):
        _drop(store, index := store.index(), np.isin(index.configuration, plan.keys[jobs]))
    _drop(work.store, work.index, np.isin(work.index.configuration, plan.keys[jobs]))


class Discard:
    """Finds the work, and makes sure that its plugins run. Nothing goes before `commit`.

    Work is picked by its method's name, whatever its key: what made one run's numbers doubtful
    holds for those at other levels, or of configurations that are not in the study just now.
    """

    def __init__(self, redo: Redo, work: StoredWork) -> None:
        plan, store = work.plan, work.store
        self._redo, self._plan, self._store, self._index = redo, plan, store, work.index
        self._again = list(dict.fromkeys([*_pending(plan), *redo.methods(plan)]))
        self._failed = set[tuple[int, str]]()
        self._doomed = self._is_recomputed(_names(store, self._index))
        if redo.retry_failed:
            self._doomed |= self._with_failures()
        names = {*self._again, *(name for _, name in self._failed)}
        affected = plan.applies & [method.name in names for method in plan.code.methods]
        if culprits := try_plugins(plan, affected * plan.study.replicates):
            problems = [describe_problem(plan, *culprit, "") for culprit in culprits.items()]
            raise IncompleteError("\n".join([*problems, "The stored work was left as it is."]))

    def _is_recomputed(self, names: list[str]) -> Array:
        again = set(self._again)
        return np.array([not again.isdisjoint((n, n.partition("+")[0])) for n in names], dtype=bool)

    def _with_failures(self) -> Array:
        """Sums cannot take a replicate in afterwards, so the whole block goes."""
        index, found = self._index, np.zeros(len(self._index.block), dtype=bool)
        rows = np.flatnonzero((index.block < len(self._plan.wanted)) | (index.block >= FIRST_BLOCK))
        table = self._store.read(index, rows, ["name", "issues"])
        noted = pc.not_equal(table["issues"], "")
        running = {method.name for method in self._plan.code.methods}
        for row, record in zip(
            rows[noted.to_numpy()], table.filter(noted).to_pylist(), strict=True
        ):
            kinds = (issue[0] for issue in json.loads(record["issues"]))
            if record["name"] in running and "error" in kinds:
                found[row] = True
                self._failed.add((int(index.configuration[row]), record["name"]))
        return found

    def commit(self, tell: Callable[[str], None]) -> None:
        """What follows from the sums goes first, so that an interruption leaves nothing stale."""
        _remember(self._plan, self._again)
        if self._redo.retry_failed:
            which = listing(sorted({name for _, name in self._failed}), most=8)
            tell(
                f"Trying the failures of {which} again." if self._failed else "Nothing has failed."
            )
        if self._again:
            tell(
                f"Computing {counted(len(self._again), 'method')} again: "
                f"{listing(self._again, most=8)}. To go on after an interruption, leave out "
                f"{argument('recompute')}."
            )
        if not (self._again or self._failed):
            return
        jobs, methods = self._plan.study.paths.jobs, self._plan.code.methods
        WorstCases(self._plan).forget([i for i, m in enumerate(methods) if m.name in self._again])
        for store, failed in ((figures_store(jobs), self._failed), (estimates_store(jobs), set())):
            names = _names(store, index := store.index())
            cells = zip(index.configuration.tolist(), names, strict=True)
            retried = np.array([cell in failed for cell in cells], dtype=bool)
            _drop(store, index, self._is_recomputed(names) | retried)
        _drop(self._store, self._index, self._doomed)
        _remember(self._plan, [])


def _names(store: Store, index: Index) -> list[str]:
    return list(store.read(index, np.arange(len(index.block)), ["name"])["name"].to_pylist())


def _drop(store: Store, index: Index, doomed: Array) -> None:
    if doomed.any():
        store.tidy()
        store.keep_only(index, ~doomed)
