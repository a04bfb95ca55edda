"""Spends further replicates where they can close a verdict.

It goes in rounds. Each is chosen from the counts of the rounds before, and from nothing else, so
that an interrupted run takes the same path again, through the blocks that it has stored.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from simstudy.core.data import Array
from simstudy.core.errors import InputError, suggest
from simstudy.io.messages import counted, say
from simstudy.performance.bounds import Focus, Rule
from simstudy.report.advice.ranking import judge
from simstudy.report.view import View
from simstudy.results.stored import StoredResults
from simstudy.results.verdicts import (
    CLAIM,
    HOLDS,
    UNDECIDED,
    bounded,
    fails_too_often,
    own_counts,
    verdict_on,
    with_settled,
)
from simstudy.runner.dispatch.dispatcher import Dispatcher
from simstudy.runner.dispatch.sources import BlockTasks
from simstudy.runner.plan import Plan
from simstudy.runner.stored.blocks import corrected
from simstudy.runner.stored.settled import SettledWork, Wanted
from simstudy.store.parts import Store

WIDTH = 4  # the configurations on which a verdict starts, and that join for each one that passes


class Settling:
    """The study's results must be up to date. `before_work` is called before the first new fit."""

    def __init__(
        self,
        plan: Plan,
        store: Store,
        dispatcher: Dispatcher,
        focus: Focus,
        before_work: Callable[[], None],
    ) -> None:
        self._plan, self._store, self._dispatcher = plan, store, dispatcher
        self._focus, self._before_work = focus, before_work
        self._places = {method.name: place for place, method in enumerate(plan.code.methods)}
        self._blocks = np.zeros(plan.applies.shape, dtype=int)
        self._work = self._stored_work()
        self._fits = 0

    def run(self) -> int:
        """Gives the number of fits that were computed."""
        view = View(StoredResults(self._plan.study.paths.results))
        counts = _in_focus(own_counts(view.stored, view.design), self._focus)
        for scope in view.scopes:
            if len(own := counts[counts["row"].isin(scope.rows)]):
                _Rounds(self, scope, own).run()
        return self._fits

    def next_blocks(self, cells: pd.DataFrame, round_number: int) -> Wanted:
        """What one verdict needs next."""
        rule = self._plan.study.rule
        method, jobs = self._places[cells["method"].iloc[0]], self._plan.job_of[cells["row"]]
        if self._dispatcher.has_banned(method):
            return {}
        blocks = self._blocks[jobs, method]
        looks = np.searchsorted(rule.looks, blocks, side="right") - 1
        chosen = next_cells(cells, looks, rule, round_number)
        stops = next_stops(cells.iloc[chosen], blocks[chosen], rule).tolist()
        return {(job, method): stop for job, stop in zip(jobs[chosen].tolist(), stops, strict=True)}

    def compute(self, wanted: Wanted, purpose: str) -> pd.DataFrame:
        """Gives the rows of settle.parquet for these blocks."""
        if tasks := list(self._work.tasks(wanted)):
            if not self._fits:
                self._before_work()
            missing = np.zeros(self._blocks.shape, dtype=int)
            for task in tasks:
                missing[task.job, task.methods] += task.stop - task.start
            self._fits += int(missing.sum())
            self._dispatcher.run(BlockTasks(self._plan, self._store, tasks, missing, purpose))
            self._work = self._stored_work()
        for cell, blocks in wanted.items():
            self._blocks[cell] = blocks
        return self._work.table(wanted).to_pandas()

    def _stored_work(self) -> SettledWork:
        return SettledWork(self._plan, self._store, corrected(self._plan, self._store.index())[0])


