"""One run of a study, from its file to its results."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

from simstudy.cluster.backend import Backend
from simstudy.core.errors import SimstudyError
from simstudy.design.study import Plugin, load_study
from simstudy.io.files import writing
from simstudy.io.messages import counted, say
from simstudy.io.workspace import StudyPaths
from simstudy.results.folder import read_manifest
from simstudy.runner.dispatch import Dispatcher
from simstudy.runner.plan import Plan, make_plan
from simstudy.runner.progress import ProgressDisplay
from simstudy.runner.publish import publish
from simstudy.runner.state import locked, read_status, run_options, write_status
from simstudy.runner.stored_work import StoredWork
from simstudy.runner.task_queue import TaskQueue
from simstudy.runner.try_plugins import try_plugins
from simstudy.store.parts import Store

# Opens the workers. It is called only if there is work, with the number of blocks to compute.
Opener: TypeAlias = Callable[[int], AbstractContextManager[Backend]]


@dataclass(frozen=True)
class Summary:
    """What a run did."""

    plan: Plan
    computed: int  # jobs
    seconds: float
    problems: list[str]  # plugins that hung or crashed, whose work is unfinished


def run_study(
    paths: StudyPaths,
    open_backend: Opener,
    *,
    plugins: Sequence[Plugin] = (),
    replicates: int | None = None,
    quiet: bool = False,
    patience: float = 2.0,
) -> Summary:
    began, tell = time.monotonic(), (lambda _: None) if quiet else say
    plan = make_plan(load_study(paths, plugins, replicates))
    read_manifest(paths.results)  # results of a newer format are not to be replaced
    for note in notes_on(plan):
        tell(note)
    with (
        locked(paths, patience),
        _keeping_status(plan, plugins, replicates),
        _terminate_as_interrupt(),
    ):
        store = Store(paths.jobs)
        for problem in store.problems():
            say(f"{problem}. Its work will be done again; the rest is kept.")
        store.tidy()
        with writing(paths.jobs):
            plan.study.cubes.save()
        work = StoredWork(plan, store)
        before, problems, timing = work.jobs_done(), [], None
        write_status(paths, done=before)
        if (missing := work.missing()).any():
            culprits = try_plugins(plan, missing)
            jobs, methods = len(plan.job_of) - before, int(missing.any(axis=0).sum())
            tell(f"{paths.name}: {counted(jobs, 'job')} to do, for {counted(methods, 'method')}.")
            blocks = int(missing.any(axis=1).sum()) * len(plan.wanted)
            task_queue = TaskQueue(work)
            del work  # its index is large, and soon out of date
            timing = _compute(plan, task_queue, store, open_backend(blocks), culprits, quiet)
            problems = [describe_problem(plan, *culprit) for culprit in culprits.items()]
            work = StoredWork(plan, store)
            timing["seconds"] = round(time.monotonic() - began, 1)
        publish(work, problems, timing)
        done, state = work.jobs_done(), "failed" if problems else "done"
        write_status(paths, state=state, done=done, error=" ".join(problems) or None)
    return Summary(plan, done - before, time.monotonic() - began, problems)


def _compute(
    plan: Plan,
    task_queue: TaskQueue,
    store: Store,
    opening: AbstractContextManager[Backend],
    culprits: dict[str, str],
    quiet: bool,
) -> dict[str, Any]:
    for culprit in culprits:
        task_queue.ban(culprit)
    dispatcher, paths = Dispatcher(plan, task_queue, store, culprits), plan.study.paths
    try:
        with (
            ProgressDisplay(paths, task_queue, len(plan.job_of), quiet) as progress,
            opening as backend,
        ):
            dispatcher.run(backend, lambda: progress.tick(backend.threads()))
    finally:
        write_status(paths, done=task_queue.jobs_done)
    return {"worker_seconds": round(task_queue.seconds, 1), "tasks": dispatcher.bundles}


def notes_on(plan: Plan) -> list[str]:
    """The study's own notes, and the methods that were asked for but apply nowhere."""
    idle: dict[str, list[str]] = {}
    for method, applies in zip(plan.study.methods, plan.runs, strict=True):
        if method.name in plan.study.named and not applies:
            idle.setdefault(next(iter(plan.skipped[method.name].values())), []).append(method.name)
    skips = [f"Skipped {', '.join(names)}: {reason}." for reason, names in idle.items()]
    return plan.study.notes + skips


def describe_problem(plan: Plan, culprit: str, reason: str) -> str:
    parts = [*plan.code.models.values(), *(p for m in plan.code.methods for p in m.parts)]
    location = next(part.location for part in parts if part.identifier == culprit)
    advice = " To allow more time, raise time_limit in the study file." * ("within" in reason)
    return f"{location}: {culprit} {reason}. Its work is unfinished; the rest is done.{advice}"


@contextmanager
def _keeping_status(
    plan: Plan, plugins: Sequence[Plugin], replicates: int | None
) -> Iterator[None]:
    """Keep the status file true."""
    paths, options = plan.study.paths, run_options(plugins, replicates)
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
    finally:
        write_status(paths, seconds_left=None, workers=0)


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """A queue or a closed terminal ends a run as Ctrl-C does: work is stored, workers are ended."""
    main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGHUP) if main else ()
    taken = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
