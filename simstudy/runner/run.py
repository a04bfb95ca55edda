"""One run of a study, from its file to its results."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from simstudy.core.errors import InputError, SimstudyError, listing
from simstudy.core.limits import MAX_WORKERS, place_of_level
from simstudy.design.study import Plugin, load_study
from simstudy.io.files import writing
from simstudy.io.messages import argument, counted, say
from simstudy.io.system import ENDING_SIGNALS
from simstudy.io.workspace import StudyPaths
from simstudy.performance.bounds import Focus
from simstudy.results.folder import REPORT_FILES, read_manifest
from simstudy.runner.check import describe_problem, try_claims, try_plugins
from simstudy.runner.dispatch.dispatcher import Dispatcher, Opener
from simstudy.runner.dispatch.sources import BlockTasks, MeasureTasks
from simstudy.runner.migration.adoption import keep_inventory
from simstudy.runner.plan import Plan, make_plan
from simstudy.runner.publish import expect_new_figures, publish
from simstudy.runner.stored.blocks import StoredWork
from simstudy.runner.stored.changes import dropped, set_aside_damaged, why_computed_again
from simstudy.runner.stored.measures import MeasuredWork
from simstudy.runner.stored.redo import Redo, discard_as_asked, drop_jobs
from simstudy.runner.stored.same_data import MOVED, DataChecks
from simstudy.runner.stored.state import locked, read_status, run_options, write_status
from simstudy.store.parts import Store

Tell: TypeAlias = Callable[[str], None]
_OTHER_DATA = "gives other data each time that it is called, so methods cannot be compared in "


@dataclass(frozen=True)
class Summary:
    """What a run did."""

    plan: Plan
    computed: int  # jobs
    seconds: float
    problems: list[str]  # plugins that hung or crashed, whose work is unfinished
    settled: int | None = None  # the fits that settling computed, if it was asked for
    measured: int = 0  # the added measures that had figures to compute
    report_removed: bool = False
    focus: Focus = field(default_factory=Focus)


def run_study(
    paths: StudyPaths,
    open_backend: Opener,
    *,
    plugins: Sequence[Plugin] = (),
    replicates: int | None = None,
    settle: bool = False,
    level: float | None = None,
    estimand: str | None = None,
    redo: Redo | None = None,
    quiet: bool = False,
    patience: float = 2.0,
) -> Summary:
    began, tell = time.monotonic(), (lambda _: None) if quiet else say
    plan = make_plan(load_study(paths, plugins, replicates))
    if not settle and (level, estimand) != (None, None):
        raise InputError(f"a level or an estimand narrows {argument('settle', True)}, so add that")
    levels = plan.study.levels
    focus = Focus(None if level is None else levels[place_of_level(levels, level)], estimand)
    for note in (*notes_on(plan), *dropped(plan)):
        tell(note)
    had_report = (paths.results / REPORT_FILES).exists()
    with writing_run(plan, run_options(plugins, replicates), patience) as store:
        discard_as_asked(redo or Redo(), plan, store, tell)
        with Dispatcher(plan, open_backend, quiet) as dispatcher:
            dispatcher.parallel = MAX_WORKERS if settle else 1
            computed = complete(plan, store, dispatcher, tell)
            measured = add_measures(plan, store, dispatcher, tell)
            settled = _settle(plan, store, dispatcher, tell, began, focus) if settle else None
        problems = publish_run(plan, store, dispatcher, began)
    removed = had_report and not (paths.results / REPORT_FILES).exists()
    return Summary(
        plan, computed, time.monotonic() - began, problems, settled, measured, removed, focus
    )


class _DataMovedError(Exception):
    """The study's own work has been computed again, so settling must start anew."""


def _settle(
    plan: Plan, store: Store, dispatcher: Dispatcher, tell: Tell, began: float, focus: Focus
) -> int:
    from simstudy.runner.settle import Settling  # pandas is slow to import

    def check_data() -> None:
        if complete(plan, store, dispatcher, tell, checks_all=True):
            raise _DataMovedError

    publish_run(plan, store, dispatcher, began)
    try_claims(plan)
    with suppress(_DataMovedError):
        return Settling(plan, store, dispatcher, focus, check_data).run()
    add_measures(plan, store, dispatcher, tell)
    publish_run(plan, store, dispatcher, began)
    return Settling(plan, store, dispatcher, focus, lambda: None).run()


@contextmanager
def writing_run(plan: Plan, options: dict[str, Any], patience: float = 2.0) -> Iterator[Store]:
    """The study's store, under its lock and with its status kept true."""
    paths = plan.study.paths
    read_manifest(paths.results)  # results of a newer format are not to be replaced
    keep_inventory(paths)
    with locked(paths, patience), _keeping_status(plan, options), _terminate_as_interrupt():
        store = Store(paths.jobs)
        for problem in store.problems():
            say(f"{problem}. Its work will be done again; the rest is kept.")
        store.tidy()
        for note in set_aside_damaged(paths):
            say(note)
        with writing(paths.jobs):
            plan.study.cubes.save()
        yield store


