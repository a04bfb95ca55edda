"""The cores and the open files that this process has been granted."""

from __future__ import annotations

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from simstudy.core.errors import InputError

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
SPARE_FILES = 64  # for the store, libraries and the queue's commands

# The variable that shows a process to be in a job, and the one with that job's cores.
_GRANTS = (
    ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_PER_TASK"),
    ("SLURM_JOB_ID", "SLURM_CPUS_ON_NODE"),
    ("PBS_JOBID", "NCPUS"),
    ("PBS_JOBID", "PBS_NUM_PPN"),
    ("JOB_ID", "NSLOTS"),
    ("LSB_JOBID", "LSB_DJOB_NUMPROC"),
    ("_CONDOR_JOB_AD", "OMP_THREAD_LIMIT"),
)


def available_cores() -> int:
    """The least of what the machine, a batch job and a container allow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    grants = [os.environ.get(name, "") for job, name in _GRANTS if job in os.environ]
    granted = [int(text) for text in grants if text.isdecimal() and int(text)]
    return min([cores or 1, *granted[:1], *_quotas()])


def _quotas() -> Iterator[int]:
    """The cores that our control groups and their parents may use, in either version."""
    lines = OWN_CGROUPS.read_text().splitlines() if os.access(OWN_CGROUPS, os.R_OK) else []
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        group = Path(path.lstrip("/"))
        for folder in (CGROUPS / controllers / part for part in (group, *group.parents)):
            with suppress(OSError, ValueError):  # no such file, or "max"
                quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
                if quota > 0:
                    yield math.ceil(quota / period)


def allow_open_files(workers: int, each: int) -> None:
    """Raise the limit on open files for that many workers, or refuse before any is started."""
    soft, hard = (
        math.inf if limit == resource.RLIM_INFINITY else limit
        for limit in resource.getrlimit(resource.RLIMIT_NOFILE)
    )
    needed = each * workers + SPARE_FILES
    if needed > hard:
        raise InputError(
            f"{workers:,} workers need {needed:,} open files, but the hard limit here is {hard:,} "
            f"(`ulimit -Hn`). Use at most {max(1, (hard - SPARE_FILES) // each):,} workers, or ask "
            "an administrator to raise the limit."
        )
    wanted = min(2 * needed, hard)  # a lost worker's connections may outlast its successor's start
    if wanted > soft:
        unchanged = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (int(wanted), unchanged))
