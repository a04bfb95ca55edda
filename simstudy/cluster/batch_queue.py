"""One study's presence in a batch queue: its jobs' names, scripts, logs and key."""

from __future__ import annotations

import hashlib
import os
import secrets
import shlex
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from simstudy.cluster.profile import Profile
from simstudy.cluster.queues import ENDING, QUEUES, QueuedJob, QueueError, quoted
from simstudy.io.files import writing
from simstudy.io.processes import ONE_THREAD, python_command

WORKER, COORDINATOR = "worker", "coordinator"
STARTED = "SIMSTUDY_JOB_STARTED"  # the environment variable with the time at which a job began


class BatchQueue:
    """Jobs are known by a name made from the study's folder, for a queue reuses its numbers."""

    def __init__(self, kind: str, folder: Path) -> None:
        self.queue, folder = QUEUES[kind], folder.resolve()
        self.logs, self.connection = folder / "logs", folder / "keys" / "connection.json"
        self._prefix = f"simstudy-{hashlib.sha256(bytes(folder)).hexdigest()[:10]}-"

    def new_name(self, role: str) -> str:
        return f"{self._prefix}{role}-{secrets.token_hex(3)}"

    def jobs(self, role: str = "") -> list[QueuedJob]:
        return self.queue.jobs(self._prefix + role)

    def live_jobs(self, role: str = "") -> list[QueuedJob]:
        return [job for job in self.jobs(role) if job.state != ENDING]

    def files(
        self, profile: Profile, name: str, module: str, arguments: Sequence[str]
    ) -> dict[str, str]:
        """The files of a job that runs a module of simstudy."""
        command = [*python_command(module, profile.python), *arguments]
        lines = [
            f"export {STARTED}=$(date +%s)",
            f"cd {shlex.quote(os.getcwd())}",
            *profile.setup,
            "export " + " ".join(f"{key}={value}" for key, value in ONE_THREAD.items()),
            f"exec {shlex.join(command)}\n",
        ]
        return self.queue.files(profile, name, "\n".join(lines))

    def worker_files(self, profile: Profile, name: str) -> dict[str, str]:
        arguments = [str(self.connection), name, str(profile.cores)]
        return self.files(profile, name, "simstudy.cluster.job_main", arguments)

    def submit(self, files: dict[str, str]) -> None:
        with writing(self.logs):
            self.logs.mkdir(parents=True, exist_ok=True)
            for name, text in files.items():
                (self.logs / name).write_text(text, encoding="utf-8", errors="surrogateescape")
                (self.logs / name).chmod(0o700)
        self.queue.submit(self.logs / name)

    def cancel(self, jobs: Sequence[QueuedJob], patience: float = 15.0) -> None:
        """Cancel jobs, and wait a while for the queue to let go of them."""
        names, deadline = {job.name for job in jobs}, time.monotonic() + patience
        try:
            self.queue.cancel(job for job in jobs if job.state != ENDING)
        except QueueError:  # some queues complain about a job that has just ended by itself
            if names & {job.name for job in self.live_jobs()}:
                raise
        while names and time.monotonic() < deadline:
            time.sleep(0.3)
            names &= {job.name for job in self.jobs()}

    def log(self, name: str) -> Path:
        return self.logs / f"{name}.log"

    def log_tail(self, name: str) -> str:
        """A sentence that quotes the end of a job's log."""
        with suppress(OSError), self.log(name).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 8000))
            if text := file.read().decode(errors="replace").strip():
                return f"Its log, {self.log(name)}, ends:\n{quoted(text)}"
        return f"It left nothing in its log, {self.log(name)}."
