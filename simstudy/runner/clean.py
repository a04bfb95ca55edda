"""Removes stored work that a study no longer uses."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import listing
from simstudy.design.study import Plugin
from simstudy.io.messages import counted
from simstudy.io.workspace import StudyPaths
from simstudy.runner.migration.adoption import keep_inventory
from simstudy.runner.plan import Plan, last_run_plan
from simstudy.runner.stored.blocks import StoredWork
from simstudy.runner.stored.measures import MeasuredWork
from simstudy.runner.stored.settled import SettledWork
from simstudy.runner.stored.state import locked
from simstudy.store.parts import Index, Store
from simstudy.store.side_stores import estimates_store, figures_store

MOST_NAMED = 8


def clean(
    paths: StudyPaths, plugins: Sequence[Plugin], confirm: Callable[[list[str]], bool]
) -> int | None:
    """Ask `confirm` about a list of what would go. Gives the bytes freed, if any went."""
    # Work counts as used if the file asks for it, or if the last run's options did.
    plans = [last_run_plan(paths, plugins)]
    if plans[0].study.replicates != plans[0].study.planned:
        plans.append(last_run_plan(paths, plugins, plans[0].study.planned))
    if not paths.jobs.is_dir():
        confirm([])
        return None
    with locked(paths):
        store = Store(paths.jobs)
        held = [StoredWork(plan, store) for plan in plans]
        keep = np.zeros(len(held[0].index.method), dtype=bool)
        for work in held:
            keep[work.rows] = True
        keep[SettledWork(plans[0], store, held[0].index).rows()] = True
        lines = _unused(plans[0], held[0], np.flatnonzero(~keep & ~_superseded(held[0].index)))
        beside = _unused_beside(held)
        lines += [
            f"{counted(int((~used).sum()), 'record')} in {one.folder}" for one, _, used in beside
        ]
        damaged = [*store.damaged, *(paths.jobs / "parts").glob("*.damaged")]
        lines += [f"{path}: damaged" for path in damaged]
        if not confirm(lines) or not lines:
            return None
        before = _size(paths)
        keep_inventory(paths)
        store.tidy()
        store.keep_only(held[0].index, keep)
        for one, index, used in beside:
            one.tidy()
            one.keep_only(index, used)
        return max(0, before - _size(paths))


def _unused_beside(held: list[StoredWork]) -> list[tuple[Store, Index, Array]]:
    """The stores of kept estimates and of added measures, if they hold anything unused. Each
    comes with its index, and a mask of what is used."""
    plan = held[0].plan
    estimates, figures = (
        estimates_store(plan.study.paths.jobs),
        figures_store(plan.study.paths.jobs),
    )
    kept, measured = estimates.index(), figures.index()
    is_kept = np.isin(kept.configuration, plan.keys) & np.isin(kept.method, plan.code.keys)
    is_kept &= kept.block < max(len(work.plan.wanted) for work in held)
    rows = np.concatenate([MeasuredWork(work).used_rows() for work in held])
    is_measured = np.isin(np.arange(len(measured.block)), rows)
    found = [(estimates, kept, is_kept), (figures, measured, is_measured)]
    return [(store, index, used) for store, index, used in found if not used.all()]


def _superseded(index: Index) -> Array:
    """The earlier pieces of a block. They go too, but hold nothing of their own."""
    order = np.lexsort((index.replicates, index.block, index.method, index.configuration))
    keys = np.stack([index.configuration, index.method, index.block])[:, order]
    superseded = np.zeros(len(order), dtype=bool)
    superseded[order[:-1]] = (keys[:, 1:] == keys[:, :-1]).all(axis=0)
    return superseded


def _size(paths: StudyPaths) -> int:
    return sum(path.stat().st_size for path in paths.jobs.glob("**/parts/*"))


def _unused(plan: Plan, work: StoredWork, rows: Array) -> list[str]:
    index, current = work.index, {method.name for method in plan.code.methods}
    names = work.store.read(index, rows, ["name"])["name"].to_pylist()
    same_job = np.isin(index.configuration[rows], plan.keys).tolist()
    same_method = np.isin(index.method[rows], plan.code.keys).tolist()
    found: dict[str, Counter[str]] = {}
    for name, job, method in zip(names, same_job, same_method, strict=True):
        if name not in current:
            reason = "methods that are not in the study"
        elif not job:
            reason = "configurations that are not in the study (or another seed or model)"
        elif not method:
            reason = "earlier code or options, or other levels or draws"
        else:
            reason = "replicates that are not asked for"
        found.setdefault(reason, Counter())[name] += 1
    return [
        f"{counted(blocks.total(), 'block')} of {reason}: {listing(blocks, most=MOST_NAMED)}"
        for reason, blocks in found.items()
    ]
