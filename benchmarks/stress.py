"""The worst cases of four intervals for the slope, in the thesis's canonical model."""

import simstudy
from benchmarks.meters import timed

# For k = 7 and 13, as an independent search found them.
KNOWN = {
    "dl+kh": (0.657, 0.715),
    "sj+wald": (0.895, 0.928),
    "sj+kh": (0.922, 0.920),
    "mp+kh-adhoc": (0.705, None),
}


def measure(folder):
    flags = "--estimand", "beta1", "--scenario", "canonical", "--workers", 2
    timed(
        folder, "stress", "moebius-2014", *flags, "--method", "he+kh", "--budget", 10_000
    )  # compiles
    for method, known in KNOWN.items():
        took = timed(folder, "stress", "moebius-2014", *flags, "--method", method).seconds
        rows = simstudy.Results(folder / "results/moebius-2014").stress.query("method == @method")
        figures = [
            f"k = {row.k}: {row.value:.4f} ({row.mcse:.4f}), known {theirs}"
            for row, theirs in zip(rows.itertuples(), known, strict=True)
        ]
        yield method, f"{took:.1f} s; {'; '.join(figures)}"
