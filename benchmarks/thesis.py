"""The study moebius-2014, from start-up to exit."""

import cProfile
import pstats
from concurrent.futures import ThreadPoolExecutor

import pandas as pd

import simstudy
from benchmarks.meters import ESTIMATOR, run_time, timed
from simstudy.core.streams import BLOCK
from simstudy.design.study import load_study
from simstudy.execution.tasks import Task, execute
from simstudy.io.workspace import locate
from simstudy.runner.plan import make_plan
from simstudy.simulation.calling import Monitor

STUDY = "moebius-2014"


def measure(folder):
    timed(folder, "run", STUDY, "--replicates", 2, "--workspace", "warm")  # compiles
    two, one = (timed(folder, "run", STUDY, "--workers", n, "--workspace", f"w{n}") for n in (2, 1))
    results = [simstudy.load(folder / f"w{n}/results/{STUDY}") for n in (1, 2)]
    pd.testing.assert_frame_equal(*(found.performance for found in results), check_exact=True)
    assert not results[0].performance["failed"].any()
    yield "two workers", two
    yield "one worker", one
    busy = [run_time(folder / f"w{n}", STUDY)["worker_seconds"] for n in (2, 1)]
    yield "speed-up", f"{one.seconds / two.seconds:.2f}, with identical results and no failed fit"
    yield "the workers were busy for", "{:.0f} s in all, and the one for {:.0f} s".format(*busy)
    yield "two separate runs at once, against one", f"{_machines_speed_up(folder):.2f}"
    yield "a worker's time", _profile(folder)

    workspace = folder / "w2"
    yield "nothing to do", f"{timed(workspace, 'run', STUDY).seconds:.1f} s"
    seconds = timed(workspace, "report", STUDY).seconds
    size = (workspace / "results" / STUDY / "report.html").stat().st_size
    yield "the report", f"{seconds:.1f} s, {size / 1e6:.1f} MB"
    (workspace / "mine.py").write_text(ESTIMATOR)
    yield "an added estimator", timed(workspace, "run", STUDY, "--plugin", "mine.py")


def _profile(folder):
    """Of one block from every tenth job."""
    plan = make_plan(load_study(locate(STUDY, folder)))
    pieces = [
        Task(job, plan.jobs[job], 0, 0, 0, BLOCK, tuple(plan.applies[job].nonzero()[0]))
        for job in range(0, len(plan.jobs), 10)
    ]
    execute(plan.code, pieces[-1:], Monitor())  # loads the kernels
    with cProfile.Profile() as profile:
        execute(plan.code, pieces, Monitor())
    found = pstats.Stats(profile).get_stats_profile()
    share = found.func_profiles["_draw"].tottime / found.total_tt
    return f"{share:.0%} drawing pivots and selecting their quantiles"


def _machines_speed_up(folder):
    """What the two cores give to runs that share nothing."""

    def busy(name):
        timed(folder, "run", STUDY, "--replicates", 100, "--workers", 1, "--workspace", name)
        return run_time(folder / name, STUDY)["worker_seconds"]

    with ThreadPoolExecutor(2) as pool:
        return 4 * busy("alone") / sum(pool.map(busy, ["left", "right"]))
