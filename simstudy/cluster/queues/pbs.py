"""PBS Pro and OpenPBS."""

from __future__ import annotations

import getpass
import os
import re
from collections.abc import Iterable
from typing import ClassVar

from simstudy.cluster.profile import Profile
from simstudy.cluster.queues.common import ENDING, STUCK, WAITING, BatchSystem, clock, memory_in


class PBS(BatchSystem):
    submit_command, cancel_command = "qsub", "qdel"
    marker = "#PBS "
    reserved = r"(^|\s)-[Noej]"
    states: ClassVar = (
        dict.fromkeys("QHWTS", WAITING) | dict.fromkeys("ECFX", ENDING) | {STUCK: STUCK}
    )
    synonyms: ClassVar = {"-l nodes": "-l select", "-l ncpus": "-l select"}
    overriding = "PBS_DPREFIX"
    hopeless, hopeless_after = "Can Never Run", 900.0  # a cloud says so until its nodes have booted

    def __init__(self, server: str | None = None) -> None:
        super().__init__(server)
        self._names: dict[str, str] = {}  # so that the user's other jobs are asked about only once

    @classmethod
    def server_of(cls, profile: Profile) -> str | None:
        return (profile.queue or "").partition("@")[2] or None

    def inherited(self, profile: Profile) -> dict[str, str]:
        account = None if profile.account else os.environ.get("PBS_ACCOUNT")
        return {"PBS_ACCOUNT": account} if account else {}

    def _requests(self, profile: Profile, name: str) -> list[str | None]:
        account = self.inherited(profile).get("PBS_ACCOUNT", profile.account)
        return [
            f"-N {name}",
            profile.queue and f"-q {profile.queue}",
            account and f"-A {account}",
            f"-l select=1:ncpus={profile.cores}:mem={memory_in(2**20, profile)}MB",
            f"-l walltime={clock(profile)}",
            f"-o {name}.log",
            "-j oe",
            "-k oed",  # or the log would stay on the node until the job ends
        ]

    def _listed(self, prefix: str) -> Iterable[tuple[str, ...]]:
        # `qstat -u` cuts names short, and `qstat -f` with no numbers lists the whole site.
        server = ["-q", f"@{self.server}"] if self.server else []
        ids = self._call("qselect", "-u", getpass.getuser(), *server).split()
        if ids := [number for number in ids if self._names.get(number, prefix).startswith(prefix)]:
            output = self._call("qstat", "-f", *ids, harmless="Unknown Job Id|Job has finished")
            for entry in output.replace("\n\t", "").split("Job Id:")[1:]:
                number, fields = entry.split()[0], dict(re.findall(r"^ +(\w+) = (.*)", entry, re.M))
                self._names[number], state = fields.get("Job_Name", ""), fields.get("job_state", "")
                reason = fields.get("comment", "") if self.states.get(state) == WAITING else ""
                is_given_up = state == "H" and "failed attempts" in reason
                yield number, self._names[number], STUCK if is_given_up else state, reason
