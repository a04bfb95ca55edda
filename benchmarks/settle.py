"""Settling the main study's verdicts at 95%, against raising its replicates everywhere."""

import json
import re

import pandas as pd

import simstudy
from benchmarks.meters import ROOT, timed


def measure(folder):
    text = (ROOT / "designs/moebius-2014.toml").read_text("utf-8")
    (folder / "main.toml").write_text(re.sub(r"levels = .*", "levels = [0.95]", text), "utf-8")
    timed(folder, "run", "main.toml", "--workers", 2, "--replicates", 2)  # compiles
    first = timed(folder, "run", "main.toml", "--workers", 2).seconds
    results = simstudy.Results(folder / "results/main")
    yield "the study", f"{first:.0f} s; {tally(results)}"
    seconds = timed(folder, "run", "main.toml", "--workers", 2, "--settle").seconds
    yield "settling", f"{seconds:.0f} s; {tally(simstudy.Results(results.folder))}"

    # Without settling, every configuration needs as many replicates as the one that needed most.
    own = results.manifest["study"]["replicates"]
    further = pd.read_parquet(results.folder / "settle.parquet")
    further = further.groupby(["scenario", "config", "method"])["n"].max()
    fits = own * len(results.performance[["scenario", "config", "method"]].drop_duplicates())
    times = further.max() / own
    yield "the most replicates that a configuration needed", f"{own + further.max():,}"
    yield (
        "further fits, as a share of that many everywhere",
        f"{further.sum() / (times * fits):.4f}",
    )
    each = run_time_of(results) * times
    yield "time, as a share of that (extrapolated)", f"{seconds / each:.3f} of {each:,.0f} s"


def run_time_of(results):
    """The study's own work on two workers, without its start and its results."""
    return results.manifest["run_time"]["worker_seconds"] / 2


def tally(results):
    return json.dumps(results.verdicts["verdict"].value_counts().to_dict())
