"""Grid Engine."""

from __future__ import annotations

import getpass
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import ClassVar
from xml.etree import ElementTree

from simstudy.cluster.profile import Profile
from simstudy.cluster.queues.common import (
    ENDING,
    STUCK,
    WAITING,
    BatchSystem,
    QueueError,
    clock,
    memory_in,
)
from simstudy.core.errors import InputError


class SGE(BatchSystem):
    submit_command, cancel_command = "qsub", "qdel"
    marker = "#$ "
    reserved = r"(^|\s)-([Noej]|wd)\s"
    states: ClassVar = dict.fromkeys(("qw", "hqw", "hRwq", "Rq", "s", "S"), WAITING)
    states |= dict.fromkeys(("Eqw", "Ehqw", "EhRqw", "ERq"), STUCK)
    states |= dict.fromkeys(("dr", "dt", "dRr", "dRt", "ds", "dS", "dT"), ENDING)

    def _requests(self, profile: Profile, name: str) -> list[str | None]:
        return [
            f"-N {name}",
            profile.queue and f"-q {profile.queue}",
            profile.account and f"-P {profile.account}",
            f"-pe {profile.parallel_environment} {profile.cores}" if profile.cores > 1 else None,
            f"-l mem_free={memory_in(2**20 * profile.cores, profile)}M",  # SGE counts by slot
            f"-l h_rt={clock(profile)}",
            f"-o {name}.log",
            "-cwd",
            "-j y",
            "-S /bin/bash",
        ]

    def submission(self, script: Path) -> list[str]:
        if word := re.search(r"\$(HOME|USER|HOSTNAME|JOB_ID|JOB_NAME|TASK_ID)", str(script)):
            raise InputError(
                f"Grid Engine would replace {word[0]} in the path {script.parent}. "
                "Use a workspace without it."
            )
        return super().submission(script)

    def _listed(self, prefix: str) -> Iterable[tuple[str, ...]]:
        try:
            root = ElementTree.fromstring(self._call("qstat", "-xml", "-u", getpass.getuser()))
        except ElementTree.ParseError as error:
            raise QueueError(f"the output of qstat cannot be read: {error}") from None
        reason = None  # it takes a command of its own, so the first stuck job's stands for all
        for job in root.iter("job_list"):
            number, name, state = (
                job.findtext(t, "") for t in ("JB_job_number", "JB_name", "state")
            )
            stuck = self.states.get(state) == STUCK and name.startswith(prefix)
            if stuck and reason is None:
                reason = self._error_reason(number)
            yield number, name, state, reason if stuck and reason else ""

    def _error_reason(self, number: str) -> str:
        with suppress(QueueError):
            if found := re.search(
                r"^error reason +\d+: +(.*)", self._call("qstat", "-j", number), re.M
            ):
                return found[1]
        return ""
