"""R plugins on a live Slurm, whose workers cannot see the plugins' folder."""

import json
import os
import shlex
import shutil
import subprocess
import sys

import pytest
from commands import assert_identical, command, performance, study
from r_support import install_package
from support import ROOT, write

import simstudy

KIND = os.environ.get("SIMSTUDY_TEST_QUEUE")
pytestmark = [
    pytest.mark.live,
    pytest.mark.skipif(KIND != "slurm", reason="needs a throwaway Slurm"),
]
PROFILE = {"kind": "slurm", "memory": "1GB", "walltime": "00:20:00", "host": "127.0.0.1"}
NEIGHBOURS = """
source("R/helper.R")
.libPaths("library")
simstudy_heterogeneity("neighbours", function(data) {
  checked(data$y[1]) * own::value() * runif(1) * scan(sprintf("%d.txt", data$k), quiet = TRUE)
})
"""


def on_slurm(folder, file, status=0, **keys):
    lines = [f"{key} = {json.dumps(value)}" for key, value in (PROFILE | keys).items()]
    profile = write(folder / "p.toml", "\n".join(lines))
    return command(folder, "run", file, "--cluster", profile, status=status)


def python_without(hidden, script):
    """A Python to which a folder looks empty."""
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("needs the right to make a mount namespace")
    inner = f'mount -t tmpfs none {shlex.quote(str(hidden))} && exec "$0" "$@"'
    unshare = shlex.join(["unshare", "--mount", "sh", "-c", inner, sys.executable])
    write(script, f'#!/bin/sh\nexec {unshare} "$@"\n').chmod(0o755)
    return str(script)


def test_trim_and_fill_gives_the_numbers_that_it_gives_locally(tmp_path):
    plugins = shutil.copytree(ROOT / "examples", tmp_path / "plugins")
    write(plugins / "neighbours.R", NEIGHBOURS)
    write(plugins / "R/helper.R", 'checked <- function(y) if (y > 1) stop("too large") else 1')
    write(plugins / "4.txt", "0.4")
    write(plugins / "6.txt", "0.6")
    install_package(plugins / "library", "own", 0.5)
    keys = {"plugins": ["plugins/trim_fill.R", "plugins/neighbours.R"], "replicates": 40}
    file = study(tmp_path, methods=["metafor-trim-fill", "neighbours"], **keys)
    local = simstudy.run(file, tmp_path / "local", workers=1)
    assert set(local.performance["method"]) == {"metafor-trim-fill", "neighbours"}
    on_slurm(tmp_path, file, python=python_without(plugins, tmp_path / "python"))
    assert_identical(performance(tmp_path), local.performance)
    assert len(local.failures)
    assert_identical(simstudy.load(tmp_path / "results/s").failures, local.failures)


def test_a_worker_with_another_version_of_a_package_stores_nothing(tmp_path, monkeypatch):
    install_package(tmp_path / "here", "tiny", 0.25, "1.0")
    install_package(tmp_path / "there", "tiny", 0.75, "2.0")
    monkeypatch.setenv("R_LIBS", str(tmp_path / "here"))
    write(tmp_path / "mine.R", 'simstudy_heterogeneity("mine", function(data) tiny::value())')
    file = study(tmp_path, plugins=["mine.R"], methods=["dl", "mine"], replicates=5)
    message = on_slurm(tmp_path, file, 1, setup=[f"export R_LIBS={tmp_path / 'there'}"]).stderr
    assert "the version of tiny to be 2.0 on a worker, but 1.0 here" in message
    assert set(performance(tmp_path)["method"]) == {"dl"}
