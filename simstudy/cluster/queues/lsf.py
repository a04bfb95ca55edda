"""LSF."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable
from contextlib import suppress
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

    def _requests(self, profile: Profile, name: str) -> list[str | None]:
        hours, minutes = divmod(math.ceil(walltime_seconds(profile.walltime) / 60), 60)
        return [
            f"-J {name}",
            profile.queue and f"-q {profile.queue}",
            profile.account and f'-P "{profile.account}"',
            f"-n {profile.cores}",
            '-R "span[hosts=1]"' if profile.cores > 1 else None,
            f"-M {memory_in(_unit_of_limits(), profile)}",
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


def _unit_of_limits() -> int:
    """In bytes. A site chooses it in lsf.conf, and without that it is a kilobyte."""
    folder = os.environ.get("LSF_ENVDIR") or os.environ.get("LSF_CONFDIR") or "/etc"
    letters = ["K"]
    with suppress(OSError):
        text = Path(folder, "lsf.conf").read_text(errors="replace").upper()
        letters += re.findall(r"""^\s*LSF_UNIT_FOR_LIMITS\s*=\s*["']?([KMGTPE])""", text, re.M)
    return int(1024 ** ("KMGTPE".index(letters[-1]) + 1))
