"""Grid Engine."""

from __future__ import annotations

import getpass
from collections.abc import Iterable
from typing import ClassVar
from xml.etree import ElementTree

from simstudy.cluster.profile import Profile
from simstudy.cluster.queues.common import (
    ENDING,
    STUCK,
    WAITING,
    Queue,
    QueueError,
    clock,
    memory_in,
)


class SGE(Queue):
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

    def _listed(self, prefix: str) -> Iterable[tuple[str, ...]]:
        try:
            root = ElementTree.fromstring(self._call("qstat", "-xml", "-u", getpass.getuser()))
        except ElementTree.ParseError as error:
            raise QueueError(f"the output of qstat cannot be read: {error}") from None
        for job in root.iter("job_list"):
            yield tuple(job.findtext(tag, "") for tag in ("JB_job_number", "JB_name", "state"))
