"""Workers on the nodes of the Slurm allocation that the coordinator is in. No job is submitted."""

from __future__ import annotations

import os
import subprocess
import time
from contextlib import suppress

from simstudy.cluster.batch_queue import WORKER, BatchQueue
from simstudy.cluster.profile import Profile
from simstudy.cluster.worker_jobs import Failures
from simstudy.io.files import writing
from simstudy.io.messages import say

START_SECONDS = 20.0  # that a node may take, besides the profile's connect_timeout


def in_allocation(profile: Profile) -> bool:
    return bool(profile.nodes) and "SLURM_JOB_ID" in os.environ


class WorkerStep:
    """One srun for all the nodes. It is started again if all their workers end."""

    def __init__(self, batch_queue: BatchQueue, profile: Profile) -> None:
        self._batch_queue, self._profile = batch_queue, profile
        self._failures = Failures(batch_queue, 1)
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
                f"{self._batch_queue.log_tail(self._name)}"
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
        self._name = self._batch_queue.new_name(WORKER)
        text = self._batch_queue.worker_script(self._profile, self._name)
        script = self._batch_queue.write({f"{self._name}.sh": text})
        with writing(script.parent), self._batch_queue.log(self._name).open("a") as log:
            self._srun = subprocess.Popen(
                ["/bin/bash", script],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for the coordinator
            )
        seconds = self._profile.connect_timeout + START_SECONDS
        self._expected = time.monotonic() + seconds
