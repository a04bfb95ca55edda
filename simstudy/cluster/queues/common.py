"""What all the queues have in common."""

from __future__ import annotations

import math
import os
import re
import shutil
import subprocess
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import ClassVar, NamedTuple

from simstudy.cluster.profile import Profile, memory_bytes, walltime_seconds
from simstudy.core.errors import IncompleteError, InputError

WAITING, RUNNING, ENDING, STUCK = "waiting", "running", "ending", "stuck"
COMMAND_SECONDS = 120
NOTHING = "(?!)"  # a pattern that never matches

# What lets a job find the programs and libraries that the command found. None holds a secret.
USUAL_ENVIRONMENT = (
    *("PATH", "HOME", "USER", "LANG", "LC_ALL", "LD_LIBRARY_PATH", "PYTHONPATH", "R_LIBS"),
    *("R_LIBS_USER", "R_LIBS_SITE", "MODULEPATH", "MODULESHOME", "SIMSTUDY_CACHE", "CONDOR_CONFIG"),
)
# How the queues' commands say that their server is overloaded or restarting.
_BUSY = re.compile(
    r"timed out|temporarily|try again|not responding|zero bytes|(connection|communications?) "
    r"(refused|reset|failure|error)|(unable to|failed to|can ?not|can't|could not) (contact|connect"
    r"|send message|find address)|commlib error|failed receiving gdi|lsf is down|in standby mode",
    re.I,
)


class QueueError(IncompleteError):
    """A command of the queue failed. The message quotes it."""


class QueueBusy(QueueError):
    """It may work later. It may also have been carried out, with the answer lost."""


class QueuedJob(NamedTuple):
    """One of the user's jobs in the queue."""

    id: str
    name: str
    state: str
    reason: str = ""


