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
from simstudy.io.workspace import Place
from simstudy.results.folder import read_manifest
from simstudy.runner.dispatch import Dispatcher
from simstudy.runner.plan import Plan, make_plan
from simstudy.runner.progress import Meter
from simstudy.runner.publish import publish
from simstudy.runner.state import locked, options_note, read_note, write_note
from simstudy.runner.stored_work import Holdings
from simstudy.runner.task_queue import Agenda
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
    place: Place,
    open_backend: Opener,
    *,
    plugins: Sequence[Plugin] = (),
    replicates: int | None = None,
    quiet: bool = False,
    patience: float = 2.0,
) -> Summary:
    began, tell = time.monotonic(), (lambda _: None) if quiet else say
    plan = make_plan(load_study(place, plugins, replicates))
    read_manifest(place.results)  # results of a newer format are not to be replaced
    for note in notes_on(plan):
        tell(note)
    with locked(place, patience), _noted(plan, plugins, replicates), _terminate_as_interrupt():
        store = Store(place.jobs)
        for complaint in store.complaints():
            say(f"{complaint}. Its work will be done again; the rest is kept.")
        store.tidy()
        with writing(place.jobs):
            plan.study.cubes.save()
        holdings = Holdings(plan, store)
        before, problems, timing = holdings.jobs_done(), [], None
        write_note(place, done=before)
        if (missing := holdings.missing()).any():
            culprits = try_plugins(plan, missing)
            jobs, methods = len(plan.job_of) - before, int(missing.any(axis=0).sum())
            tell(f"{place.name}: {counted(jobs, 'job')} to do, for {counted(methods, 'method')}.")
            blocks = int(missing.any(axis=1).sum()) * len(plan.wanted)
            agenda = Agenda(holdings)
            del holdings  # its index is large, and soon out of date
            timing = _compute(plan, agenda, store, open_backend(blocks), culprits, quiet)
            problems = [describe_problem(plan, *culprit) for culprit in culprits.items()]
            holdings = Holdings(plan, store)
            timing["seconds"] = round(time.monotonic() - began, 1)
        publish(holdings, problems, timing)
        done, state = holdings.jobs_done(), "failed" if problems else "done"
        write_note(place, state=state, done=done, error=" ".join(problems) or None)
    return Summary(plan, done - before, time.monotonic() - began, problems)


def _compute(
    plan: Plan,
    agenda: Agenda,
    store: Store,
    opening: AbstractContextManager[Backend],
    culprits: dict[str, str],
    quiet: bool,
) -> dict[str, Any]:
    for culprit in culprits:
        agenda.ban(culprit)
    dispatcher, place = Dispatcher(plan, agenda, store, culprits), plan.study.place
    try:
        with Meter(place, agenda, len(plan.job_of), quiet) as meter, opening as backend:
            dispatcher.run(backend, lambda: meter.tick(backend.threads()))
    finally:
        write_note(place, done=agenda.jobs_done)
    return {"worker_seconds": round(agenda.seconds, 1), "tasks": dispatcher.tasks}


def notes_on(plan: Plan) -> list[str]:
    """The study's own notes, and the methods that were asked for but apply nowhere."""
    idle: dict[str, list[str]] = {}
    for method, applies in zip(plan.study.methods, plan.runs, strict=True):
        if method.name in plan.study.named and not applies:
            idle.setdefault(next(iter(plan.skipped[method.name].values())), []).append(method.name)
    skips = [f"Skipped {', '.join(names)}: {reason}." for reason, names in idle.items()]
    return plan.study.notes + skips


def describe_problem(plan: Plan, culprit: str, reason: str) -> str:
    parts = [*plan.toolkit.models.values(), *(p for m in plan.toolkit.methods for p in m.parts)]
    location = next(part.location for part in parts if part.identifier == culprit)
    advice = " To allow more time, raise time_limit in the study file." * ("within" in reason)
    return f"{location}: {culprit} {reason}. Its work is unfinished; the rest is done.{advice}"


@contextmanager
def _noted(plan: Plan, plugins: Sequence[Plugin], replicates: int | None) -> Iterator[None]:
    """Keep the note true."""
    place, options = plan.study.place, options_note(plugins, replicates)
    file = str(place.file.resolve())
    other = read_note(place).get("file", file)
    if other != file and os.path.isfile(other):
        say(f'{other} is also named "{place.name}". Its results are replaced; its work is kept.')
    write_note(place, state="running", jobs=len(plan.job_of), error=None, file=file, **options)
    try:
        yield
    except Exception as error:
        message = str(error) if isinstance(error, SimstudyError) else repr(error)
        write_note(place, state="failed", error=message)
        raise
    except BaseException:
        write_note(place, state="interrupted")
        raise
    finally:
        write_note(place, seconds_left=None, workers=0)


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
