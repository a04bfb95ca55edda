"""Keeps a run's workers going: as jobs in the queue, or on the nodes of its own allocation."""

from __future__ import annotations

import os
import subprocess
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

from simstudy.cluster.profile import Profile
from simstudy.cluster.queues.common import (
    ENDING,
    STUCK,
    WAITING,
    QueueBusy,
    QueuedJob,
    QueueError,
    quoted,
)
from simstudy.cluster.study_jobs import (
    OUTAGE_SECONDS,
    WORKER,
    StudyJobs,
    advice_inside_job,
    never_starts,
)
from simstudy.core.errors import IncompleteError, InputError
from simstudy.io.files import writing
from simstudy.io.messages import say

FAILED_STARTS = 3  # jobs in a row that end before a worker of theirs arrives
IDLE_ROUNDS = 4  # times that all the jobs may come and go with no work done
UNLISTED_SECONDS = 20.0  # that a new job may take to show in the queue
STEP_SECONDS = 0.2  # between submissions
REFUSED_SECONDS = 60.0  # before the next one, after a refusal
QUICK_SECONDS, SLOW_SECONDS = 5.0, 45.0  # between listings, if a change is expected and if not
AVERAGE_SECONDS, BURST = 30.0, 10  # whatever happens, but for that many listings
START_SECONDS = 20.0  # that a node may take, besides the profile's connect_timeout


class Pace:
    """Says when the queue may be asked again."""

    def __init__(self, now: float) -> None:
        self._last, self._allowance = now, float(BURST)

    def due(self, now: float, expecting: bool) -> bool:
        allowance = min(BURST, self._allowance + (now - self._last) / AVERAGE_SECONDS)
        if allowance < 1 or now - self._last < (QUICK_SECONDS if expecting else SLOW_SECONDS):
            return False
        self._last, self._allowance = now, allowance - 1
        return True


class Failures:
    """Counts the jobs that came to nothing, so that they are not replaced for ever."""

    def __init__(self, study_jobs: StudyJobs, jobs: int) -> None:
        self._study_jobs, self._jobs = study_jobs, jobs
        self.present: set[str] = set()  # the jobs with a worker just now
        self.connected: set[str] = set()  # at any time, to this coordinator or to an earlier one
        self._failed_starts = self._idle_jobs = self._progress = 0

    def notice(self, workers: list[str], progress: int) -> None:
        present = {name.partition("/")[0] for name in workers}
        if present - self.present:
            self._failed_starts = 0
        if progress != self._progress:
            self._progress, self._idle_jobs = progress, 0
        self.connected |= present
        self.present = present

    def too_many(self) -> bool:
        return self._failed_starts >= FAILED_STARTS

    def ended(self, name: str, others_left: bool, reason: str = "") -> None:
        if name in self.connected:
            self._failed_starts = 0
            self._idle_jobs += 1
            if self._idle_jobs > IDLE_ROUNDS * self._jobs:
                raise IncompleteError(
                    f"{self._idle_jobs} batch jobs ended before any work came back. They may need "
                    f"more walltime or memory. {self._study_jobs.log_tail(name)}"
                )
            return
        self._failed_starts += 1
        cause = f"The queue's reason is:\n{quoted(reason)}" if reason else ""
        message = f"ended before its workers arrived. {cause or self._study_jobs.log_tail(name)}"
        if self.too_many() and not others_left:
            raise IncompleteError(f"after {self._failed_starts} attempts, a batch job {message}")
        if self._failed_starts == 1:
            say(f"A batch job {message}")


