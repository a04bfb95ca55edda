"""Spends further replicates where they can close a verdict.

It goes in rounds. Each is chosen from the counts of the rounds before, and from nothing else, so
that an interrupted run takes the same path again, through the blocks that it has stored.
"""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd
from scipy import special

from simstudy.core.data import Array
from simstudy.io.messages import counted
from simstudy.performance.bounds import Rule
from simstudy.results.stored import Design, StoredResults
from simstudy.results.verdicts import (
    CLAIM,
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
from simstudy.runner.stored.blocks import SettledWork, corrected
from simstudy.store.parts import Store

WIDTH = 4  # the configurations on which a verdict starts, and that join for each one that passes


def settle_verdicts(plan: Plan, store: Store, dispatcher: Dispatcher) -> int:
    """The study's results must be up to date. Gives the number of fits that were computed."""
    stored, rule = StoredResults(plan.study.paths.results), plan.study.rule
    design, places = Design(stored), {m.name: place for place, m in enumerate(plan.code.methods)}
    counts = own = own_counts(stored, design)
    looks, computed = np.zeros(plan.applies.shape, dtype=int), 0
    work = SettledWork(plan, store, corrected(plan, store.index())[0])
    for round_number in itertools.count():
        wanted, open_claims = {}, []
        for _, cells in bounded(counts, design, rule).groupby("claim") if len(counts) else ():
            method, jobs = places[cells["method"].iloc[0]], plan.job_of[cells["row"]]
            if verdict_on(cells) == UNDECIDED and not dispatcher.has_banned(method):
                open_claims.append(cells[CLAIM].iloc[:1])
                for job in jobs[
                    next_cells(cells, looks[jobs, method], rule, round_number)
                ].tolist():
                    wanted[job, method] = int(looks[job, method]) + 1
        if not wanted:
            break
        if tasks := list(work.tasks(wanted)):
            missing = np.zeros(looks.shape, dtype=int)
            for task in tasks:
                missing[task.job, task.methods] += task.stop - task.start
            computed += int(missing.sum())
            purpose = f"round {round_number + 1}, {counted(len(open_claims), 'verdict')} open"
            dispatcher.run(BlockTasks(plan, store, tasks, missing, purpose))
            work = SettledWork(plan, store, corrected(plan, store.index())[0])
        for cell, look in wanted.items():
            looks[cell] = look
        later = with_settled(own, work.table(wanted).to_pandas(), design).iloc[len(own) :]
        counts = pd.concat([counts, later]).merge(pd.concat(open_claims))
    return computed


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
    visible = z * np.sqrt(floor * (1 - floor) / rule.settle_replicates)
    suspects = np.flatnonzero(movable & (share < floor - visible))
    chosen = suspects[np.argsort(cells["upper"].to_numpy()[suspects], kind="stable")]
    chosen = chosen[: WIDTH * 2 ** min(round_number // 2, 20)]
    if (passed | movable).all() and not fails_too_often(cells, rule):
        doubtful = np.flatnonzero(~passed)
        order = np.lexsort((share[doubtful], -looks[doubtful]))
        chosen = np.union1d(chosen, doubtful[order][: WIDTH * (1 + (passed & (looks > 0)).sum())])
    return chosen
