"""Workers in a batch queue, which are replaced as their jobs end."""

from __future__ import annotations

import json
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.cluster.backend import Backend
from simstudy.cluster.batch_queue import WORKER, BatchQueue
from simstudy.cluster.profile import Profile
from simstudy.cluster.queues import ENDING, STUCK, WAITING, QueueError
from simstudy.core.errors import IncompleteError, InputError
from simstudy.io.files import write_atomically, writing
from simstudy.io.messages import say

if TYPE_CHECKING:
    from simstudy.cluster.scheduler import RunningScheduler

FAILED_STARTS = 3  # jobs in a row that end before a worker of theirs arrives
IDLE_ROUNDS = 4  # times that all the jobs may come and go with no work done
POLL_SECONDS = (1.0, 30.0)  # the queue is asked less and less often while nothing changes
UNLISTED_SECONDS = 20.0  # that a new job may take to show in the queue
OUTAGE_SECONDS = 600.0  # that the queue may fail to answer while no worker is left


class WalltimeNear(BaseException):
    """The coordinator's own job is about to end. Like Ctrl-C, this is an interruption."""


class _Batch(Backend):
    def __init__(
        self,
        scheduler: RunningScheduler,
        batch_queue: BatchQueue,
        profile: Profile,
        deadline: float | None,
    ) -> None:
        self.client, self._scheduler, self._batch_queue = scheduler.client, scheduler, batch_queue
        self._profile, self._deadline = profile, deadline
        self._submitted: dict[str, float] = {}  # the jobs taken to be in the queue, and since when
        self._present: set[str] = set()  # those with a worker just now
        self._ever_connected: set[str] = set()  # to this coordinator or to an earlier one
        self._failed_starts = self._idle_jobs = self._progress = 0
        self._last_warning = ""
        self._pause, self._next_poll = POLL_SECONDS[0], 0.0
        self._next_submission, self._answered = 0.0, time.monotonic()

    def begin(self, adopt: bool) -> None:
        """Jobs of an earlier run are cancelled. A predecessor's keep their place in the queue."""
        earlier = self._batch_queue.live_jobs(WORKER)
        if adopt:
            self._submitted = dict.fromkeys((job.name for job in earlier), 0.0)
            self._ever_connected = set(self._submitted)
        else:
            self._batch_queue.cancel(earlier, patience=0)
        if not self._submitted:
            try:
                self._submit()
            except QueueError as error:
                raise InputError(f"the queue refused a job. Check the profile.\n{error}") from None

    def threads(self) -> int:
        return self._scheduler.threads()

    def poll(self, progress: int) -> None:
        now = time.monotonic()
        if self._deadline is not None and time.time() > self._deadline:
            raise WalltimeNear
        if progress > self._progress:
            self._progress, self._idle_jobs = progress, 0
        self._notice_workers(now)
        wanted = len(self._submitted) < self._profile.jobs and self._failed_starts < FAILED_STARTS
        try:
            if now >= self._next_poll:
                self._next_poll = now + self._pause
                self._pause = min(POLL_SECONDS[1], 1.3 * self._pause)
                self._notice_ended_jobs(now)
            elif wanted and now >= self._next_submission:
                self._next_submission = now + POLL_SECONDS[1]  # if it is refused
                self._submit()
                self._next_submission = 0.0
        except QueueError as error:
            if not self._present and (not self._submitted or now - self._answered > OUTAGE_SECONDS):
                raise
            self._warn_once(f"{error}\nThe run goes on with the jobs that it has.")

    def _submit(self) -> None:
        name = self._batch_queue.new_name(WORKER)
        self._batch_queue.submit(self._batch_queue.worker_files(self._profile, name))
        self._submitted[name] = time.monotonic()

    def _notice_workers(self, now: float) -> None:
        present = {name.partition("/")[0] for name in self._scheduler.worker_names()}
        if present != self._present:
            self._failed_starts = 0
            self._pause = POLL_SECONDS[0]
            self._next_poll = min(self._next_poll, now + self._pause)
        self._present = present
        self._ever_connected |= present

    def _notice_ended_jobs(self, now: float) -> None:
        jobs = self._batch_queue.jobs(WORKER)
        self._answered = now
        self._batch_queue.cancel([job for job in jobs if job.state == STUCK], patience=0)
        states = {job.name: job.state for job in jobs}
        for name, since in list(self._submitted.items()):
            settled = now - since > UNLISTED_SECONDS or self._batch_queue.log(name).exists()
            if states.get(name) in (ENDING, STUCK) or (name not in states and settled):
                del self._submitted[name]
                self._ended(name)

    def _ended(self, name: str) -> None:
        self._pause = POLL_SECONDS[0]
        if name in self._ever_connected:
            self._idle_jobs += 1
            if self._idle_jobs > IDLE_ROUNDS * self._profile.jobs:
                raise IncompleteError(
                    f"{self._idle_jobs} batch jobs ended before any work came back. They may need "
                    f"more walltime or memory. {self._batch_queue.log_tail(name)}"
                )
            return
        self._failed_starts += 1
        message = (
            f"a batch job ended before its workers arrived. {self._batch_queue.log_tail(name)}"
        )
        if self._failed_starts >= FAILED_STARTS and not self._submitted:
            raise IncompleteError(f"after {self._failed_starts} attempts, {message}")
        if self._present:
            self._warn_once(message)

    def _warn_once(self, message: str) -> None:
        if message != self._last_warning:
            say(message)
        self._last_warning = message


@contextmanager
def batch_backend(
    profile: Profile, folder: Path, deadline: float | None = None, adopt: bool = False
) -> Iterator[Backend]:
    """Workers for the study whose registry is `folder`. The caller holds its lock."""
    from simstudy.cluster.scheduler import running_scheduler

    batch_queue = BatchQueue(profile.kind, folder)
    batch_queue.queue.require()
    place = {"host": profile.host} if profile.host else {"interface": profile.interface}
    with ExitStack() as stack:
        stack.enter_context(_leaving_no_jobs(batch_queue))
        scheduler = stack.enter_context(running_scheduler(**place, worker_ttl="5 minutes"))
        listening = {"interface": profile.worker_interface or profile.interface}
        if profile.on_loopback and not profile.worker_interface:
            listening = {"host": profile.host}
        connection = scheduler.connection | listening | {"timeout": profile.connect_timeout}
        stack.enter_context(_on_disk(connection, batch_queue.connection))
        backend = _Batch(scheduler, batch_queue, profile, deadline)
        backend.begin(adopt)
        yield backend


@contextmanager
def _leaving_no_jobs(batch_queue: BatchQueue) -> Iterator[None]:
    spared = None
    try:
        yield
    except WalltimeNear:
        spared = WAITING  # for the successor
        raise
    finally:
        try:
            batch_queue.cancel([job for job in batch_queue.jobs(WORKER) if job.state != spared])
        except QueueError as error:
            say(f"{error}\nBatch jobs may be left. Each will end as soon as it starts.")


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
