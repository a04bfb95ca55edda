"""Short cuts for the tests of R plugins."""

import os
import shutil
import subprocess

import pytest
from commands import needs_tool
from support import write

from simstudy.plugins.loading import load_catalogue
from simstudy.simulation.evaluate import Evaluator

needs_r = needs_tool("Rscript")


def needs_packages(*names):
    check = "".join(f"stopifnot(nzchar(system.file(package = '{name}')));" for name in names)
    present = os.environ.get("SIMSTUDY_TESTS_NEED_TOOLS") or (
        shutil.which("Rscript")
        and subprocess.run(["Rscript", "-e", check], capture_output=True).returncode == 0
    )
    return pytest.mark.skipif(not present, reason=f"needs R with {' and '.join(names)}")


def r_catalogue(folder, source):
    return load_catalogue([write(folder / "mine.R", source)])[0]


def r_outcome(catalogue, name, data, levels=(0.9, 0.95), truth=None):
    return Evaluator(data, levels, 50, truth=truth).run(catalogue.methods()[name])
