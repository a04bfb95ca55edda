"""Puts a study's coordinator in the queue, and hands over from one coordinator to the next."""

from __future__ import annotations

import json
import os
import shlex
import time
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from simstudy.cluster.backend import Backend
from simstudy.cluster.batch import WalltimeNear, cancel_workers
from simstudy.cluster.profile import Profile, walltime_seconds
from simstudy.cluster.queues.common import STUCK, QueueBusy, QueueError
from simstudy.cluster.study_jobs import COORDINATOR, STARTED, WORKER, StudyJobs, never_starts
from simstudy.core.errors import IncompleteError, InputError, SimstudyError, about
from simstudy.design.study import load_study
from simstudy.io.files import writing
from simstudy.io.messages import say
from simstudy.io.workspace import StudyPaths, locate
from simstudy.results.folder import read_manifest
from simstudy.runner.check import describe_problem, try_plugins
from simstudy.runner.dispatch.backends import cluster_opener, queue_status, sized_profile
from simstudy.runner.migration.adoption import keep_inventory
from simstudy.runner.plan import make_plan
from simstudy.runner.run import Summary, run_study
from simstudy.runner.stored.blocks import StoredWork
from simstudy.runner.stored.changes import dropped
from simstudy.runner.stored.redo import Discard, Redo
from simstudy.runner.stored.state import locked, run_options, write_status
from simstudy.store.parts import Store

HANDOVER_SECONDS = (15.0, 600.0)  # before its walltime; within these limits, a tenth of it
STOPPING_SECONDS = 60.0  # at most, with no successor to submit
LOCK_SECONDS = 300.0  # that a successor waits for its predecessor to finish
REASON_SECONDS = 5.0  # for Slurm to replace its first reason with a precise one
IDLE_COORDINATORS = 24  # in a row, after which workers that have not started are given up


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
    settle: bool = False
    level: float | None = None
    estimand: str | None = None
    successor: bool = False
    idle_coordinators: int = 0  # those just before this one that got no work done

    def paths(self) -> StudyPaths:
        return locate(self.study, self.workspace)

    def queue_profile(self) -> Profile:
        profile = sized_profile(Path(self.profile), self.workers)
        if profile.kind == "existing":
            raise InputError(f'{self.profile}: kind "existing" has no queue. Use `run --cluster`.')
        return profile


def _coordinator_files(
    submission: Submission, study_jobs: StudyJobs, profile: Profile, name: str
) -> dict[str, str]:
    arguments = [json.dumps(asdict(submission), ensure_ascii=False)]
    with about(submission.profile):
        script = study_jobs.script(profile, "simstudy.cli.coordinator", arguments)
        return study_jobs.queue.files(profile.for_coordinator(), name, script)


def scripts(submission: Submission) -> dict[str, str]:
    """The files of the coordinator's job and of one job of workers. Nothing is written."""
    paths, profile = submission.paths(), submission.queue_profile()
    make_plan(load_study(paths, submission.plugins, submission.replicates))
    study_jobs = StudyJobs.of(profile, paths.jobs)
    coordinator, worker = map(study_jobs.new_name, (COORDINATOR, WORKER))
    files = _as_sent(study_jobs, _coordinator_files(submission, study_jobs, profile, coordinator))
    if profile.nodes:
        return files | {f"{worker}.sh": study_jobs.worker_script(profile, worker)}
    return files | _as_sent(study_jobs, study_jobs.worker_files(profile, worker))


def _as_sent(study_jobs: StudyJobs, files: dict[str, str]) -> dict[str, str]:
    """With a last comment that shows the command, whose flags count before the header."""
    *_, last = files
    command = shlex.join(study_jobs.queue.submission(study_jobs.logs / last))
    return files | {last: f"{files[last]}# Submitted with: {command}\n"}


