"""A scheduler whose workers come from a batch queue."""

from __future__ import annotations

import json
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.cluster.backend import Backend
from simstudy.cluster.profile import Profile
from simstudy.cluster.queues.common import QueueError
from simstudy.cluster.study_jobs import BRIEF_OUTAGE_SECONDS, WORKER, StudyJobs
from simstudy.cluster.worker_jobs import WorkerJobs, WorkerStep, in_allocation
from simstudy.io.files import write_atomically, writing
from simstudy.io.messages import say
from simstudy.io.processes import allow_open_files

if TYPE_CHECKING:
    from simstudy.cluster.scheduler import RunningScheduler

POLL_SECONDS = 0.2
OPEN_FILES = 2  # for each worker: its tasks, and its heartbeats


class WalltimeNear(BaseException):
    """The coordinator's own job is about to end. Like Ctrl-C, this is an interruption."""

    def __init__(self, worked: bool, reasons: list[str]) -> None:
        self.worked, self.reasons = worked, reasons  # the latter, for which workers wait


class _Batch(Backend):
    """The workers are started by the first poll."""

    def __init__(
        self, scheduler: RunningScheduler, workers: WorkerJobs | WorkerStep, deadline: float | None
    ) -> None:
        self.client, self._scheduler = scheduler.client, scheduler
        self._workers, self._deadline = workers, deadline
        self._next_poll, self._worked = 0.0, False

    def threads(self) -> int:
        return self._scheduler.threads()

    def poll(self, progress: int) -> None:
        self._worked |= progress > 0
        if self._deadline is not None and time.time() > self._deadline:
            raise WalltimeNear(self._worked, self._workers.reasons())
        if time.monotonic() > self._next_poll:
            self._next_poll = time.monotonic() + POLL_SECONDS
            self._workers.poll(self._scheduler.worker_names(), progress)


@contextmanager
def batch_backend(
    profile: Profile, folder: Path, deadline: float | None = None, adopt: bool = False
) -> Iterator[Backend]:
    """Workers for the study whose registry is `folder`. The caller holds its lock."""
    from simstudy.cluster.scheduler import running_scheduler

    allow_open_files(profile.workers, OPEN_FILES)
    study_jobs = StudyJobs.of(profile, folder)
    place = {"host": profile.host} if profile.host else {"interface": profile.interface}
    with ExitStack() as stack:
        workers: WorkerJobs | WorkerStep
        if in_allocation(profile):
            workers = WorkerStep(study_jobs, profile)
        else:
            study_jobs.require()
            stack.enter_context(_leaving_no_jobs(profile, folder))
            workers = WorkerJobs(study_jobs, profile, adopt)
        stack.callback(workers.stop)
        scheduler = stack.enter_context(
            running_scheduler(profile.ports(), **place, worker_ttl="5 minutes")
        )
        listening = {"interface": profile.worker_interface or profile.interface}
        if profile.on_loopback and not profile.worker_interface:
            listening = {"host": profile.host}
        connection = scheduler.connection | listening | {"timeout": profile.connect_timeout}
        stack.enter_context(_on_disk(connection, study_jobs.connection))
        yield _Batch(scheduler, workers, deadline)


def cancel_workers(profile: Profile, folder: Path) -> None:
    study_jobs = StudyJobs.of(profile, folder, BRIEF_OUTAGE_SECONDS)
    try:
        study_jobs.cancel(study_jobs.jobs(WORKER))
    except QueueError as error:
        say(f"{error}\nBatch jobs may be left. Each will end as soon as it starts.")


@contextmanager
def _leaving_no_jobs(profile: Profile, folder: Path) -> Iterator[None]:
    try:
        yield
    except WalltimeNear:  # running jobs end with the scheduler, and the successor takes the rest
        raise
    except BaseException:
        cancel_workers(profile, folder)
        raise
    cancel_workers(profile, folder)


@contextmanager
def _on_disk(connection: dict[str, Any], path: Path) -> Iterator[None]:
    """The key, for its owner alone. A shell removes it even if this process is killed."""
    with writing(path.parent):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.parent.chmod(0o700)
    remover = subprocess.Popen(
        ["/bin/sh", "-c", 'trap "" TERM HUP; read _; rm -f "$0"', path],
        stdin=subprocess.PIPE,
        start_new_session=True,
    )
    try:
        with writing(path.parent):
            write_atomically(path, json.dumps(connection).encode(), mode=0o600)
        yield
    finally:
        remover.communicate()
        with suppress(OSError):
            path.unlink(missing_ok=True)
            path.parent.rmdir()
