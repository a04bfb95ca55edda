"""Helper processes: how they start, and the cores and open files that they may use."""

from __future__ import annotations

import atexit
import gc
import importlib
import math
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from simstudy.core.errors import PACKAGE_DIR, InputError
from simstudy.core.version import __version__
from simstudy.io import system

MANY_MODULES = 50
SCRATCH = "SIMSTUDY_SCRATCH"  # the variable that names a folder which goes when a sandbox ends
ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "BLIS_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "NUMEXPR_NUM_THREADS",
        "NUMBA_NUM_THREADS",
    ),
    "1",
)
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


def python_command(module: str, python: str | None = None) -> list[str]:
    """Run a module's `main` with this simstudy, and without the current folder on the path."""
    code = (
        f"import sys; sys.path.append({str(PACKAGE_DIR.parent)!r}); "
        f"import {__name__} as p; p.run_main({module!r})"
    )
    return [python or sys.executable, "-P", "-c", code]


def single_threaded_environment() -> dict[str, str]:
    return os.environ | ONE_THREAD


def run_main(module: str) -> None:
    collect_garbage_seldom()
    importlib.import_module(module).main()


def collect_garbage_seldom() -> None:
    """At Python's default, a fifth of the time to import goes on it."""
    modules = len(sys.modules)

    def spare_imports(phase: str, _: object) -> None:
        """What a large import has just made will stay, so it need never be searched."""
        nonlocal modules
        if phase == "start" and len(sys.modules) > modules + MANY_MODULES:
            gc.freeze()
        modules = len(sys.modules)

    gc.set_threshold(100_000)
    gc.callbacks.append(spare_imports)
    atexit.register(gc.freeze)  # nor need it search the heap as the process ends


def describe_exit(status: int) -> str:
    if -status in signal.valid_signals() and -status < signal.NSIG:
        return signal.strsignal(-status) or f"signal {-status}"
    return f"exit status {status}"


def package_versions() -> dict[str, str]:
    """The versions on which the numbers, or the talk between processes, depend."""
    from importlib.metadata import version

    packages = ("numpy", "scipy", "numba", "llvmlite", "dask", "distributed", "cloudpickle")
    own = {"simstudy": __version__, "python": "{}.{}".format(*sys.version_info)}
    return own | {name: version(name) for name in packages}


def version_differences(ours: dict[str, str], theirs: dict[str, str]) -> str:
    if not theirs:
        return "simstudy is not installed there"
    return "; ".join(
        f"{name} is {theirs.get(name, 'missing')} there, but {version} on the coordinator"
        for name, version in ours.items()
        if theirs.get(name) != version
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
    hard = system.open_files_limit()
    needed = each * workers + SPARE_FILES
    if needed > hard:
        raise InputError(
            f"{workers:,} workers need {needed:,} open files, but the hard limit here is {hard:,} "
            f"(`ulimit -Hn`). Use at most {max(1, (hard - SPARE_FILES) // each):,} workers, or ask "
            "an administrator to raise the limit."
        )
    # A lost worker's connections may outlast its successor's start.
    system.raise_open_files_limit(int(min(2 * needed, hard)))