class WorkerJobs:
    """It works in a thread of its own, so that a slow queue holds up no results."""

    def __init__(self, study_jobs: StudyJobs, profile: Profile, adopt: bool) -> None:
        self._study_jobs, self._profile, self._adopt = study_jobs, profile, adopt
        self._thread = ThreadPoolExecutor(1)
        self._outcome: Future[None] | None = None
        self._failures = Failures(study_jobs, profile.jobs)
        self._submitted: dict[str, float] = {}  # the jobs taken to be in the queue, and since when
        self._waiting: dict[QueuedJob, float] = {}  # and since when for that reason
        self._next_submission, self._last_warning = 0.0, ""
        self._answered = time.monotonic()  # or did not need to be asked

    def poll(self, workers: list[str], progress: int) -> None:
        self._failures.notice(workers, progress)
        self._outcome = self._outcome or self._thread.submit(self._keep)
        if self._outcome.done():
            self._outcome.result()

    def stop(self) -> None:
        """Submit no more. The jobs stay in the queue."""
        self._study_jobs.abandoned.set()
        self._thread.shutdown()

    def reasons(self) -> list[str]:
        """Why jobs were waiting, when the queue was last asked."""
        return sorted({job.reason for job in self._waiting} - {"", "None"})

    def _keep(self) -> None:
        """Jobs of an earlier run are cancelled. A predecessor's keep their place in the queue."""
        earlier = self._study_jobs.live_jobs(WORKER)
        if self._adopt:
            self._submitted = dict.fromkeys((job.name for job in earlier), time.monotonic())
            self._failures.connected.update(self._submitted)
        else:
            self._study_jobs.cancel(earlier, patience=0)
        if not self._submitted:
            try:
                self._submit()
            except QueueBusy:
                raise
            except QueueError as error:
                advice = advice_inside_job() or "Check the profile."
                raise InputError(f"the queue refused a job. {advice}\n{error}") from None
        pace = Pace(time.monotonic())
        while not self._study_jobs.abandoned.wait(STEP_SECONDS):
            try:
                self._step(pace, time.monotonic())
            except QueueError as error:
                silent = time.monotonic() - self._answered > OUTAGE_SECONDS
                if not self._failures.present and (silent or not self._submitted):
                    raise
                self._warn_once(f"{error}\nThe run goes on with the jobs that it has.")

    def _step(self, pace: Pace, now: float) -> None:
        absent = self._submitted.keys() - self._failures.present  # the others are plainly there
        self._waiting = {job: since for job, since in self._waiting.items() if job.name in absent}
        waiting = {job.name for job in self._waiting}
        expecting = any(
            name not in waiting or now - self._submitted[name] < UNLISTED_SECONDS for name in absent
        )
        wanted = len(self._submitted) < self._profile.jobs and not self._failures.too_many()
        if not absent:
            self._answered = now
        if absent and pace.due(now, expecting):
            self._look(now)
        elif wanted and now >= self._next_submission:
            self._next_submission = now + REFUSED_SECONDS
            self._submit()
            self._next_submission = 0.0

    def _submit(self) -> None:
        name = self._study_jobs.new_name(WORKER)
        self._study_jobs.submit(self._study_jobs.worker_files(self._profile, name))
        self._submitted[name] = time.monotonic()

    def _look(self, now: float) -> None:
        jobs = self._study_jobs.jobs(WORKER)
        self._answered = time.monotonic()
        stuck = [job for job in jobs if job.state == STUCK]
        self._study_jobs.cancel(stuck, patience=0)
        self._waiting = {job: self._waiting.get(job, now) for job in jobs if job.state == WAITING}
        states = {job.name: job.state for job in jobs}
        for name, since in list(self._submitted.items()):
            if states.get(name) in (ENDING, STUCK) or (
                name not in states
                and (now - since > UNLISTED_SECONDS or self._study_jobs.log(name).exists())
            ):
                del self._submitted[name]
                reason = next((job.reason for job in stuck if job.name == name), "")
                self._failures.ended(name, bool(self._submitted), reason)
        is_hopeless = self._study_jobs.queue.is_hopeless
        hopeless = [job for job, since in self._waiting.items() if is_hopeless(job, now - since)]
        if hopeless and self._submitted.keys() <= {job.name for job in hopeless}:
            raise InputError(f"the workers' {never_starts(hopeless[0])}")

    def _warn_once(self, message: str) -> None:
        if message != self._last_warning:
            say(message)
        self._last_warning = message


def in_allocation(profile: Profile) -> bool:
    return bool(profile.nodes) and "SLURM_JOB_ID" in os.environ


class WorkerStep:
    """One srun for all the nodes. It is started again if all their workers end."""

    def __init__(self, study_jobs: StudyJobs, profile: Profile) -> None:
        self._study_jobs, self._profile = study_jobs, profile
        self._failures = Failures(study_jobs, 1)
        self._srun: subprocess.Popen[bytes] | None = None
        self._expected: float | None = None  # when all the workers should have come

    def poll(self, workers: list[str], progress: int) -> None:
        self._failures.notice(workers, progress)
        if self._srun is None:
            self._start()
        elif self._srun.poll() is not None:
            self._failures.ended(self._name, others_left=False)
            self._start()
        elif len(workers) >= self._profile.workers:
            self._expected = None
        elif self._expected is not None and time.monotonic() > self._expected:
            self._expected = None
            say(
                f"Only {len(workers):,} of {self._profile.workers:,} workers have come from srun. "
                f"{self._study_jobs.log_tail(self._name)}"
            )

    def reasons(self) -> list[str]:
        return []

    def stop(self) -> None:
        """Workers leave by themselves once the scheduler has gone."""
        if self._srun is not None:
            with suppress(subprocess.TimeoutExpired):
                self._srun.wait(5)
            self._srun.terminate()  # it then kills what is left on the nodes
            with suppress(subprocess.TimeoutExpired):
                self._srun.wait(10)

    def _start(self) -> None:
        self._name = self._study_jobs.new_name(WORKER)
        text = self._study_jobs.worker_script(self._profile, self._name)
        script = self._study_jobs.write({f"{self._name}.sh": text})
        with writing(script.parent), self._study_jobs.log(self._name).open("a") as log:
            self._srun = subprocess.Popen(
                ["/bin/bash", script],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for the coordinator
            )
        seconds = self._profile.connect_timeout + START_SECONDS
        self._expected = time.monotonic() + seconds
