"""LSF."""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path
from typing import ClassVar

from simstudy.cluster.profile import Profile, walltime_seconds
from simstudy.cluster.queues.common import ENDING, WAITING, BatchSystem, memory_in, rows


class LSF(BatchSystem):
    submit_command, cancel_command = "bsub", "bkill"
    marker = "#BSUB "
    reserved = r"(^|\s)-(J|oo?|eo?|cwd)\s"
    states: ClassVar = dict.fromkeys(("PEND", "PSUSP", "USUSP", "SSUSP", "WAIT"), WAITING)
    states |= dict.fromkeys(("DONE", "EXIT", "ZOMBI"), ENDING)
    passes_environment = True

    def _requests(self, profile: Profile, name: str) -> list[str | None]:
        hours, minutes = divmod(math.ceil(walltime_seconds(profile.walltime) / 60), 60)
        return [
            f"-J {name}",
            profile.queue and f"-q {profile.queue}",
            profile.account and f'-P "{profile.account}"',
            f"-n {profile.cores}",
            '-R "span[hosts=1]"' if profile.cores > 1 else None,
            f"-M {memory_in(2**20, profile)}MB",  # a limit, which reserves nothing
            f'-R "rusage[mem={memory_in(2**20, profile)}MB]"',
            f"-W {hours:02}:{minutes:02}",
            f"-o {name}.log",
        ]

    def submission(self, script: Path) -> list[str]:
        return [self.submit_command]  # it reads the header only from standard input

    def submit(self, script: Path) -> None:
        self._call(*self.submission(script), cwd=script.parent, stdin=script.read_text("utf-8"))

    def _listed(self, prefix: str) -> Iterable[tuple[str, ...]]:
        flags = "-noheader", "-o", "jobid job_name stat"
        return rows(self._call("bjobs", *flags, harmless="No unfinished job"), 3)
