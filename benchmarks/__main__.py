"""Usage: python -m benchmarks [NAME]...   Run it with nothing else running."""

import importlib
import os
import platform
import re
import sys
import tempfile
from pathlib import Path

from simstudy.io.processes import ONE_THREAD
from simstudy.io.resources import available_cores

NAMES = [
    "generalised",
    "estimators",
    "kernels",
    "thesis",
    "growth",
    "coordinator",
    "r_plugins",
    "start",
    "studies",
]


def processor():
    info = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    name = re.search(r"model name\s*: (.*)", info)
    vectors = [flag for flag in ("avx2", "avx512f") if flag in info.split()]
    return " ".join([name[1] if name else platform.machine(), *vectors[-1:]])


def main(names):
    if unknown := set(names) - set(NAMES):
        sys.exit(f"No benchmark {', '.join(sorted(unknown))}. There are: {', '.join(NAMES)}.")
    os.environ.update(ONE_THREAD)
    print(f"{processor()}, {available_cores()} cores, Python {platform.python_version()}")
    for name in names or NAMES:
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"\n{name}: {module.__doc__.splitlines()[0]}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            for what, figure in module.measure(Path(folder)):
                print(f"  {what}: {figure}", flush=True)


main(sys.argv[1:])
