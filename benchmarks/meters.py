"""Clocks for functions and for commands, and the data that the benchmarks share."""

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from simstudy.core import streams
from simstudy.core.data import Data, with_keys
from simstudy.design.study import load_study
from simstudy.io.toml_text import study_text
from simstudy.io.workspace import locate
from simstudy.plugins.loading import load_catalogue
from simstudy.runner.plan import make_plan
from simstudy.simulation.block import outcomes, sample_of, summary_of
from simstudy.simulation.calling import Monitor
from simstudy.simulation.evaluate import Evaluator

ROOT = Path(__file__).parents[1]
LEVELS = np.array([0.9, 0.95, 0.975, 0.99])
ESTIMATOR = """
import simstudy

@simstudy.heterogeneity("range")
def scaled_range(data):
    return (data.y.max() - data.y.min()) ** 2 / 16
"""


def side_by_side(*functions, rounds=7):
    """Each function's median seconds. They take turns, so that noise falls on all alike."""
    times = np.empty((rounds + 1, len(functions)))
    for turn, place in np.ndindex(times.shape):
        began = time.perf_counter()
        functions[place]()
        times[turn, place] = time.perf_counter() - began
    return np.median(times[1:], axis=0)  # the first round compiles


def thesis_like(n, k, p=2):
    """Replicates with the thesis's ranges of tau2, variances and sizes."""
    rng = np.random.default_rng([n, k, p])
    x = np.column_stack([np.ones(k), np.arange(1, k + 1), *rng.normal(size=(max(p - 2, 0), k))])
    v, size = rng.uniform(0.01, 2, (n, k)), rng.integers(200, 2001, (n, k)).astype(float)
    y = rng.normal(0.05 - 0.5 * x[:, 1], np.sqrt(v + rng.uniform(size=(n, 1))))
    return Data(y, v, np.tile(x[:, :p], (n, 1, 1)), size, size - 1)


def method_runner(data, names, draws=1000, plugins=()):
    """A function that runs registered methods as a worker does, and gives their estimates."""
    methods = load_catalogue(plugins)[0].methods()
    keys = streams.replicate_keys(len(data.y), "bench")

    def run():
        evaluator = Evaluator(with_keys(data, keys), LEVELS, draws)  # with nothing remembered
        outcomes = {name: evaluator.run(methods[name]) for name in names}
        assert not any(outcome.errors for outcome in outcomes.values())
        return {name: outcome.estimates for name, outcome in outcomes.items()}

    return run


def simulator(folder, scenario, method):
    """A function that simulates a block and runs a method on it, as a worker does. It gives the
    data and the outcome."""
    (folder / "one.toml").write_text(study_text({"methods": [method], "scenario": [scenario]}))
    plan = make_plan(load_study(locate(folder / "one.toml", folder)))

    def run():
        sample = sample_of(plan.code, plan.jobs[0], 0, slice(streams.BLOCK), Monitor())
        (outcome,) = outcomes(plan.code, sample, plan.code.methods, Monitor())
        summary_of(plan.code, plan.code.methods[0], outcome, sample, range(streams.BLOCK))
        return sample.data, outcome

    return run


def against_r(folder, ours, script, rows, *arguments):
    """A `simulator` and an R script take turns. Gives words for their times, and R's answers."""
    rows.to_csv(folder / "data.csv", index=False)
    command = ["Rscript", Path(__file__).with_name(script), "data.csv", "r.csv", *arguments]
    turns = [
        (side_by_side(ours, rounds=5)[0], float(subprocess.check_output(command, cwd=folder)))
        for _ in range(3)
    ]
    own, rival = np.median(turns, axis=0) / [streams.BLOCK, rows["replicate"].nunique()]
    words = f"{own * 1e6:.0f} \u00b5s against {rival * 1e3:.1f} ms ({rival / own:,.0f} times)"
    return words, pd.read_csv(folder / "r.csv")


@dataclass
class Timed:
    """A finished command. Memory is the peak resident size in MB."""

    seconds: float
    coordinator: float
    worker: float  # a sandbox, with its Dask worker if it has one

    def __str__(self):
        return (
            f"{self.seconds:.1f} s; coordinator {self.coordinator:.0f} MB, "
            f"worker {self.worker:.0f} MB"
        )


def timed(folder, *arguments, python=sys.executable, **environment):
    """Run simstudy in a folder, from start-up to exit."""
    peaks = defaultdict(float)
    with tempfile.TemporaryFile("w+") as err:
        command, began = [python, "-m", "simstudy", *map(str, arguments)], time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, stdout=subprocess.DEVNULL, stderr=err, env=os.environ | environment
        )
        threading.Thread(target=_watch_memory, args=[process, peaks], daemon=True).start()
        process.wait()
        seconds = time.perf_counter() - began
        err.seek(0)
        assert process.returncode == 0, err.read()
        return Timed(seconds, peaks["coordinator"], peaks["worker"])


def _watch_memory(command, peaks):
    while command.returncode is None:
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(command.pid)
            peaks["coordinator"] = max(peaks["coordinator"], _peak(process))
            for child in process.children():
                if re.search(r"cluster\.worker|sandbox_process", " ".join(child.cmdline())):
                    family = child, *child.children()
                    peaks["worker"] = max(peaks["worker"], sum(map(_peak, family)))
        time.sleep(0.1)


def _peak(process):
    with contextlib.suppress(OSError, IndexError):  # Linux remembers the peak between samples
        status = Path(f"/proc/{process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return process.memory_info().rss / 1e6


def grid_study(folder, name, jobs, **keys):
    """A study of so many configurations of the canonical model, with k = 10 and p = 2."""
    lines = [f"{key} = {json.dumps(value)}" for key, value in ({"seed": 1} | keys).items()]
    lines += [
        '[[scenario]]\nmodel = "canonical"\nk = 10\nmoderators = "index"\nbeta = [0.05, -0.5]',
        f"tau2 = {{ grid = {np.linspace(0, 1, jobs // 100).tolist()} }}",
        f"delta = {{ grid = {np.linspace(0.01, 2, 100).tolist()} }}",
    ]
    (folder / f"{name}.toml").write_text("\n".join(lines))
    return folder / f"{name}.toml"


def run_time(folder, name):
    return json.loads((folder / "results" / name / "manifest.json").read_text())["run_time"]
