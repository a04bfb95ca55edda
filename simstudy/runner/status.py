"""Where a study stands, and how to stop it."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import Any

from simstudy.cluster.batch_queue import BRIEF_OUTAGE_SECONDS, COORDINATOR, BatchQueue
from simstudy.cluster.queues import QUEUES
from simstudy.cluster.queues.common import ENDING, RUNNING, QueuedJob, QueueError
from simstudy.core.errors import IncompleteError, SimstudyError
from simstudy.io.files import writing
from simstudy.io.messages import say
from simstudy.io.workspace import StudyPaths
from simstudy.runner.state import is_running, read_status, stop_file, write_status

STOP_SECONDS = 45.0  # longer than it takes to tell that a run on another machine is dead


def _batch_queue(paths: StudyPaths, outage: float = 0.0) -> BatchQueue | None:
    saved = read_status(paths)
    if saved.get("queue") not in QUEUES:
        return None
    return BatchQueue(saved["queue"], paths.jobs, saved.get("server"), outage)


def _coordinators(jobs: list[QueuedJob]) -> list[QueuedJob]:
    return [job for job in jobs if f"-{COORDINATOR}-" in job.name]


def status(paths: StudyPaths) -> dict[str, Any]:
    batch_queue = _batch_queue(paths)
    jobs: list[QueuedJob] | None = []
    try:
        jobs = batch_queue.live_jobs() if batch_queue else []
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
    elif coordinators or (jobs is None and found["state"] == "queued"):
        found["state"] = "queued"
    elif (
        found["state"] == "queued"
        and batch_queue
        and batch_queue.log(saved["coordinator"]).exists()
    ):
        log_tail = batch_queue.log_tail(saved["coordinator"])
        found |= {"state": "failed", "error": f"The coordinator did not start. {log_tail}"}
    elif found["state"] in ("running", "queued"):
        found["state"] = "interrupted"
    if found["state"] not in ("running", "queued"):
        _count_afresh(paths, found)
    return found | {
        "queue": [job._asdict() for job in jobs or ()],
        "logs": str(batch_queue.logs) if batch_queue else None,
        "results": str(paths.results) if paths.results.is_dir() else None,
    }


def _count_afresh(paths: StudyPaths, found: dict[str, Any]) -> None:
    """The status file may be behind the registry, and the study may have been edited since."""
    from simstudy.runner.last_run import last_run_work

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
    batch_queue, was_running = _batch_queue(paths, BRIEF_OUTAGE_SECONDS), is_running(paths)
    jobs = batch_queue.jobs() if batch_queue else []
    if batch_queue:  # the coordinator first, or it would replace its workers
        batch_queue.cancel(_coordinators(jobs))
    if is_running(paths):
        with writing(paths.jobs):
            stop_file(paths).touch()
        deadline = time.monotonic() + STOP_SECONDS
        while is_running(paths):
            if time.monotonic() > deadline:
                raise IncompleteError(f'"{paths.name}" has been told to stop, but is still running')
            time.sleep(0.2)
    if batch_queue:
        batch_queue.cancel(batch_queue.jobs())
        with suppress(OSError):
            batch_queue.connection.unlink()
    if read_status(paths).get("state") in ("queued", "running"):
        write_status(paths, state="interrupted")
    return sum(job.state != ENDING for job in jobs), was_running