class BatchSystem:
    """A job is submitted from the folder of its log, so that no header need hold a path."""

    submit_command: ClassVar[str]
    cancel_command: ClassVar[str]
    marker: ClassVar[str]  # starts a line of the header
    reserved: ClassVar[str]  # matches the directives that set a job's name or log
    states: ClassVar[dict[str, str]]  # those left out are running
    synonyms: ClassVar[dict[str, str]] = {}  # options that ask for the same thing as one of ours
    passes_environment: ClassVar[bool] = False  # whether a job gets the variables of its submitter
    overriding: ClassVar[str] = NOTHING  # the variables that would change what a command does
    hopeless: ClassVar[str] = NOTHING  # the reasons for waiting that no wait will cure,
    hopeless_after: ClassVar[float] = 0.0  # once they have been given for so many seconds

    def __init__(self, server: str | None = None) -> None:
        self.server = server  # where the jobs are, if not at the site's default

    @classmethod
    def server_of(cls, profile: Profile) -> str | None:
        return None

    def inherited(self, profile: Profile) -> dict[str, str]:
        """The user's variables that fill a gap in the profile. Jobs get them too."""
        return {}

    def environment(self, profile: Profile) -> dict[str, str]:
        """The variables that a job's script sets."""
        usual = () if self.passes_environment else USUAL_ENVIRONMENT
        names = usual if profile.environment is None else profile.environment
        passed = {name: os.environ[name] for name in names if name in os.environ}
        return passed | self.inherited(profile)

    def header(self, profile: Profile, name: str) -> str:
        """A directive takes the place of our line for the same option."""
        directives = self._directives(profile)
        omitted = tuple(filter(None, map(_bare, profile.omit)))
        taken = {option for line in directives for option in self._options(line)}
        lines = []
        for line in filter(None, self._requests(profile, name)):
            if line.startswith(omitted) and re.search(self.reserved, line):
                raise InputError(
                    f'"omit" would drop "{line}", by which simstudy knows its jobs and their logs'
                )
            if not line.startswith(omitted) and taken.isdisjoint(self._options(line)):
                lines.append(line)
        return "\n".join(self.marker + line for line in (*lines, *directives) if line)

    def _options(self, line: str) -> set[str]:
        """What a line sets. Each resource after -l or -R is an option of its own."""
        found = set()
        for flag, value in re.findall(r"(?:^|\s)(--[\w-]+|-pe|-[A-Za-z])((?:(?!\s-).)*)", line):
            resources = (
                re.findall(r"(?:^|[\s,\"'])(\w+)[=\[]", value) if flag in ("-l", "-R") else ()
            )
            found |= {f"{flag} {name}" for name in resources} or {flag}
        return {self.synonyms.get(option, option) for option in found}

    def _requests(self, profile: Profile, name: str) -> list[str | None]:
        """The header's own lines. Those that are empty are left out."""
        raise NotImplementedError

    def _listed(self, prefix: str) -> Iterable[tuple[str, ...]]:
        raise NotImplementedError

    def files(self, profile: Profile, name: str, body: str) -> dict[str, str]:
        """A job's files by name. The last is the one to submit."""
        return {f"{name}.sh": f"#!/bin/bash\n{self.header(profile, name)}\n\n{body}"}

    def require(self, advice: str) -> None:
        if shutil.which(self.submit_command) is None:
            raise InputError(f"{self.submit_command}: command not found. {advice}")

    def submission(self, script: Path) -> list[str]:
        return [self.submit_command, script.name]

    def submit(self, script: Path) -> None:
        self._call(*self.submission(script), cwd=script.parent)

    def cancel(self, jobs: Iterable[QueuedJob]) -> None:
        if ids := [job.id for job in jobs]:
            self._call(self.cancel_command, *self._server_flags(), *ids)

    def jobs(self, prefix: str) -> list[QueuedJob]:
        """The user's jobs whose names start with the prefix."""
        return [
            QueuedJob(number, name, self.states.get(state, RUNNING), *reason)
            for number, name, state, *reason in self._listed(prefix)
            if name.startswith(prefix)
        ]

    def is_hopeless(self, job: QueuedJob, seconds: float = 0.0) -> bool:
        """Whether a job that has waited so long, for its present reason, will never start."""
        waiting = job.state == WAITING and seconds >= self.hopeless_after
        return waiting and bool(re.match(self.hopeless, job.reason))

    def _server_flags(self) -> list[str]:
        return []

    def _directives(self, profile: Profile) -> list[str]:
        lines = list(map(_bare, profile.directives))
        for line in lines:
            if re.search(self.reserved, line):
                raise InputError(
                    f'the directive "{line}" sets the name or the log of a job, by which simstudy '
                    "knows its own. Leave it out."
                )
        return lines

    def _call(
        self, *command: str, cwd: Path | None = None, stdin: str = "", harmless: str = NOTHING
    ) -> str:
        """A command's output. It has not failed if each line of its complaint is `harmless`."""
        try:
            done = subprocess.run(
                command,
                cwd=cwd,
                env={k: v for k, v in os.environ.items() if not re.match(self.overriding, k)},
                input=stdin,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                timeout=COMMAND_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise QueueBusy(f"{command[0]} gave no answer in {COMMAND_SECONDS} s") from None
        except OSError as error:
            raise QueueError(f"{command[0]} could not be run: {error}") from None
        complaint = (done.stderr or done.stdout).strip()
        if done.returncode and not all(re.search(harmless, line) for line in complaint.split("\n")):
            kind = QueueBusy if _BUSY.search(complaint) else QueueError
            raise kind(f"{command[0]} failed:\n{quoted(complaint)}")
        return done.stdout


def _bare(line: str) -> str:
    return re.sub(r"^#(SBATCH|PBS|BSUB|\$) +", "", line.strip())


def memory_in(unit: int, profile: Profile) -> int:
    """A job's memory in units of so many bytes, rounded up."""
    return math.ceil(memory_bytes(profile.memory) / unit)


def quoted(text: str, lines: int = 15) -> str:
    """The end of some output, set off from the message around it."""
    return "\n".join(f"  | {line[:400]}" for line in text.strip().splitlines()[-lines:])


def clock(profile: Profile) -> str:
    minutes, seconds = divmod(walltime_seconds(profile.walltime), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"


def rows(output: str, fields: int, separator: str | None = None) -> Iterator[tuple[str, ...]]:
    found = (line.strip().split(separator, fields - 1) for line in output.splitlines())
    return (tuple(row) for row in found if len(row) == fields)
