"""Starting helper processes."""

from __future__ import annotations

import atexit
import gc
import importlib
import os
import signal
import sys
from collections.abc import Callable

from simstudy.core.errors import PACKAGE_DIR
from simstudy.core.version import __version__

MANY_MODULES = 50
LARGE_FRAME = 2**16  # words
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


def python_command(module: str, python: str | None = None) -> list[str]:
    """Run a module's `main` with this simstudy, and without the current folder on the path."""
    code = (
        f"import sys; sys.path.append({str(PACKAGE_DIR.parent)!r}); "
        f"import {__name__} as p; p.run_tuned(p.main_of, {module!r})"
    )
    return [python or sys.executable, "-P", "-c", code]


def single_threaded_environment() -> dict[str, str]:
    return os.environ | ONE_THREAD


def main_of(module: str) -> None:
    importlib.import_module(module).main()


def run_tuned(main: Callable[..., object], *arguments: object) -> None:
    """Run the main function of one of our own processes, with the interpreter set up for speed."""

    def call() -> None:
        main(*arguments)

    # CPython keeps its frames in chunks of 16 kB, and maps and unmaps one for every call that
    # crosses an edge. A large frame gets a chunk of twice its size, whose rest serves all others.
    call.__code__ = call.__code__.replace(co_stacksize=LARGE_FRAME)
    collect_garbage_seldom()
    call()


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
