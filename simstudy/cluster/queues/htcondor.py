"""HTCondor."""

from __future__ import annotations

import getpass
from collections.abc import Iterable
from typing import ClassVar

from simstudy.cluster.profile import Profile, walltime_seconds
from simstudy.cluster.queues.common import ENDING, STUCK, WAITING, BatchSystem, memory_in, rows
from simstudy.core.errors import InputError

_HELD_ON_PURPOSE = ("1", "15", "16")  # by the user, as it was submitted, or for its input


class HTCondor(BatchSystem):
    submit_command, cancel_command = "condor_submit", "condor_rm"
    marker = ""
    reserved = r"(?i)^(batch_name|output|error|executable|initialdir)\s*="
    states: ClassVar = {"1": WAITING, "3": ENDING, "4": ENDING, "5": STUCK, "7": WAITING}

    def _requests(self, profile: Profile, name: str) -> list[str | None]:
        if profile.queue:
            raise InputError(
                'HTCondor has no "queue". Use a directive such as "requirements = ..."'
            )
        return [
            f"batch_name = {name}",
            profile.account and f"accounting_group = {profile.account}",
            f"request_cpus = {profile.cores}",
            f"request_memory = {memory_in(2**20, profile)}M",
            "request_disk = 1G",
            # allowed_execute_duration is not enforced on a job that transfers no files.
            f"allowed_job_duration = {walltime_seconds(profile.walltime)}",
            f"executable = {name}.sh",
            f"output = {name}.log",
            f"error = {name}.log",
            "should_transfer_files = NO",
        ]

    def files(self, profile: Profile, name: str, body: str) -> dict[str, str]:
        description = f"{self.header(profile, name)}\nqueue\n"
        return {f"{name}.sh": f"#!/bin/bash\n{body}", f"{name}.sub": description}

    def _options(self, line: str) -> set[str]:
        return {line.partition("=")[0].strip().lower()}

    def _listed(self, prefix: str) -> Iterable[tuple[str, ...]]:
        fields = "JobBatchName", "JobStatus", "HoldReasonCode", "HoldReason"
        output = self._call("condor_q", getpass.getuser(), "-af:j", *fields)
        for number, name, state, code, reason in rows(output, 5):
            is_waiting = state == "5" and code in _HELD_ON_PURPOSE
            yield number, name, "1" if is_waiting else state, reason if state == "5" else ""
