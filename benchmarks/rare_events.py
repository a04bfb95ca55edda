"""The likelihoods for rare events against R, and the cost of three methods for few trials."""

import numpy as np
import pandas as pd

from benchmarks.meters import against_r, side_by_side, simulator
from simstudy.core.streams import BLOCK

K = 15
COUNTS = {
    "model": "binomial",
    "measure": "or",
    "k": K,
    "beta": -0.5,
    "tau2": 0.3,
    "control_risk": {"draw": "uniform", "min": 0.01, "max": 0.05},
    "size_t": {"draw": "integers", "min": 50, "max": 300},
}
FEW = {"model": "canonical", "k": 5, "tau2": 0.1, "delta": [0.01, 0.05, 0.1, 0.2, 0.4]}


def measure(folder):
    for method, count in ("binomial-conditional", 12), ("hypergeometric", 4), ("beta-binomial", 12):
        ours = simulator(folder, COUNTS, method)
        data, found = ours()
        arms = {name: own for name, own in vars(data.arms).items() if own is not None}
        rows = pd.DataFrame({name: own[:count].ravel() for name, own in arms.items()})
        rows["replicate"] = rows.index // K
        words, theirs = against_r(folder, ours, "rare_events.R", rows, method)
        gaps = np.abs(found.estimates["beta0"].value[:count] - theirs["value"])
        assert gaps.median() < 1e-3, gaps
        yield method, f"{words}; the estimates differ by at most {gaps.max():.1g}"
    for method, scenario in ("bayes", FEW), ("exact", FEW), ("glmm-random", COUNTS):
        seconds = side_by_side(simulator(folder, scenario, method), rounds=3)[0]
        yield method, f"{seconds / BLOCK * 1e6:,.0f} \u00b5s a replicate, for k = {scenario['k']}"
