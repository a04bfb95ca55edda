"""Where a study stands, and how to stop it."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import Any

from simstudy.cluster.batch_queue import COORDINATOR, WORKER, Station
from simstudy.cluster.queues import QUEUES, RUNNING, Listed, QueueError
from simstudy.core.errors import IncompleteError, SimstudyError
from simstudy.io.files import writing
from simstudy.io.messages import say
from simstudy.io.workspace import Place
from simstudy.runner.state import is_running, read_note, stop_file, write_note

STOP_SECONDS = 40.0


def _station(place: Place, note: dict[str, Any]) -> Station | None:
    return Station(note["queue"], place.jobs) if note.get("queue") in QUEUES else None


def status(place: Place) -> dict[str, Any]:
    station = _station(place, read_note(place))
    jobs: list[Listed] | None = []
    try:
        jobs = station.live_jobs() if station else []
    except QueueError as error:
        jobs = None
        say(f"The queue's state is not known: {error}")
    # The queue is asked first: a coordinator that has left it has written its last note.
    running, note = is_running(place), read_note(place)
    found = {"study": place.name, "state": note.get("state", "new"), "error": note.get("error")}
    found |= {key: note.get(key) for key in ("jobs", "done", "replicates")}
    found |= {"plugins": note.get("plugins", []), "seconds_left": None, "workers": 0}
    coordinators = [job for job in jobs or () if f"-{COORDINATOR}-" in job.name]
    if running or any(job.state == RUNNING for job in coordinators):
        found |= {"state": "running", "error": None}
        found |= {"seconds_left": note.get("seconds_left"), "workers": note.get("workers", 0)}
    elif coordinators or (jobs is None and found["state"] == "queued"):
        found["state"] = "queued"
    elif found["state"] == "queued" and station and station.log(note["coordinator"]).exists():
        last_words = station.last_words(note["coordinator"])
        found |= {"state": "failed", "error": f"The coordinator did not start. {last_words}"}
    elif found["state"] in ("running", "queued"):
        found["state"] = "interrupted"
    if found["state"] not in ("running", "queued"):
        _count_afresh(place, found)
    return found | {
        "queue": [job._asdict() for job in jobs or ()],
        "logs": str(station.logs) if station else None,
        "results": str(place.results) if place.results.is_dir() else None,
    }


def _count_afresh(place: Place, found: dict[str, Any]) -> None:
    """The note may be behind the registry, and the study's files may have been edited since."""
    from simstudy.runner.last_run import recalled_holdings

    try:
        holdings = recalled_holdings(place)
    except SimstudyError:
        if found["state"] != "failed":
            raise
        return
    found |= {"jobs": len(holdings.plan.job_of), "done": holdings.jobs_done()}
    if found["state"] == "done" and found["done"] < found["jobs"]:
        found["state"] = "new"


def cancel(place: Place) -> tuple[int, bool]:
    """Stop the run and end its batch jobs. Gives their number, and whether there was a run."""
    station, was_running = _station(place, read_note(place)), is_running(place)
    names = {job.name for job in station.live_jobs()} if station else set()
    if station:  # the coordinator first, or it would replace its workers
        station.cancel(station.jobs(COORDINATOR))
    if is_running(place):
        with writing(place.jobs):
            stop_file(place).touch()
        deadline = time.monotonic() + STOP_SECONDS
        while is_running(place):
            if time.monotonic() > deadline:
                raise IncompleteError(f'"{place.name}" has been told to stop, but is still running')
            time.sleep(0.2)
    if station:
        station.cancel(station.jobs(COORDINATOR) + station.jobs(WORKER))
        with suppress(OSError):
            station.invitation.unlink()
    if read_note(place).get("state") in ("queued", "running"):
        write_note(place, state="interrupted")
    return len(names), was_running
