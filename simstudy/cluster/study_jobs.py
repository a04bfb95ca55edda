"""One study's presence in a batch queue: its jobs' names, scripts, logs and key."""

from __future__ import annotations

import hashlib
import os
import random
import secrets
import shlex
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self, TypeVar

from simstudy.cluster.profile import Profile
from simstudy.cluster.queues import QUEUES
from simstudy.cluster.queues.common import ENDING, QueueBusy, QueuedJob, QueueError, quoted
from simstudy.cluster.queues.slurm import on_each_node
from simstudy.core.errors import InputError
from simstudy.io.files import writing
from simstudy.io.messages import say
from simstudy.io.processes import ONE_THREAD, python_command
from simstudy.io.system import IS_WINDOWS

WORKER, COORDINATOR = "worker", "coordinator"
STARTED = "SIMSTUDY_JOB_STARTED"  # the environment variable with the time at which a job began
OUTAGE_SECONDS = 600.0  # that a run waits for a busy queue to answer
BRIEF_OUTAGE_SECONDS = 30.0  # likewise, as it ends or is cancelled
RETRY_SECONDS = (2.0, 60.0)  # the first pause, which doubles, and the longest

# `module` is a shell function, which no variable can pass on.
_DEFINE_MODULE = 'type module &>/dev/null || [ -z "$MODULESHOME" ] || . "$MODULESHOME/init/bash"'

T = TypeVar("T")


class StudyJobs:
    """Jobs are known by a name made from the study's folder, for a queue reuses its numbers."""

    def __init__(
        self, kind: str, folder: Path, server: str | None = None, outage: float = 0.0
    ) -> None:
        self.queue, folder = QUEUES[kind](server), folder.resolve()
        self.logs, self.connection = folder / "logs", folder / "keys" / "connection.json"
        self._prefix = f"simstudy-{hashlib.sha256(bytes(folder)).hexdigest()[:10]}-"
        self._outage = outage
        self.abandoned = threading.Event()  # set it to end another thread's retries

    @classmethod
    def of(cls, profile: Profile, folder: Path, outage: float = OUTAGE_SECONDS) -> Self:
        return cls(profile.kind, folder, QUEUES[profile.kind].server_of(profile), outage)

    def require(self) -> None:
        if IS_WINDOWS:
            raise InputError(
                "batch jobs cannot be submitted from Windows. Copy the workspace to the cluster, "
                "and submit there: the work that is done is kept."
            )
        advice = "Run this on the cluster's login node, or correct the profile's kind."
        self.queue.require(advice_inside_job() or advice)

    def new_name(self, role: str) -> str:
        return f"{self._prefix}{role}-{secrets.token_hex(3)}"

    def jobs(self, role: str = "") -> list[QueuedJob]:
        return self._retrying(lambda _: self.queue.jobs(self._prefix + role))

    def live_jobs(self, role: str = "") -> list[QueuedJob]:
        return [job for job in self.jobs(role) if job.state != ENDING]

    def script(self, profile: Profile, module: str, arguments: Sequence[str]) -> str:
        """The shell lines that run a module of simstudy."""
        command = [*python_command(module, profile.python), *arguments]
        inherited = self.queue.environment(profile).items()
        lines = [
            f"export {STARTED}=$(date +%s)",
            *(f"export {key}={shlex.quote(value)}" for key, value in inherited),
            f"cd {shlex.quote(os.getcwd())}",
            *([_DEFINE_MODULE] if profile.setup else []),
            *profile.setup,
            "export " + " ".join(f"{key}={value}" for key, value in ONE_THREAD.items()),
            f"exec {shlex.join(command)}\n",
        ]
        return "\n".join(lines)

    def worker_script(self, profile: Profile, name: str) -> str:
        arguments = [str(self.connection), name, str(profile.cores)]
        script = self.script(profile, "simstudy.cluster.job_main", arguments)
        return f"exec {shlex.join(on_each_node(profile, script))}\n" if profile.nodes else script

    def worker_files(self, profile: Profile, name: str) -> dict[str, str]:
        return self.queue.files(profile, name, self.worker_script(profile, name))

    def write(self, files: dict[str, str]) -> Path:
        """Put a job's files beside its log. Gives the last."""
        with writing(self.logs):
            self.logs.mkdir(parents=True, exist_ok=True)
            for name, text in files.items():
                (self.logs / name).write_text(text, encoding="utf-8", errors="surrogateescape")
                (self.logs / name).chmod(0o700)
        return self.logs / name

    def submit(self, files: dict[str, str]) -> None:
        script = self.write(files)

        def submit_once(again: bool) -> None:
            if not (again and (self.queue.jobs(script.stem) or self.log(script.stem).exists())):
                self.queue.submit(script)

        self._retrying(submit_once)

    def cancel(self, jobs: Sequence[QueuedJob], patience: float = 15.0) -> None:
        """Cancel jobs, and wait a while for the queue to let go of them."""
        names, deadline, pause = {job.name for job in jobs}, time.monotonic() + patience, 0.5
        try:
            self._retrying(lambda _: self.queue.cancel(j for j in jobs if j.state != ENDING))
        except QueueError:  # some queues complain about a job that has just ended by itself
            if names & {job.name for job in self.live_jobs()}:
                raise
        while names and time.monotonic() < deadline:
            time.sleep(pause)
            names &= {job.name for job in self.jobs()}
            pause *= 2

    def _retrying(self, command: Callable[[bool], T]) -> T:
        """The command is told whether it has been tried before."""
        deadline, pause, again = time.monotonic() + self._outage, RETRY_SECONDS[0], False
        while True:
            try:
                return command(again)
            except QueueBusy as error:
                if time.monotonic() + pause > deadline:
                    raise
                if not again:
                    say(f"{error}\nThe queue is busy. Trying again for up to {self._outage:g} s.")
                if self.abandoned.wait(pause * random.SystemRandom().uniform(1, 1.25)):
                    raise
            pause, again = min(2 * pause, RETRY_SECONDS[1]), True

    def log(self, name: str) -> Path:
        return self.logs / f"{name}.log"

    def log_tail(self, name: str) -> str:
        """A sentence that quotes the end of a job's log."""
        with suppress(OSError), self.log(name).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 8000))
            if text := file.read().decode(errors="replace").strip():
                return f"Its log, {self.log(name)}, ends:\n{quoted(text)}"
        return f"It left nothing in its log, {self.log(name)}."


def advice_inside_job() -> str:
    """For a coordinator that cannot submit."""
    advice = 'If compute nodes may not submit jobs, use `run --cluster`, or on Slurm "nodes".'
    return advice if STARTED in os.environ else ""


def never_starts(job: QueuedJob) -> str:
    return (
        f"job {job.id} can never start. The queue's reason is:\n{quoted(job.reason)}\n"
        "Check the profile's walltime, memory, cores, queue and account against the site's limits."
    )
