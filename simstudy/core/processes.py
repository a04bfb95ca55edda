"""Starting helper processes."""

from __future__ import annotations

import os
import signal
import sys

from simstudy.core.errors import PACKAGE_DIR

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


def python_command(module: str) -> list[str]:
    """Run a module's `main` with this simstudy, and without the current folder on the path."""
    code = f"import sys; sys.path.append({str(PACKAGE_DIR.parent)!r}); import {module} as m; m.main()"
    return [sys.executable, "-P", "-c", code]


def single_threaded_environment() -> dict[str, str]:
    return os.environ | ONE_THREAD


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe_exit(status: int) -> str:
    if -status in signal.valid_signals() and -status < signal.NSIG:
        return signal.strsignal(-status) or f"signal {-status}"
    return f"exit status {status}"
