"""The study `benchmark`: its first run, and the wait after an edit of a batched estimator."""

from benchmarks.meters import timed

ESTIMATOR = """
import simstudy

@simstudy.heterogeneity("mine", batched=True)
def mine(data):
    return (data.y.var(axis=-1, ddof=1) - data.v.mean(axis=-1)).clip(0) * {factor}
"""


def measure(folder):
    def run(factor, *more):
        (folder / "mine.py").write_text(ESTIMATOR.format(factor=factor))
        return timed(folder, "run", "benchmark", "--plugin", "mine.py", "--workers", 2, *more)

    run(1, "--replicates", 2, "--workspace", "compiling")
    first = run(1)
    megabytes = first.coordinator + 2 * first.worker
    yield "first run", f"{first.seconds:.0f} s, at most {megabytes:.0f} MB in all"
    seconds = sorted(run(factor).seconds for factor in (1.2, 1.4, 1.5))[1]
    yield "after an edit", f"{seconds:.1f} s, or {seconds / first.seconds:.3f} of the first run"
