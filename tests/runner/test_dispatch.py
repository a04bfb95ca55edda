"""A slow plugin's blocks are computed in order, and yet are shared among many workers."""

import heapq
import itertools
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from commands import gated_keys, study

from simstudy.design.study import load_study
from simstudy.execution.tasks import TaskResult
from simstudy.io.workspace import locate
from simstudy.runner.dispatch import dispatcher as dispatch
from simstudy.runner.dispatch.sources import BlockTasks
from simstudy.runner.plan import make_plan
from simstudy.runner.stored.blocks import StoredWork
from simstudy.store.parts import Store

EACH = 0.05  # seconds for a replicate, and so 25 for a block


def planned(folder, blocks):
    scenario = '[[scenario]]\nmodel = "canonical"\nk = 4\nbeta = [0.3]\ntau2 = 0.2\ndelta = 0.1'
    keys = gated_keys(0) | {"methods": ["gated"], "replicates": 500 * blocks}
    paths = locate(study(folder, scenario=scenario, **keys), folder)
    plan, store = make_plan(load_study(paths, (), None)), Store(paths.jobs)
    work = StoredWork(plan, store)
    return plan, BlockTasks(plan, store, work.tasks(), work.missing())


@pytest.mark.parametrize("blocks", [22, 34, 46, 66])
def test_the_workers_end_together(tmp_path, blocks):
    """On a clock of the test's own. Each bundle waits for the worker that is free first."""
    tasks, free, in_flight = planned(tmp_path, blocks)[1], [0.0] * 10, []
    now, numbers = 0.0, itertools.count()
    while tasks.finished < tasks.total:
        while len(in_flight) < 2 * len(free) and (bundle := tasks.next_bundle(4)):
            end = max(now, free[0]) + EACH * sum(task.stop - task.start for task in bundle)
            heapq.heapreplace(free, end)
            heapq.heappush(in_flight, (end, next(numbers), bundle))
        now, _, bundle = heapq.heappop(in_flight)
        for task in bundle:
            tasks.finish(task, TaskResult([], EACH * (task.stop - task.start), []))
    assert not in_flight and now <= blocks * 500 * EACH / len(free) + 4


def test_a_block_is_cut_into_even_pieces(tmp_path):
    tasks, lengths = planned(tmp_path, 1)[1], []
    while bundle := tasks.next_bundle(12):
        (task,) = bundle
        lengths.append(task.stop - task.start)
        tasks.finish(task, TaskResult([], EACH * lengths[-1], []))
    assert lengths == [2, 166, 166, 166]


def test_short_first_bundles_go_out_no_faster_than_they_can_be_taken_back(tmp_path, monkeypatch):
    plan, tasks = planned(tmp_path, 600)
    clock, sent = SimpleNamespace(now=0.0), []

    def poll(_):
        clock.now += 0.2
        sent.append(dispatcher.bundles)
        if len(sent) == 12:
            raise KeyboardInterrupt

    backend = SimpleNamespace(threads=lambda: 100, client=None, poll=poll)
    monkeypatch.setattr(dispatch, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(dispatch, "direct_channel", lambda *_: nullcontext(lambda *_: None))
    dispatcher = dispatch.Dispatcher(plan, lambda _: nullcontext(backend), quiet=True)
    with dispatcher, pytest.raises(KeyboardInterrupt):
        dispatcher.run(tasks)
    assert sent[0] == dispatch.FIRST_BUNDLES and sent[-1] == 200  # all work, though none answers
    assert max(b - a for a, b in itertools.pairwise(sent)) == dispatch.MOST_BUNDLES_PER_SECOND // 5
