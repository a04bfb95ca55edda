"""The benchmarks. Run them with nothing else running."""

import argparse
import importlib
import inspect
import os
import platform
import re
import sys
import tempfile
from pathlib import Path

from simstudy.io.processes import ONE_THREAD, available_cores

NAMES = [
    "generalised",
    "estimators",
    "dependent",
    "publication_bias",
    "rare_events",
    "kernels",
    "release",
    "benchmark",
    "thesis",
    "stress",
    "settle",
    "growth",
    "coordinator",
    "many_workers",
    "r_plugins",
    "start",
    "studies",
]


def processor():
    info = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    name = re.search(r"model name\s*: (.*)", info)
    vectors = [flag for flag in ("avx2", "avx512f") if flag in info.split()]
    return " ".join([name[1] if name else platform.machine(), *vectors[-1:]])


def arguments():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    own = parser.add_argument_group('for "release"', argument_default=argparse.SUPPRESS)
    own.add_argument("--repeats", type=int, metavar="N", help="turns for each version (3)")
    own.add_argument("--replicates", type=int, metavar="N", help="in place of the studies' own")
    own.add_argument(
        "--release", type=os.path.abspath, metavar="PYTHON", help="one that has the release"
    )
    return vars(parser.parse_args())


def main(names, **options):
    if unknown := set(names) - set(NAMES):
        sys.exit(f"No benchmark {', '.join(sorted(unknown))}. There are: {', '.join(NAMES)}.")
    os.environ.update(ONE_THREAD)
    print(f"{processor()}, {available_cores()} cores, Python {platform.python_version()}")
    for name in names or NAMES:
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"\n{name}: {module.__doc__.splitlines()[0]}", flush=True)
        takes = inspect.signature(module.measure).parameters
        own = {key: value for key, value in options.items() if key in takes}
        with tempfile.TemporaryDirectory() as folder:
            for what, figure in module.measure(Path(folder), **own):
                print(f"  {what}: {figure}", flush=True)


main(**arguments())
