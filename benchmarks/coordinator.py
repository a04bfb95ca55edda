"""What the coordinator can sustain, its scheduler included."""

import time
from unittest import mock

import simstudy
from benchmarks.meters import LEVELS, grid_study, timed
from simstudy.cluster import local
from simstudy.runner.dispatch import dispatcher, sources

MANY = [f"{name}{rule}" for name in ("he", "dl", "sj", "mp") for rule in ("", "+wald", "+kh")]


def dispatching(folder, name, jobs, methods, pieces):
    """The tasks, and this process's processor seconds while they were in flight."""
    spent, run = [], dispatcher.Dispatcher.run

    def clocked(self, work):
        self._backend = self._start()
        self._backend.client.wait_for_workers(2)
        began = time.process_time()
        run(self, work)
        spent.append(time.process_time() - began)

    file = grid_study(folder, name, jobs, replicates=5, methods=methods, levels=LEVELS.tolist())
    with (
        mock.patch.object(local, "MOST_WITHOUT_DASK", 0),  # as on a cluster
        mock.patch.object(dispatcher.Dispatcher, "run", clocked),
        mock.patch.object(sources, "MAX_BUNDLED_TASKS", pieces),
    ):
        results = simstudy.run(file, folder, workers=2, quiet=True)
    return results.manifest["run_time"]["tasks"], spent[0]


def measure(folder):
    tasks, seconds = dispatching(folder, "tasks", 4000, ["dl"], pieces=1)
    per_task = seconds / tasks
    yield "tasks", f"{1 / per_task:.0f} a processor second"
    tasks, seconds = dispatching(folder, "records", 10_000, MANY, sources.MAX_BUNDLED_TASKS)
    per_record = (seconds - tasks * per_task) / (10_000 * len(MANY))
    yield "records (one method on one block)", f"{1 / per_record:,.0f} a processor second"
    file = grid_study(folder, "large", 100_000, replicates=20, methods=MANY[:6])
    yield "100,000 jobs of 6 methods", timed(folder, "run", file, "--workers", 2)
