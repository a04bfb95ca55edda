"""A slow plugin's blocks are computed in order, and yet are shared among many workers."""

from collections import deque

import pytest
from commands import gated_keys, study

from simstudy.design.study import load_study
from simstudy.execution.tasks import TaskResult
from simstudy.io.workspace import locate
from simstudy.runner.plan import make_plan
from simstudy.runner.stored_work import StoredWork
from simstudy.runner.task_queue import TaskQueue
from simstudy.store.parts import Store

WORKERS = 10


@pytest.mark.parametrize("blocks", [12, 22, 46])
def test_no_worker_is_left_without_a_bundle_before_the_last_rounds(tmp_path, blocks):
    scenario = '[[scenario]]\nmodel = "canonical"\nk = 4\nbeta = [0.3]\ntau2 = 0.2\ndelta = 0.1'
    keys = gated_keys(0) | {"methods": ["gated"], "replicates": 500 * blocks}
    paths = locate(study(tmp_path, scenario=scenario, **keys), tmp_path)
    plan, store = make_plan(load_study(paths, (), None)), Store(paths.jobs)
    work = StoredWork(plan, store)
    tasks, in_flight, counts = TaskQueue(plan, store, work.tasks(), work.missing()), deque(), []
    while tasks.finished < tasks.total:
        while len(in_flight) < 2 * WORKERS and (bundle := tasks.next_bundle(10)):
            in_flight.append(bundle)
        counts.append(len(in_flight))
        for task in in_flight.popleft():
            tasks.finish(task, TaskResult([], 0.5 * (task.stop - task.start), []))
    assert not in_flight and min(counts[: -3 * WORKERS]) >= WORKERS
