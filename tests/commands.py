"""Runs the command as a user does, and watches the processes that it starts."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
import uuid

import pandas as pd
import psutil
import pytest
from support import write
from typer.testing import CliRunner

from simstudy.cli import app
from simstudy.store.parts import Store

COMMAND = [sys.executable, "-m", "simstudy"]
MARK = "SIMSTUDY_TEST_MARK"
SCENARIO = """
[[scenario]]
name = "small"
model = "canonical"
k = { grid = [4, 6] }
beta = [0.3]
tau2 = 0.2
delta = 0.1
"""


def needs_tool(name):
    missing = shutil.which(name) is None and not os.environ.get("SIMSTUDY_TESTS_NEED_TOOLS")
    return pytest.mark.skipif(missing, reason=f"{name} is not installed")


def study(folder, plugin=None, scenario=SCENARIO, **keys):
    """Write s.toml, and mine.py with the usual imports in its first two lines."""
    keys = {"seed": 7, "replicates": 300, "methods": ["dl", "dl+kh"]} | keys
    if plugin is not None:
        source = write(folder / "mine.py", plugin).read_text()
        write(
            folder / "mine.py", f"import os, time, warnings\nimport numpy as np, simstudy\n{source}"
        )
        keys["plugins"] = ["mine.py"]
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items() if value is not None]
    return write(folder / "s.toml", "\n".join([*lines, scenario]))


def gated_keys(seconds):
    """For a study that is slow while a file "gate" exists. Its numbers do not depend on that."""
    plugin = f"""
    @simstudy.method("gated")
    def gated(data, rng):
        time.sleep({seconds} * os.path.exists("gate"))
        return {{"beta0": simstudy.Estimate(value=data.y[0] + rng.normal())}}
    """
    return {"plugin": plugin, "methods": ["dl+kh", "gated"], "replicates": 2000}


def stored(workspace):
    return int(Store(workspace / "jobs/s").index().replicates.sum())


def state(workspace):
    return json.loads(invoke("status", "s.toml", "--json", "--workspace", workspace).stdout)[
        "state"
    ]


def invoke(*arguments, status=0):
    """The command in this process: .stdout and .stderr."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)
    return found


def performance(workspace, name="s"):
    return pd.read_parquet(workspace / "results" / name / "performance.parquet")


def assert_identical(one, other):
    pd.testing.assert_frame_equal(one, other, check_exact=True)


class Running:
    """The command in a process of its own. All its descendants inherit a mark."""

    def __init__(self, folder, *arguments, prefix=(), **environment):
        self.mark = uuid.uuid4().hex
        self.process = subprocess.Popen(
            [*prefix, *COMMAND, *map(str, arguments)],
            cwd=folder,
            env=os.environ | environment | {MARK: self.mark},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.family():
            with contextlib.suppress(psutil.Error):
                process.kill()

    def family(self, module=""):
        return [
            process
            for process in psutil.process_iter(["environ", "cmdline"])
            if (process.info["environ"] or {}).get(MARK) == self.mark
            and module in " ".join(process.info["cmdline"] or ())
        ]

    def listening(self):
        found = []
        for process in self.family():
            with contextlib.suppress(psutil.Error):
                found += [c.laddr for c in process.net_connections() if c.status == "LISTEN"]
        return found

    def wait(self, status=0):
        self.stdout, self.stderr = self.process.communicate(timeout=240)
        assert self.process.returncode == status, self.stderr

    def finish(self, status=0):
        """Wait for the command, and for all that it started."""
        self.wait(status)
        wait_until(lambda: not self.family(), 30)
        return self


def command(folder, *arguments, status=0, **keywords):
    with Running(folder, *arguments, **keywords) as running:
        return running.finish(status)