class _Rounds:
    """Those of the study, or of a scenario that is judged by itself, from its `own` counts."""

    def __init__(self, settling: Settling, view: View, own: pd.DataFrame) -> None:
        self._settling, self._view, self._own = settling, view, own
        self._counts = [own]  # the latest first, for it replaces an earlier one
        self._rounds = 0

    def run(self) -> None:
        self._decide()
        self._confirm()
        self._tell_doubts()

    def _decide(self) -> None:
        counts = self._own
        while True:
            wanted, claims = Wanted(), []
            for _, cells in bounded(counts, self._view.design, self._view.rule).groupby("claim"):
                if verdict_on(cells) == UNDECIDED:
                    claims.append(cells[CLAIM].iloc[:1])
                    _add(wanted, self._settling.next_blocks(cells, self._rounds))
            if not wanted:
                return
            later = self._advance(wanted, f"{counted(len(claims), 'verdict')} open")
            counts = pd.concat([later, counts]).merge(pd.concat(claims))

    def _confirm(self) -> None:
        """The best method that holds goes on until it would hold even as the luckiest of all. If
        it cannot, the next one does. Looks stored by other runs must not steer this one."""
        view = self._view
        view.hit_counts = pd.concat(self._counts, ignore_index=True)
        queues = [
            (verdicts, list(verdicts.standings.sound))
            for estimand, level, measure in view.claims
            if (verdicts := judge(view, estimand, level, is_test=measure != "coverage"))
        ]
        while True:
            wanted, counts = Wanted(), pd.concat(self._counts, ignore_index=True)
            for verdicts, queue in queues:
                while queue:
                    claim = pd.Series([queue[0], verdicts.estimand, verdicts.level], index=CLAIM)
                    own = counts[(counts[CLAIM] == claim).all(axis=1)]
                    cells = bounded(own, view.design, self._view.rule, verdicts.rivals)
                    if verdict_on(cells) == HOLDS:
                        queue.clear()
                    elif more := self._settling.next_blocks(cells, self._rounds):
                        _add(wanted, more)
                        break
                    else:
                        queue.pop(0)
            if not wanted:
                return
            self._advance(wanted, "confirming the best methods")

    def _tell_doubts(self) -> None:
        cells = bounded(pd.concat(self._counts), self._view.design, self._view.rule)
        for method in cells["method"][cells["doubted"]].unique():
            say(
                f'"{method}" says that it is equivariant, but its intervals do not cover as often '
                "as that implies. So only their plain hits were counted."
            )

    def _advance(self, wanted: Wanted, purpose: str) -> pd.DataFrame:
        """Compute these blocks, and give the counts after them."""
        self._rounds += 1
        words = self._view.scenario, f"round {self._rounds}", purpose
        settled = self._settling.compute(wanted, ", ".join(filter(None, words)))
        later = with_settled(self._own, settled, self._view.design)[len(self._own) :]
        self._counts.insert(0, later)
        return later


def _add(wanted: Wanted, more: Wanted) -> None:
    wanted.update({cell: max(blocks, wanted.get(cell, 0)) for cell, blocks in more.items()})


def _in_focus(counts: pd.DataFrame, focus: Focus) -> pd.DataFrame:
    known = list(counts["estimand"].unique())
    if focus.estimand not in (None, *known):
        hint = suggest(str(focus.estimand), known, list_all=True)
        raise InputError(f'there is no verdict on "{focus.estimand}" to settle. {hint}')
    return focus.of(counts)


def next_cells(cells: pd.DataFrame, looks: Array, rule: Rule, round_number: int) -> Array:
    """The places among the cells of an open verdict that are to get their next look.

    To hold, every configuration must pass. So the most doubtful go first, and the others follow
    only as those pass: a method that sits on the floor then costs a few configurations' limit,
    and not everyone's. To fall short, one is enough, and any that looks low enough may try.
    """
    floor, share = cells["floor"].iloc[0], cells["share"].fillna(0).to_numpy()
    passed, movable = cells["lower"].to_numpy() >= floor, looks < len(rule.looks) - 1
    movable &= cells["n"].to_numpy() > 0
    z = -special.ndtri(rule.upper_tail(np.array(1), len(cells)))
    tried = (cells["n"] + cells["failed"]).to_numpy()
    spread = np.fmin(floor * (1 - floor), np.where(looks > 0, cells["variance"] * tried, np.nan))
    visible = z * np.sqrt(spread / rule.settle_replicates)
    suspects = np.flatnonzero(movable & (share < floor - visible))
    chosen = suspects[np.argsort(cells["upper"].to_numpy()[suspects], kind="stable")]
    chosen = chosen[: WIDTH * 2 ** min(round_number // 2, 20)]
    if (passed | movable).all() and not fails_too_often(cells, rule):
        doubtful = np.flatnonzero(~passed)
        order = np.lexsort((share[doubtful], -looks[doubtful]))
        chosen = np.union1d(chosen, doubtful[order][: WIDTH * (1 + (passed & (looks > 0)).sum())])
    return chosen


def next_stops(cells: pd.DataFrame, blocks: Array, rule: Rule) -> Array:
    """The next look, or a stop before it at which integrated chances are likely to pass."""
    share, lower, floor, scored = cells[["share", "lower", "floor", "scored"]].to_numpy(float).T
    looks, stops = np.array(rule.looks), np.array(rule.stops)
    look = looks[np.searchsorted(looks, blocks, side="right")]
    with np.errstate(all="ignore"):  # a bound closes in at a rate between 1 / n and its root
        needed = np.maximum(blocks * ((share - lower) / (share - floor)) ** 1.5, blocks + 1)
    is_near = (scored > 0) & (share > floor) & (needed < look)
    return np.asarray(stops[np.searchsorted(stops, np.where(is_near, needed, look))])
