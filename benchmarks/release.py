"""What a user waits for, as a ratio to the last release. The two take turns."""

import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.meters import ESTIMATOR, ROOT, timed

RELEASE = "d9cb875"
MAIN, SLOWEST = "moebius-2014", "dominguez-2015-coverage"
QUICK_REPEATS = 5  # times as many, for commands that take a second or so


def installed_beside(folder):
    """The release from this repository's history, with this environment's libraries."""
    source, environment = folder / "source", folder / "environment"
    source.mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=source, check=True)
    venv.create(environment, symlinks=True)
    libraries = Path(sysconfig.get_path("purelib", "venv", {"base": environment}))
    (libraries / "release.pth").write_text("\n".join([str(source), *sys.path[1:]]))
    return environment / "bin/python"


class Version:
    """One side of the comparison, in a folder of its own."""

    def __init__(self, folder, python, replicates):
        self.folder, self.python, self.replicates = folder, python, replicates
        folder.mkdir()
        # As pip does when it installs. A checkout may have no bytecode.
        code = "import compileall, simstudy; compileall.compile_dir(simstudy.__path__[0], quiet=1)"
        subprocess.run([python, "-c", code], cwd=folder, check=True)

    def run(self, study, workspace, *more, replicates=None):
        count = replicates or self.replicates
        more = [*more, "--workers", 2, *(["--replicates", count] if count else [])]
        return timed(self.folder, "run", study, "--workspace", workspace, *more, python=self.python)

    def from_nothing(self, study, turn):
        return self.run(study, turn) if turn else self.run(study, turn, replicates=2)

    def fit(self, _):
        file = ROOT / "designs/bcg.csv"
        return timed(self.folder, "fit", file, "--measure", "rr", python=self.python)

    def after_an_edit(self, turn):
        (self.folder / "mine.py").write_text(ESTIMATOR.replace("16", str(16 + turn)))
        return self.run(MAIN, 1, "--plugin", "mine.py", "--report")

    def performance(self, study):
        return pd.read_parquet(self.folder / "1/results" / study / "performance.parquet")


def compared(versions, action, repeats):
    """Turn 0 is not counted: it compiles, and fills the caches."""
    turns = [[action(version, turn) for version in versions] for turn in range(repeats + 1)][1:]
    seconds = np.array([[run.seconds for run in turn] for turn in turns])
    ratios = seconds[:, 1] / seconds[:, 0]
    ratio, (old, new) = np.median(ratios), np.median(seconds, axis=0)
    (was, now), (worker_was, worker_now) = (
        np.max([[getattr(run, process) for run in turn] for turn in turns], axis=0)
        for process in ("coordinator", "worker")
    )
    return (
        f"{ratio:.2f} ({ratios.min():.2f} to {ratios.max():.2f}); {new:.1f} s against {old:.1f} s; "
        f"{now:.0f} MB against {was:.0f} MB"
        + f", and a worker {worker_now:.0f} MB against {worker_was:.0f} MB"
        * bool(worker_was)
    )


def measure(folder, repeats=3, release=None, replicates=None):
    pythons = {"old": release or installed_beside(folder), "new": sys.executable}
    versions = [Version(folder / name, python, replicates) for name, python in pythons.items()]
    quick = repeats * QUICK_REPEATS

    def running(study, turns):
        return compared(versions, lambda one, turn: one.from_nothing(study, turn), turns)

    yield "fit bcg.csv --measure rr", compared(versions, Version.fit, quick)
    yield "run quickstart", running("quickstart", quick)
    yield f"run {MAIN}", running(MAIN, repeats)
    for study in ("quickstart", MAIN):
        old, new = (version.performance(study) for version in versions)
        pd.testing.assert_frame_equal(new, old, check_exact=True)
    yield "their results", "equal to the last bit"
    yield "an edit, then its report", compared(versions, Version.after_an_edit, repeats)
    yield f"run {SLOWEST}", running(SLOWEST, repeats)
