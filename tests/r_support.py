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


def install_package(library, name, value, version="1.0"):
    """A package whose function `value` returns a number."""
    source = library.parent / f"source of {name}"
    write(source / "DESCRIPTION", f"Package: {name}\nVersion: {version}\nTitle: A\nLicense: MIT\n")
    write(source / "NAMESPACE", "export(value)\n")
    write(source / "R/value.R", f"value <- function() {value}\n")
    library.mkdir(exist_ok=True)
    quick = ["--no-docs", "--no-test-load", "--no-byte-compile"]
    command = ["R", "CMD", "INSTALL", *quick, "-l", library, source]
    subprocess.run(command, check=True, capture_output=True)
