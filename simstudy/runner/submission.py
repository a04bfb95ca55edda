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
from simstudy.cluster.batch_queue import COORDINATOR, STARTED, WORKER, BatchQueue
from simstudy.cluster.profile import Profile, walltime_seconds
from simstudy.cluster.queues import QueueError
from simstudy.core.errors import IncompleteError, InputError, about
from simstudy.design.study import load_study
from simstudy.io.files import writing
from simstudy.io.messages import say
from simstudy.io.workspace import StudyPaths, locate
from simstudy.results.folder import read_manifest
from simstudy.runner.backends import cluster_opener, sized_profile
from simstudy.runner.plan import make_plan
from simstudy.runner.run import Summary, describe_problem, run_study
from simstudy.runner.state import locked, run_options, write_status
from simstudy.runner.stored_work import StoredWork
from simstudy.runner.try_plugins import try_plugins
from simstudy.store.parts import Store

HANDOVER_SECONDS = (15.0, 600.0)  # before its walltime; within these limits, a tenth of it
LOCK_SECONDS = 300.0  # that a successor waits for its predecessor to finish


@dataclass(frozen=True)
class Submission:
    """All that a submitted coordinator is told. Its paths are absolute."""

    study: str
    workspace: str
    profile: str
    plugins: list[str]
    replicates: int | None
    workers: int | None
    report: bool
    successor: bool = False

    def paths(self) -> StudyPaths:
        return locate(self.study, self.workspace)

    def queue_profile(self) -> Profile:
        profile = sized_profile(Path(self.profile), self.workers)
        if profile.kind == "existing":
            raise InputError(f'{self.profile}: kind "existing" has no queue. Use `run --cluster`.')
        return profile


def _coordinator_files(
    submission: Submission, batch_queue: BatchQueue, profile: Profile, name: str
) -> dict[str, str]:
    arguments = [json.dumps(asdict(submission), ensure_ascii=False)]
    with about(submission.profile):
        return batch_queue.files(
            profile.for_coordinator(), name, "simstudy.cli.coordinator", arguments
        )


def scripts(submission: Submission) -> dict[str, str]:
    """The files of the coordinator's job and of one job of workers. Nothing is written."""
    paths, profile = submission.paths(), submission.queue_profile()
    make_plan(load_study(paths, submission.plugins, submission.replicates))
    batch_queue = BatchQueue(profile.kind, paths.jobs)
    files = _coordinator_files(submission, batch_queue, profile, batch_queue.new_name(COORDINATOR))
    return files | batch_queue.worker_files(profile, batch_queue.new_name(WORKER))


def submit(submission: Submission) -> Path:
    """Check all that can be checked here, then queue the coordinator. Gives its log."""
    paths, profile = submission.paths(), submission.queue_profile()
    batch_queue = BatchQueue(profile.kind, paths.jobs)
    batch_queue.queue.require()
    name = batch_queue.new_name(COORDINATOR)
    files = _coordinator_files(submission, batch_queue, profile, name)
    plan = make_plan(load_study(paths, submission.plugins, submission.replicates))
    read_manifest(paths.results)
    with locked(paths):
        if waiting := batch_queue.live_jobs(COORDINATOR):
            raise IncompleteError(
                f'"{paths.name}" is already in the queue, as job {waiting[0].id}. '
                "Wait for it, or cancel it first."
            )
        work = StoredWork(plan, Store(paths.jobs))
        for culprit in try_plugins(plan, work.missing()).items():
            say(describe_problem(plan, *culprit))
        with writing(paths.jobs):
            plan.study.cubes.save()  # another processor might move the points
        try:
            batch_queue.submit(files)
        except QueueError as error:
            raise InputError(f"{submission.profile}: the queue refused the job.\n{error}") from None
        progress = {"jobs": len(plan.job_of), "done": work.jobs_done()}
        options = run_options(submission.plugins, submission.replicates)
        write_status(paths, **_queued(profile, name), **progress, **options)
    return batch_queue.log(name)


def _queued(profile: Profile, name: str) -> dict[str, str | None]:
    return {"state": "queued", "error": None, "queue": profile.kind, "coordinator": name}


def coordinate(submission: Submission) -> Summary | None:
    """The run inside the coordinator's job. None if it has been handed over to a successor."""
    paths, profile = submission.paths(), submission.queue_profile()
    walltime = walltime_seconds(profile.for_coordinator().walltime)
    margin = min(max(walltime / 10, HANDOVER_SECONDS[0]), HANDOVER_SECONDS[1], walltime / 2)
    deadline = float(os.environ.get(STARTED) or time.time()) + walltime - margin
    open_backend = cluster_opener(paths, profile, deadline, adopt=submission.successor)

    def open_in_time(blocks: int) -> AbstractContextManager[Backend]:
        if time.time() > deadline:  # a successor would get no further
            raise IncompleteError("the walltime is too short to start. Raise coordinator_walltime.")
        return open_backend(blocks)

    try:
        return run_study(
            paths,
            open_in_time,
            plugins=submission.plugins,
            replicates=submission.replicates,
            patience=LOCK_SECONDS,
        )
    except WalltimeNear:
        batch_queue = BatchQueue(profile.kind, paths.jobs)
        name = batch_queue.new_name(COORDINATOR)
        with locked(paths, LOCK_SECONDS):
            batch_queue.submit(
                _coordinator_files(replace(submission, successor=True), batch_queue, profile, name)
            )
            write_status(paths, **_queued(profile, name))
        say(f"The walltime is near. The run goes on in {batch_queue.log(name)}")
        return None
