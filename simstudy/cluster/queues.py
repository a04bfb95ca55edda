"""The five batch queues: their script headers, and how to submit, list and cancel jobs.

dask-jobqueue writes the headers. Its clusters are not used, for they do not reliably replace
workers and leave the paths in a script unquoted.
"""

from __future__ import annotations

import getpass
import math
import re
import shutil
import subprocess
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, ClassVar, NamedTuple
from xml.etree import ElementTree

from simstudy.cluster.profile import Profile, memory_bytes, walltime_seconds
from simstudy.core.errors import IncompleteError, InputError

WAITING, RUNNING, ENDING, STUCK = "waiting", "running", "ending", "stuck"
COMMAND_SECONDS = 120


class QueueError(IncompleteError):
    """A command of the queue failed. The message quotes it."""


class QueuedJob(NamedTuple):
    """One of the user's jobs in the queue."""

    id: str
    name: str
    state: str
    reason: str = ""


class Queue:
    """A job is submitted from the folder of its log, so that no header need hold a path."""

    submit_command: ClassVar[str]
    cancel_command: ClassVar[str]
    reserved: ClassVar[str]  # matches the directives that set a job's name or log
    states: ClassVar[dict[str, str]]  # those left out are running

    def header(self, profile: Profile, name: str) -> str:
        raise NotImplementedError

    def _listed(self) -> Iterable[tuple[str, ...]]:
        raise NotImplementedError

    def files(self, profile: Profile, name: str, body: str) -> dict[str, str]:
        """A job's files by name. The last is the one to submit."""
        return {f"{name}.sh": f"#!/bin/bash\n{self.header(profile, name)}\n\n{body}"}

    def require(self) -> None:
        if shutil.which(self.submit_command) is None:
            raise InputError(
                f"{self.submit_command}: command not found. Run this on the cluster's login node, "
                "or correct the profile's kind."
            )

    def submit(self, script: Path) -> None:
        _call(self.submit_command, script.name, cwd=script.parent)

    def cancel(self, jobs: Iterable[QueuedJob]) -> None:
        if ids := [job.id for job in jobs]:
            _call(self.cancel_command, *ids)

    def jobs(self, prefix: str) -> list[QueuedJob]:
        """The user's jobs whose names start with the prefix."""
        return [
            QueuedJob(number, name, self.states.get(state, RUNNING), *reason)
            for number, name, state, *reason in self._listed()
            if name.startswith(prefix)
        ]

    def _directives(self, profile: Profile) -> list[str]:
        lines = [re.sub(r"^#(SBATCH|PBS|BSUB|\$) +", "", d.strip()) for d in profile.directives]
        for line in lines:
            if re.search(self.reserved, line):
                raise InputError(
                    f'the directive "{line}" sets the name or the log of a job, by which simstudy '
                    "knows its own. Leave it out."
                )
        return [line for line in lines if line]

    def _job(self, job: Any, profile: Profile, name: str, own: list[str], **options: Any) -> Any:
        return job(
            name=name,  # without it, LSF's header leaves out the job's name
            cores=profile.cores,
            memory=memory_bytes(profile.memory),
            job_name=name,
            job_extra_directives=[*own, *self._directives(profile)],
            queue=profile.queue,
            **options,
        )


