"""Puts a study's coordinator in the queue, and hands over from one coordinator to the next."""

from __future__ import annotations

import json
import os
import time
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from simstudy.cluster.backend import Backend
from simstudy.cluster.batch import WalltimeNear
from simstudy.cluster.batch_queue import COORDINATOR, STARTED, WORKER, Station
from simstudy.cluster.profile import Profile, walltime_seconds
from simstudy.cluster.queues import QueueError
from simstudy.core.errors import IncompleteError, InputError, about
from simstudy.design.study import load_study
from simstudy.io.files import writing
from simstudy.io.messages import say
from simstudy.io.workspace import Place, locate
from simstudy.results.folder import read_manifest
from simstudy.runner.backends import cluster_opener, sized_profile
from simstudy.runner.plan import make_plan
from simstudy.runner.run import Summary, describe_problem, run_study
from simstudy.runner.state import locked, options_note, write_note
from simstudy.runner.stored_work import Holdings
from simstudy.runner.try_plugins import try_plugins
from simstudy.store.parts import Store

HANDOVER_SECONDS = (15.0, 600.0)  # before its walltime; within these limits, a tenth of it
LOCK_SECONDS = 300.0  # that a successor waits for its predecessor to finish


@dataclass(frozen=True)
class Order:
    """All that a submitted coordinator is told. Its paths are absolute."""

    study: str
    workspace: str
    profile: str
    plugins: list[str]
    replicates: int | None
    workers: int | None
    report: bool
    successor: bool = False

    def place(self) -> Place:
        return locate(self.study, self.workspace)

    def queue_profile(self) -> Profile:
        profile = sized_profile(Path(self.profile), self.workers)
        if profile.kind == "existing":
            raise InputError(f'{self.profile}: kind "existing" has no queue. Use `run --cluster`.')
        return profile


def _coordinator_files(
    order: Order, station: Station, profile: Profile, name: str
) -> dict[str, str]:
    arguments = [json.dumps(asdict(order), ensure_ascii=False)]
    with about(order.profile):
        return station.files(profile.for_coordinator(), name, "simstudy.cli.coordinator", arguments)


def scripts(order: Order) -> dict[str, str]:
    """The files of the coordinator's job and of one job of workers. Nothing is written."""
    place, profile = order.place(), order.queue_profile()
    make_plan(load_study(place, order.plugins, order.replicates))
    station = Station(profile.kind, place.jobs)
    files = _coordinator_files(order, station, profile, station.new_name(COORDINATOR))
    return files | station.worker_files(profile, station.new_name(WORKER))


def submit(order: Order) -> Path:
    """Check all that can be checked here, then queue the coordinator. Gives its log."""
    place, profile = order.place(), order.queue_profile()
    station = Station(profile.kind, place.jobs)
    station.queue.require()
    name = station.new_name(COORDINATOR)
    files = _coordinator_files(order, station, profile, name)
    plan = make_plan(load_study(place, order.plugins, order.replicates))
    read_manifest(place.results)
    with locked(place):
        if waiting := station.live_jobs(COORDINATOR):
            raise IncompleteError(
                f'"{place.name}" is already in the queue, as job {waiting[0].id}. '
                "Wait for it, or cancel it first."
            )
        holdings = Holdings(plan, Store(place.jobs))
        for culprit in try_plugins(plan, holdings.missing()).items():
            say(describe_problem(plan, *culprit))
        with writing(place.jobs):
            plan.study.cubes.save()  # another processor might move the points
        try:
            station.submit(files)
        except QueueError as error:
            raise InputError(f"{order.profile}: the queue refused the job.\n{error}") from None
        progress = {"jobs": len(plan.job_of), "done": holdings.jobs_done()}
        options = options_note(order.plugins, order.replicates)
        write_note(place, **_queued(profile, name), **progress, **options)
    return station.log(name)


def _queued(profile: Profile, name: str) -> dict[str, str | None]:
    return {"state": "queued", "error": None, "queue": profile.kind, "coordinator": name}


def coordinate(order: Order) -> Summary | None:
    """The run inside the coordinator's job. None if it has been handed over to a successor."""
    place, profile = order.place(), order.queue_profile()
    walltime = walltime_seconds(profile.for_coordinator().walltime)
    margin = min(max(walltime / 10, HANDOVER_SECONDS[0]), HANDOVER_SECONDS[1], walltime / 2)
    deadline = float(os.environ.get(STARTED) or time.time()) + walltime - margin
    open_backend = cluster_opener(place, profile, deadline, adopt=order.successor)

    def open_in_time(blocks: int) -> AbstractContextManager[Backend]:
        if time.time() > deadline:  # a successor would get no further
            raise IncompleteError("the walltime is too short to start. Raise coordinator_walltime.")
        return open_backend(blocks)

    try:
        return run_study(
            place,
            open_in_time,
            plugins=order.plugins,
            replicates=order.replicates,
            patience=LOCK_SECONDS,
        )
    except WalltimeNear:
        station = Station(profile.kind, place.jobs)
        name = station.new_name(COORDINATOR)
        with locked(place, LOCK_SECONDS):
            station.submit(
                _coordinator_files(replace(order, successor=True), station, profile, name)
            )
            write_note(place, **_queued(profile, name))
        say(f"The walltime is near. The run goes on in {station.log(name)}")
        return None
