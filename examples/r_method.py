"""A method written in R. Being batched, it starts R once for each block of replicates."""

import io
import subprocess
from pathlib import Path

import numpy as np

import simstudy

# Read now, so that the script reaches workers that cannot see it and an edit is noticed.
SCRIPT = Path(__file__).with_name("r_method.R").read_text()


@simstudy.method("r-weighted-lm", batched=True, needs="intercept-only")
def weighted_lm(data, levels):
    """R's lm with inverse-variance weights, which scales the variance by the residuals."""
    table = io.StringIO()
    np.savetxt(table, np.hstack([data.y, data.v]))
    done = subprocess.run(
        ["Rscript", "-e", SCRIPT], input=table.getvalue(), capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    value, se = np.loadtxt(io.StringIO(done.stdout), ndmin=2).T
    return {"beta0": simstudy.Estimate.symmetric(value, se, levels, df=data.k - 1)}
