"""Two corrections for publication bias against metafor, for 40 trials that were selected."""

import numpy as np
import pandas as pd

from benchmarks.meters import against_r, simulator

IN_R, K = 30, 40
SCENARIO = {
    "model": "canonical",
    "k": K,
    "beta": 0.2,
    "tau2": 0.04,
    "delta": {"draw": "uniform", "min": 0.01, "max": 0.2},
    "selection": {"formula": "where(p < 0.025, 1, 0.3)"},
}


def measure(folder):
    for method in ("step-selection", "trim-fill"):
        ours = simulator(folder, SCENARIO, method)
        data, found = ours()
        rows = pd.DataFrame({"y": data.y[:IN_R].ravel(), "v": data.v[:IN_R].ravel()})
        rows["replicate"] = rows.index // K
        words, theirs = against_r(folder, ours, "publication_bias.R", rows, method)
        gaps = np.abs(found.estimates["beta0"].value[:IN_R] - theirs["value"])
        assert (gaps < 1e-3).mean() > 0.9, gaps
        yield method, f"{words}; {(gaps < 1e-3).mean():.0%} of the estimates agree to 0.001"
