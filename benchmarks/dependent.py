"""`che` against metafor and clubSandwich, how its cost grows, and `fit --group` on a large file."""

import numpy as np
import pandas as pd

from benchmarks.meters import against_r, side_by_side, simulator, timed
from simstudy.core.streams import BLOCK

IN_R = 40  # of the replicates
SCENARIO = {
    "model": "dependent",
    "effects": {"draw": "integers", "min": 1, "max": 7},
    "delta": {"draw": "uniform", "min": 0.02, "max": 0.2},
    "tau2": 0.05,
    "omega2": 0.02,
    "rho": 0.5,
}


def measure(folder):
    few, many = (simulator(folder, SCENARIO | {"k": k}, "che") for k in (20, 200))
    data, found = few()
    rows = pd.DataFrame(
        {"replicate": data.replicate, "group": data.group, "y": data.y, "v": data.v}
    )
    rows = rows.rename_axis("row").query(f"replicate < {IN_R}").reset_index()
    words, theirs = against_r(folder, few, "dependent.R", rows)
    gap = np.abs(found.estimates["beta0"].lower[:IN_R, 0] - theirs["lower"]).max()
    assert gap < 1e-4, gap
    yield "20 studies", f"{words}; the limits agree to {gap:.0e}"
    seconds = side_by_side(few, many, rounds=3)
    yield "ten times the studies", f"{seconds[1] / seconds[0]:.1f} times as long"
    yield "a replicate of 200 studies", f"{seconds[1] / BLOCK * 1e3:.1f} ms"

    rng = np.random.default_rng(1)
    for name, study in (
        ("500 studies", np.arange(5000) // 10),
        ("one of 4,500", np.arange(5000).clip(0, 500) // 5),
    ):
        v = rng.uniform(0.02, 0.2, 5000)
        y = rng.normal(rng.normal(0, 0.2, 500)[study], np.sqrt(v + 0.02))
        pd.DataFrame({"yi": y, "vi": v, "study": study, "dose": rng.normal(size=5000)}).to_csv(
            folder / "large.csv"
        )
        run = timed(folder, "fit", "large.csv", "--group", "study", "--moderator", "dose")
        yield f"fit, 5,000 rows, {name}", f"{run.seconds:.1f} s, {run.coordinator:.0f} MB"
