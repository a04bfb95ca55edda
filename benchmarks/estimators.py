"""The estimators of tau2, each with its coefficients, against metafor and PyMARE."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
from pymare import estimators

from benchmarks.meters import method_runner, side_by_side, thesis_like
from simstudy.core.streams import BLOCK

IN_R = 100  # of the replicates
SIX = ["he", "dl", "sj", "mp", "ml", "reml"]
PYMARE = {
    "he": estimators.Hedges(),
    "dl": estimators.DerSimonianLaird(),
    "ml": estimators.VarianceBasedLikelihoodEstimator(method="ML"),
    "reml": estimators.VarianceBasedLikelihoodEstimator(method="REML"),
}


def agreement(ours, theirs):
    """Their iterations stop early or at a local maximum, so that a few may differ."""
    close = {
        name: np.isclose(ours[name]["tau2"].value[: len(tau2)], tau2, rtol=1e-3, atol=1e-3).mean()
        for name, tau2 in theirs.items()
    }
    assert min(close.values()) > 0.9, close
    return f"{np.mean(list(close.values())):.1%} of the estimates agree to 0.001"


def against_metafor(data, folder):
    columns = {"y": data.y, "v": data.v, "x": data.x[..., 1]}
    table = pd.DataFrame({name: column[:IN_R].ravel() for name, column in columns.items()})
    table.assign(replicate=table.index // data.k).to_csv(folder / "data.csv")
    ours, script = method_runner(data, SIX), Path(__file__).with_name("metafor.R")
    own, rival = [], []
    for _ in range(3):
        own.append(side_by_side(ours, rounds=30)[0] / BLOCK)
        printed = subprocess.check_output(["Rscript", script, "data.csv", "tau2.csv"], cwd=folder)
        rival.append(float(printed) / IN_R)
    theirs = dict(zip(SIX, pd.read_csv(folder / "tau2.csv").to_numpy().T, strict=True))
    return compared(np.median(own), np.median(rival), agreement(ours(), theirs))


def against_pymare(data):
    y, v, x = data.y.T.copy(), data.v.T.copy(), data.x[0]

    def theirs():
        return {
            name: one.fit(y=y, v=v, X=x).params_["tau2"].ravel() for name, one in PYMARE.items()
        }

    ours = method_runner(data, list(PYMARE))
    return compared(*side_by_side(ours, theirs) / BLOCK, agreement(ours(), theirs()))


def compared(own, rival, remark):
    times = f"{own * 1e6:.1f} against {rival * 1e6:,.0f} \u00b5s a replicate"
    return f"{times} ({rival / own:,.0f} times); {remark}"


def measure(folder):
    for k in (7, 13):
        data = thesis_like(BLOCK, k)
        found = against_metafor(data, folder) if shutil.which("Rscript") else "needs R and metafor"
        yield f"six against metafor, k = {k}", found
        yield f"four against PyMARE, k = {k}", against_pymare(data)