def submit(submission: Submission, redo: Redo | None = None) -> Path:
    """Check all that can be checked here, then queue the coordinator. Gives its log.

    What is to be done again is dropped here, once, and the coordinators simply find it missing.
    """
    paths, profile = submission.paths(), submission.queue_profile()
    study_jobs = StudyJobs.of(profile, paths.jobs)
    study_jobs.require()
    name = study_jobs.new_name(COORDINATOR)
    files = _coordinator_files(submission, study_jobs, profile, name)
    plan = make_plan(load_study(paths, submission.plugins, submission.replicates))
    read_manifest(paths.results)
    with locked(paths):
        if waiting := study_jobs.live_jobs(COORDINATOR):
            raise IncompleteError(
                f'"{paths.name}" is already in the queue, as job {waiting[0].id}. '
                "Wait for it, or cancel it first."
            )
        work = StoredWork(plan, Store(paths.jobs))
        discard = Discard(redo, work) if redo else None
        for culprit in try_plugins(plan, work.missing()).items():
            say(describe_problem(plan, *culprit))
        with writing(paths.jobs):
            plan.study.cubes.save()  # another processor might move the points
        with about(submission.profile):
            _submit_checked(study_jobs, files)
        for note in dropped(plan):
            say(note)
        if discard:
            keep_inventory(paths)
            discard.commit(say)
            work = StoredWork(plan, work.store)
        progress = {"jobs": len(plan.job_of), "done": work.jobs_done()}
        options = run_options(submission.plugins, submission.replicates)
        write_status(paths, **_queued(profile, name), **progress, **options)
    return study_jobs.log(name)


def _submit_checked(study_jobs: StudyJobs, files: dict[str, str]) -> None:
    """A queue may accept a job that it will never start."""
    try:
        study_jobs.submit(files)
    except QueueBusy:
        raise
    except QueueError as error:
        raise InputError(f"the queue refused the job.\n{error}") from None
    with suppress(QueueError):  # the job is in, and `status` will show its reason
        for pause in (0, REASON_SECONDS):
            time.sleep(pause)
            hopeless = [
                job
                for job in study_jobs.jobs(COORDINATOR)
                if job.state == STUCK or study_jobs.queue.is_hopeless(job)
            ]
            if not hopeless:
                return
        study_jobs.cancel(hopeless, patience=0)
        raise InputError(f"the coordinator's {never_starts(hopeless[0])}")


def _queued(profile: Profile, name: str) -> dict[str, str | None]:
    return {"state": "queued", "error": None, "coordinator": name} | queue_status(profile)


def coordinate(submission: Submission) -> Summary | None:
    """The run inside the coordinator's job. None if it has been handed over to a successor."""
    paths, profile = submission.paths(), submission.queue_profile()
    walltime = walltime_seconds(profile.for_coordinator().walltime)
    longest = STOPPING_SECONDS if profile.nodes else HANDOVER_SECONDS[1]
    margin = min(max(walltime / 10, HANDOVER_SECONDS[0]), longest, walltime / 2)
    deadline = float(os.environ.get(STARTED) or time.time()) + walltime - margin
    open_backend = cluster_opener(paths, profile, deadline, adopt=submission.successor)

    def open_in_time(blocks: int) -> AbstractContextManager[Backend]:
        if time.time() > deadline:  # a successor would get no further
            key = "walltime" if profile.nodes else "coordinator_walltime"
            raise IncompleteError(f"the walltime is too short to start. Raise {key}.")
        return open_backend(blocks)

    try:
        return run_study(
            paths,
            open_in_time,
            plugins=submission.plugins,
            replicates=submission.replicates,
            settle=submission.settle,
            level=submission.level,
            estimand=submission.estimand,
            patience=LOCK_SECONDS,
        )
    except WalltimeNear as near:
        with locked(paths, LOCK_SECONDS):
            try:
                _hand_over(submission, profile, near)
            except SimstudyError as error:
                write_status(paths, state="failed", error=str(error))
                if not profile.nodes:
                    cancel_workers(profile, paths.jobs)
                raise
        return None


def _hand_over(submission: Submission, profile: Profile, near: WalltimeNear) -> None:
    again = "Finished work is kept: submit the study again to go on."
    if profile.nodes:
        raise IncompleteError(f"the allocation's walltime is over. {again}")
    idle = 0 if near.worked else submission.idle_coordinators + 1
    if idle >= IDLE_COORDINATORS:
        reasons = f" The workers wait for: {', '.join(near.reasons)}." if near.reasons else ""
        raise IncompleteError(
            f"{idle} coordinators in a row got no work done.{reasons} If workers can start, but "
            f"late, raise coordinator_walltime. {again}"
        )
    paths = submission.paths()
    study_jobs = StudyJobs.of(profile, paths.jobs)
    name = study_jobs.new_name(COORDINATOR)
    successor = replace(submission, successor=True, idle_coordinators=idle)
    try:
        study_jobs.submit(_coordinator_files(successor, study_jobs, profile, name))
    except QueueError as error:
        raise IncompleteError(f"the next coordinator was not queued. {again}\n{error}") from None
    write_status(paths, **_queued(profile, name))
    say(f"The walltime is near. The run goes on in {study_jobs.log(name)}")