def _call(*command: str, cwd: Path | None = None, stdin: str = "") -> str:
    try:
        done = subprocess.run(
            command,
            cwd=cwd,
            input=stdin,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=COMMAND_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise QueueError(f"{command[0]} could not be run: {error}") from None
    if done.returncode:
        raise QueueError(f"{command[0]} failed:\n{quoted(done.stderr or done.stdout)}")
    return done.stdout


def quoted(text: str, lines: int = 15) -> str:
    """The end of some output, set off from the message around it."""
    return "\n".join(f"  | {line[:400]}" for line in text.strip().splitlines()[-lines:])


def _clock(profile: Profile) -> str:
    minutes, seconds = divmod(walltime_seconds(profile.walltime), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"


def _rows(output: str, fields: int, separator: str | None = None) -> Iterator[tuple[str, ...]]:
    rows = (line.strip().split(separator, fields - 1) for line in output.splitlines())
    return (tuple(row) for row in rows if len(row) == fields)


class Slurm(Queue):
    submit_command, cancel_command = "sbatch", "scancel"
    reserved = r"(^|\s)(-[Joe]|--(job-name|output|error|chdir)\b)"
    states: ClassVar = dict.fromkeys(("PD", "CF", "RQ", "RH", "RF", "RD", "S"), WAITING)
    states |= dict.fromkeys(("CG", "SO"), ENDING)

    def header(self, profile: Profile, name: str) -> str:
        from dask_jobqueue.slurm import SLURMJob

        own = [f"--output={name}.log", "--open-mode=append"]
        # Slurm refuses --mem beside --mem-per-cpu.
        skip = ["--mem="] if any("--mem-per-" in line for line in profile.directives) else []
        options = {"account": profile.account, "walltime": _clock(profile)}
        job = self._job(SLURMJob, profile, name, own, job_directives_skip=skip, **options)
        return str(job.job_header)

    def submit(self, script: Path) -> None:
        # Slurm expands % in the log's whole path, unless a backslash is in it.
        log = str(script.with_suffix(".log"))
        log = log.replace("\\", "\\\\") if "\\" in log else log.replace("%", "%%")
        # Flags come before the SBATCH_* variables of the user's environment, and a header after.
        flags = f"--job-name={script.stem}", f"--output={log}"
        _call(self.submit_command, *flags, script.name, cwd=script.parent)

    def _listed(self) -> Iterable[tuple[str, ...]]:
        flags = "--noheader", "--all", f"--user={getpass.getuser()}", "--format=%i|%j|%t|%r"
        return _rows(_call("squeue", *flags), 4, "|")


class PBS(Queue):
    submit_command, cancel_command = "qsub", "qdel"
    reserved = r"(^|\s)-[Noej]"
    states: ClassVar = dict.fromkeys("QHWTS", WAITING) | dict.fromkeys("ECFX", ENDING)

    def header(self, profile: Profile, name: str) -> str:
        from dask_jobqueue.pbs import PBSJob

        options = {"account": profile.account, "walltime": _clock(profile)}
        own = [f"-o {name}.log", "-j oe"]
        return str(self._job(PBSJob, profile, name, own, **options).job_header)

    def _listed(self) -> Iterable[tuple[str, ...]]:
        for entry in _call("qstat", "-f").replace("\n\t", "").split("Job Id:")[1:]:
            fields = dict(re.findall(r"^\s+(\w+) = (.*)$", entry, re.M))
            if fields.get("Job_Owner", "").partition("@")[0] == getpass.getuser():
                yield entry.split()[0], fields.get("Job_Name", ""), fields.get("job_state", "")


class SGE(Queue):
    submit_command, cancel_command = "qsub", "qdel"
    reserved = r"(^|\s)-([Noej]|wd)\s"
    states: ClassVar = dict.fromkeys(("qw", "hqw", "hRwq", "Rq", "s", "S"), WAITING)
    states |= {"Eqw": STUCK, "dr": ENDING, "dt": ENDING}

    def header(self, profile: Profile, name: str) -> str:
        from dask_jobqueue.sge import SGEJob

        own = [f"-o {name}.log", "-S /bin/bash"]
        own += [f"-pe {profile.parallel_environment} {profile.cores}"] * (profile.cores > 1)
        each = math.ceil(memory_bytes(profile.memory) / profile.cores / 2**20)  # SGE counts by slot
        options = {"project": profile.account, "walltime": _clock(profile)}
        job = self._job(SGEJob, profile, name, own, resource_spec=f"mem_free={each}M", **options)
        return str(job.job_header)

    def _listed(self) -> Iterable[tuple[str, ...]]:
        try:
            root = ElementTree.fromstring(_call("qstat", "-xml", "-u", getpass.getuser()))
        except ElementTree.ParseError as error:
            raise QueueError(f"the output of qstat cannot be read: {error}") from None
        for job in root.iter("job_list"):
            yield tuple(job.findtext(tag, "") for tag in ("JB_job_number", "JB_name", "state"))


class LSF(Queue):
    submit_command, cancel_command = "bsub", "bkill"
    reserved = r"(^|\s)-(J|oo?|eo?|cwd)\s"
    states: ClassVar = dict.fromkeys(("PEND", "PSUSP", "USUSP", "SSUSP", "WAIT"), WAITING)
    states |= dict.fromkeys(("DONE", "EXIT", "ZOMBI"), ENDING)

    def header(self, profile: Profile, name: str) -> str:
        from dask_jobqueue.lsf import LSFJob

        hours, minutes = divmod(math.ceil(walltime_seconds(profile.walltime) / 60), 60)
        options = {"project": profile.account, "walltime": f"{hours:02}:{minutes:02}"}
        own = [f"-o {name}.log"]
        return str(self._job(LSFJob, profile, name, own, use_stdin=True, **options).job_header)

    def submit(self, script: Path) -> None:
        _call(self.submit_command, cwd=script.parent, stdin=script.read_text("utf-8"))

    def _listed(self) -> Iterable[tuple[str, ...]]:
        try:
            return _rows(_call("bjobs", "-noheader", "-o", "jobid job_name stat"), 3)
        except QueueError as error:
            if "No unfinished job" in str(error):
                return ()
            raise


class HTCondor(Queue):
    submit_command, cancel_command = "condor_submit", "condor_rm"
    reserved = r"(?i)^(batch_name|output|error|executable|initialdir)\s*="
    states: ClassVar = {"1": WAITING, "3": ENDING, "4": ENDING, "5": STUCK, "7": WAITING}

    def header(self, profile: Profile, name: str) -> str:
        from dask_jobqueue.htcondor import HTCondorJob

        job = HTCondorJob(
            name=name, cores=profile.cores, memory=memory_bytes(profile.memory), disk="1GB"
        )
        own = {
            "executable": f"{name}.sh",
            "output": f"{name}.log",
            "error": f"{name}.log",
            "should_transfer_files": "NO",
            "allowed_execute_duration": walltime_seconds(profile.walltime),
        }
        own |= {"accounting_group": profile.account} if profile.account else {}
        if profile.queue:
            raise InputError(
                'HTCondor has no "queue". Use a directive such as "requirements = ..."'
            )
        lines = [f"{key} = {value}" for key, value in (job.job_header_dict | own).items()]
        return "\n".join([*lines, *self._directives(profile)])

    def files(self, profile: Profile, name: str, body: str) -> dict[str, str]:
        description = f"{self.header(profile, name)}\nqueue\n"
        return {f"{name}.sh": f"#!/bin/bash\n{body}", f"{name}.sub": description}

    def _listed(self) -> Iterable[tuple[str, ...]]:
        return _rows(_call("condor_q", getpass.getuser(), "-af:j", "JobBatchName", "JobStatus"), 3)


QUEUES: dict[str, Queue] = {
    "slurm": Slurm(),
    "pbs": PBS(),
    "sge": SGE(),
    "lsf": LSF(),
    "htcondor": HTCondor(),
}