def complete(
    plan: Plan, store: Store, dispatcher: Dispatcher, tell: Tell, checks_all: bool = False
) -> int:
    """Compute what is missing of the study's own replicates. Gives the jobs that were finished."""
    work = StoredWork(plan, store)
    write_status(plan.study.paths, done=work.jobs_done())
    if (missing := work.missing()).any():
        dispatcher.culprits |= try_plugins(plan, missing)
        for reason in why_computed_again(work):
            tell(reason)
    due = missing.any(axis=1) | MeasuredWork(work).missing.any(axis=(1, 2)) | checks_all
    dispatcher.parallel = max(dispatcher.parallel, int(due.sum()) * len(plan.wanted))
    checks = DataChecks(work, due & ~work.mixed)
    if checks.total:
        dispatcher.run(checks)
    moved, finished = checks.moved | work.mixed, np.zeros(len(plan.jobs), dtype=bool)
    for _ in range(2):  # only the new work shows that a later block has moved
        if moved.any():
            count = counted(int(moved[plan.job_of].sum()), "configuration")
            say(f"Computed again, because {MOVED}: all methods in {count}.")
            drop_jobs(work, moved)
            work = StoredWork(plan, store)
        if not (missing := work.missing()).any():
            break
        source = _missing_blocks(work, tell)
        del work  # its index is large, and soon out of date
        try:
            dispatcher.run(source)
        finally:
            write_status(plan.study.paths, done=source.jobs_done)
        work = StoredWork(plan, store)
        finished |= missing.any(axis=1) & ~work.missing().any(axis=1)
        if not (moved := work.mixed).any():
            break
    for job in np.flatnonzero(work.mixed):
        model = plan.code.models[plan.jobs[job].model]
        dispatcher.culprits.setdefault(model.identifier, _OTHER_DATA + plan.jobs[job].label)
    return int(finished[plan.job_of].sum())


def _missing_blocks(work: StoredWork, tell: Tell) -> BlockTasks:
    plan, paths, missing = work.plan, work.plan.study.paths, work.missing()
    jobs, methods = len(plan.job_of) - work.jobs_done(), int(missing.any(axis=0).sum())
    tell(f"{paths.name}: {counted(jobs, 'job')} to do, for {counted(methods, 'method')}.")
    expect_new_figures(paths)
    return BlockTasks(plan, work.store, work.tasks(), missing)


def add_measures(plan: Plan, store: Store, dispatcher: Dispatcher, tell: Tell) -> int:
    """Compute what is missing of the measures that the study adds. Gives how many they were."""
    if not plan.code.measures:
        return 0
    work = MeasuredWork(StoredWork(plan, store))
    if names := work.unfinished():
        tell(f"{plan.study.paths.name}: working out {listing(names)}.")
        dispatcher.parallel = max(dispatcher.parallel, int(work.missing.any(axis=(1, 2)).sum()))
        expect_new_figures(plan.study.paths)
        dispatcher.run(MeasureTasks(work))
    return len(names)


def publish_run(plan: Plan, store: Store, dispatcher: Dispatcher, began: float) -> list[str]:
    """Write the results as they now stand. Gives the problems of plugins that hung or crashed."""
    problems = [describe_problem(plan, *culprit) for culprit in dispatcher.culprits.items()]
    timing = {
        "worker_seconds": round(dispatcher.seconds, 1),
        "tasks": dispatcher.bundles,
        "seconds": round(time.monotonic() - began, 1),
    }
    work = StoredWork(plan, store)
    plan.identities.save()
    publish(work, problems, timing if dispatcher.bundles else None)
    write_status(plan.study.paths, done=work.jobs_done(), error=" ".join(problems) or None)
    return problems


def notes_on(plan: Plan) -> list[str]:
    """The study's own notes, and the methods that were asked for but apply nowhere."""
    idle: dict[str, list[str]] = {}
    for method, applies in zip(plan.study.methods, plan.runs, strict=True):
        if method.name in plan.study.named and not applies:
            idle.setdefault(next(iter(plan.skipped[method.name].values())), []).append(method.name)
    skips = [f"Skipped {', '.join(names)}: {reason}." for reason, names in idle.items()]
    return plan.study.notes + skips


@contextmanager
def _keeping_status(plan: Plan, options: dict[str, Any]) -> Iterator[None]:
    """Keep the status file true."""
    paths = plan.study.paths
    paths.save()
    file = str(paths.file.resolve())
    other = read_status(paths).get("file", file)
    if other != file and os.path.isfile(other):
        say(f'{other} is also named "{paths.name}". Its results are replaced; its work is kept.')
    write_status(paths, state="running", jobs=len(plan.job_of), error=None, file=file, **options)
    try:
        yield
    except Exception as error:
        message = str(error) if isinstance(error, SimstudyError) else repr(error)
        write_status(paths, state="failed", error=message)
        raise
    except BaseException:
        write_status(paths, state="interrupted")
        raise
    else:
        write_status(paths, state="failed" if read_status(paths).get("error") else "done")
    finally:
        write_status(paths, seconds_left=None, workers=0)


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """A queue or a closed terminal ends a run as Ctrl-C does: work is stored, workers are ended."""
    main = threading.current_thread() is threading.main_thread()
    numbers = ENDING_SIGNALS if main else ()
    taken = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
