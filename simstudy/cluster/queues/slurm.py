"""Slurm."""

from __future__ import annotations

import getpass
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import ClassVar

from simstudy.cluster.profile import Profile
from simstudy.cluster.queues.common import ENDING, WAITING, BatchSystem, clock, memory_in, rows
from simstudy.core.errors import InputError


class Slurm(BatchSystem):
    submit_command, cancel_command = "sbatch", "scancel"
    marker = "#SBATCH "
    reserved = r"(^|\s)(-[Joe]|--(job-name|output|error|chdir)\b)"
    states: ClassVar = dict.fromkeys(("PD", "CF", "RQ", "RH", "RF", "RD", "S"), WAITING)
    states |= dict.fromkeys(("CG", "SO"), ENDING)
    synonyms: ClassVar = {"--partition": "-p", "--account": "-A", "--time": "-t", "--ntasks": "-n"}
    synonyms |= {
        "-c": "--cpus-per-task",
        "-N": "--nodes",
        "--mem-per-cpu": "--mem",
        "--mem-per-gpu": "--mem",
    }
    passes_environment = True
    # The SLURM_ ones describe the job that submits. They would pass into the new job, and its srun.
    overriding = (
        r"(SBATCH|SQUEUE|SCANCEL|SRUN)_|SLURM_(CLUSTERS|HINT|CPU|MEM|GPU|TRES|DIST|N?TASKS|NPROCS"
        r"|NNODES|STEP|EXPORT_ENV|EXIT_ERROR)"
    )
    hopeless = (
        r"Partition(TimeLimit|NodeLimit|Config)|BadConstraints|Invalid(Account|QOS)|MaxMemPerLimit"
        r"|(Account|QOS)NotAllowed|(Assoc|QOS)Max\w+Per(Job|Node)|QOSMin|DependencyNeverSatisfied"
        r"|Job's (account|QOS) not permitted|launch.failed.requeued.held"
    )

    @classmethod
    def server_of(cls, profile: Profile) -> str | None:
        pattern = r"""(?:^|\s)(?:-M\s*|--clusters?[=\s]+)["']?([^\s"']+)"""
        named = re.findall(pattern, " ".join(profile.directives))
        named = named or [os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS", "")]
        if "," in named[-1] or named[-1] == "all":
            raise InputError(
                f'jobs can be followed on one cluster, not on "{named[-1]}". Name one, as in '
                'directives = ["--clusters=NAME"].'
            )
        return named[-1] or None

    def inherited(self, profile: Profile) -> dict[str, str]:
        named = profile.account or re.search(r"(^|\s)(-A|--account)", " ".join(profile.directives))
        account = None if named else os.environ.get("SBATCH_ACCOUNT")
        found = {"SBATCH_ACCOUNT": account, "SBATCH_CLUSTERS": self.server}
        return {variable: value for variable, value in found.items() if value}

    def _requests(self, profile: Profile, name: str) -> list[str | None]:
        account = self.inherited(profile).get("SBATCH_ACCOUNT", profile.account)
        spread = [f"--nodes={profile.nodes}", "--ntasks-per-node=1", "--no-kill"]
        megabytes = memory_in(2**20, profile)
        memory = f"{megabytes}M" if megabytes % 1024 else f"{megabytes // 1024}G"
        return [
            f"-J {name}",
            profile.queue and f"-p {profile.queue}",
            account and f"-A {account}",
            *(spread if profile.nodes else ["-n 1"]),
            f"--cpus-per-task={profile.cores}",
            f"--mem={memory}",
            f"-t {clock(profile)}",
            f"--output={name}.log",
            "--open-mode=append",
        ]

    def submission(self, script: Path) -> list[str]:
        # Slurm expands % in the log's whole path, unless a backslash is in it.
        log = str(script.with_suffix(".log"))
        log = log.replace("\\", "\\\\") if "\\" in log else log.replace("%", "%%")
        return [self.submit_command, *self._server_flags(), f"--output={log}", script.name]

    def _server_flags(self) -> list[str]:
        return [f"--clusters={self.server}"] if self.server else []

    def _listed(self, prefix: str) -> Iterable[tuple[str, ...]]:
        flags = "--noheader", "--all", f"--user={getpass.getuser()}", "--format=%i|%j|%t|%r"
        return rows(self._call("squeue", *self._server_flags(), *flags), 4, "|")


def on_each_node(profile: Profile, script: str) -> list[str]:
    """The command that runs a script once on each node of an allocation."""
    size = f"--nodes={profile.nodes}", f"--ntasks={profile.nodes}", "--ntasks-per-node=1"
    alone = "--no-kill", "--kill-on-bad-exit=0", "--wait=0"  # one node's end is not the others'
    flags = f"--cpus-per-task={profile.cores}", "--export=ALL", "--mpi=none", "--input=none"
    return ["srun", *size, *alone, *flags, "/bin/bash", "-c", script]
