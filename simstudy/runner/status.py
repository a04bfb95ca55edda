"""Where a study stands, its results so far, and how to stop it."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from simstudy.cluster.queues import QUEUES
from simstudy.cluster.queues.common import ENDING, RUNNING, STUCK, QueuedJob, QueueError
from simstudy.cluster.study_jobs import BRIEF_OUTAGE_SECONDS, COORDINATOR, StudyJobs, never_starts
from simstudy.core.errors import IncompleteError, InputError, SimstudyError
from simstudy.io.files import writing
from simstudy.io.messages import say
from simstudy.io.workspace import StudyPaths, locate
from simstudy.results.folder import MANIFEST, read_manifest
from simstudy.runner.stored.state import is_running, read_status, stop_file, write_status

STOP_SECONDS = 45.0  # longer than it takes to tell that a run on another machine is dead
ATTEMPTS = 3  # a running coordinator may merge the parts that are being read


def _study_jobs(paths: StudyPaths, outage: float = 0.0) -> StudyJobs | None:
    saved = read_status(paths)
    if saved.get("queue") not in QUEUES:
        return None
    return StudyJobs(saved["queue"], paths.jobs, saved.get("server"), outage)


def _coordinators(jobs: list[QueuedJob]) -> list[QueuedJob]:
    return [job for job in jobs if f"-{COORDINATOR}-" in job.name]


def status(paths: StudyPaths) -> dict[str, Any]:
    study_jobs = _study_jobs(paths)
    jobs: list[QueuedJob] | None = []
    try:
        jobs = study_jobs.live_jobs() if study_jobs else []
    except QueueError as error:
        jobs = None
        say(f"The queue's state is not known: {error}")
    # The queue is asked first: a coordinator that has left it has written its last status.
    running, saved = is_running(paths), read_status(paths)
    found = {"study": paths.name, "state": saved.get("state", "new"), "error": saved.get("error")}
    found |= {key: saved.get(key) for key in ("jobs", "done", "replicates")}
    found |= {"plugins": saved.get("plugins", []), "seconds_left": None, "workers": 0}
    coordinators = _coordinators(jobs or [])
    if running or any(job.state == RUNNING for job in coordinators):
        found |= {"state": "running", "error": None}
        found |= {"seconds_left": saved.get("seconds_left"), "workers": saved.get("workers", 0)}
    elif coordinators and all(job.state == STUCK for job in coordinators):
        why = f"The coordinator's {never_starts(coordinators[0])} Then cancel, and submit again."
        found |= {"state": "failed", "error": why}
    elif coordinators or (jobs is None and found["state"] == "queued"):
        found["state"] = "queued"
    elif (
        found["state"] == "queued" and study_jobs and study_jobs.log(saved["coordinator"]).exists()
    ):
        log_tail = study_jobs.log_tail(saved["coordinator"])
        found |= {"state": "failed", "error": f"The coordinator did not start. {log_tail}"}
    elif found["state"] in ("running", "queued"):
        found["state"] = "interrupted"
    if found["state"] not in ("running", "queued"):
        _count_afresh(paths, found)
    return found | {
        "queue": [job._asdict() for job in jobs or ()],
        "logs": str(study_jobs.logs) if study_jobs else None,
        "results": str(paths.results) if paths.results.is_dir() else None,
    }


def _count_afresh(paths: StudyPaths, found: dict[str, Any]) -> None:
    """The status file may be behind the registry, and the study may have been edited since."""
    from simstudy.runner.stored.blocks import last_run_work

    try:
        work = last_run_work(paths)
    except SimstudyError:
        if found["state"] != "failed":
            raise
        return
    found |= {"jobs": len(work.plan.job_of), "done": work.jobs_done()}
    if found["state"] == "done" and found["done"] < found["jobs"]:
        found["state"] = "new"


def cancel(paths: StudyPaths) -> tuple[int, bool]:
    """Stop the run and end its batch jobs. Gives their number, and whether there was a run."""
    study_jobs, was_running = _study_jobs(paths, BRIEF_OUTAGE_SECONDS), is_running(paths)
    jobs = study_jobs.jobs() if study_jobs else []
    if study_jobs:  # the coordinator first, or it would replace its workers
        study_jobs.cancel(_coordinators(jobs))
    if is_running(paths):
        with writing(paths.jobs):
            stop_file(paths).touch()
        deadline = time.monotonic() + STOP_SECONDS
        while is_running(paths):
            if time.monotonic() > deadline:
                raise IncompleteError(f'"{paths.name}" has been told to stop, but is still running')
            time.sleep(0.2)
    if study_jobs:
        study_jobs.cancel(study_jobs.jobs())
        with suppress(OSError):
            study_jobs.connection.unlink()
    if read_status(paths).get("state") in ("queued", "running"):
        write_status(paths, state="interrupted")
    return sum(job.state != ENDING for job in jobs), was_running


def results_folder(study: str, workspace: Path) -> Path:
    """`study` may also be a results folder, or the name of one whose study file is elsewhere."""
    if os.path.isfile(Path(study, MANIFEST)):
        return Path(study)
    try:
        paths = locate(study, workspace)
    except InputError:
        if not os.path.isfile(study) and os.path.isdir(workspace / "results" / study):
            return workspace / "results" / study
        raise
    manifest, saved = read_manifest(paths.results), read_status(paths)
    if manifest is None or not (manifest["complete"] or manifest["problems"]):
        _publish_so_far(paths)
    elif saved.get("state") in ("running", "queued", "interrupted"):
        say(f"These are the results of an earlier run. The latest is {saved['state']}.")
    elif os.path.isfile(saved.get("file", "")) and not paths.file.samefile(saved["file"]):
        say(f"These are the results of {saved['file']}, which has the same name.")
    return paths.results


def _publish_so_far(paths: StudyPaths) -> None:
    if not any(paths.jobs.glob("parts/*.parquet")):
        return
    from simstudy.runner.migration.adoption import keep_inventory
    from simstudy.runner.publish import publish
    from simstudy.runner.stored.blocks import last_run_work

    keep_inventory(paths)
    for _ in range(ATTEMPTS):
        with suppress(FileNotFoundError):
            try:
                publish(last_run_work(paths), [], None, partial=True)
            except SimstudyError as error:
                say(f"The work done so far could not be gathered: {error}")
            return
