"""The other bundled studies, on two workers."""

import simstudy
from benchmarks.meters import ROOT, timed
from simstudy.report.page.description import agreement


def measure(folder):
    for file in sorted((ROOT / "designs").glob("*.toml")):
        if file.stem not in ("quickstart", "moebius-2014"):
            timed(folder, "run", file, "--replicates", 2, "--workspace", "warm")  # compiles
            run = timed(folder, "run", file, "--workers", 2)
            published = simstudy.load(folder / "results" / file.stem).published
            yield file.stem, f"{run}. {agreement(published)}" if len(published) else run
