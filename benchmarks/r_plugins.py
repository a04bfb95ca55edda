"""What a call to R costs. For a plugin that does nothing, the aim is under 200 µs a replicate."""

import shutil

from benchmarks.meters import method_runner, side_by_side, thesis_like
from simstudy.core.streams import BLOCK

PLUGIN = """
simstudy_heterogeneity("nothing", function(data) 0)
simstudy_method("interval", function(data, levels) list(beta0 = simstudy_symmetric(0, 1, levels)))
"""
CASES = {"nothing": "a plugin that does nothing", "interval": "one that returns four intervals"}


def measure(folder):
    if not shutil.which("Rscript"):
        yield "R plugins", "needs R"
        return
    (file := folder / "idle.R").write_text(PLUGIN)
    for k in (10, 100):
        for name, what in CASES.items():
            (seconds,) = side_by_side(method_runner(thesis_like(BLOCK, k), [name], plugins=[file]))
            yield f"{what}, k = {k}", f"{seconds / BLOCK * 1e6:.0f} \u00b5s a replicate"
