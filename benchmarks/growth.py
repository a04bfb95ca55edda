"""The framework's own cost, and how it grows with the work."""

from benchmarks.meters import grid_study, run_time, timed

METHODS = ["dl", "reml", "dl+kh", "reml+kh", "q-profile"]
IDLE = """
import simstudy

@simstudy.method("idle")
def idle(data):
    return {"beta0": simstudy.Estimate(value=0.0)}
"""


def measure(folder):
    (folder / "idle.py").write_text(IDLE)
    seconds = []
    for replicates in (1, 500, 5500):
        keys = {"replicates": replicates, "methods": ["idle"], "plugins": ["idle.py"]}
        file = grid_study(folder, f"idle{replicates}", 600, **keys)
        seconds.append(timed(folder, "run", file, "--workers", 1).seconds)
    each = (seconds[2] - seconds[1]) / (600 * 5000) * 1e6
    yield (
        "a plugin that does nothing",
        f"{each:.1f} \u00b5s a further replicate, simulation included",
    )

    timed(folder, "run", grid_study(folder, "warm", 100, replicates=1, methods=METHODS))
    for jobs, replicates in ((600, 1000), (6000, 1000), (600, 10_000)):
        name = f"{jobs}-{replicates}"
        file = grid_study(folder, name, jobs, replicates=replicates, methods=METHODS)
        run = timed(folder, "run", file, "--workers", 2)
        files = sum(path.is_file() for path in (folder / "jobs" / name).rglob("*"))
        busy = run_time(folder, name)["worker_seconds"]
        yield f"{jobs:,} jobs, {replicates:,} replicates", f"{run}; busy {busy} s; {files} files"
