"""Long bundles, as many workers get, leave the other blocks to the other workers."""

from commands import gated_keys, study

from simstudy.design.study import load_study
from simstudy.execution.tasks import TaskResult
from simstudy.io.workspace import locate
from simstudy.runner.plan import make_plan
from simstudy.runner.stored_work import StoredWork
from simstudy.runner.task_queue import TaskQueue
from simstudy.store.parts import Store


def test_a_long_bundle_of_a_slow_plugin_is_one_task(tmp_path):
    paths = locate(study(tmp_path, **gated_keys(0) | {"methods": ["gated"]}), tmp_path)
    plan, store = make_plan(load_study(paths, (), None)), Store(paths.jobs)
    work = StoredWork(plan, store)
    tasks = TaskQueue(plan, store, work.tasks(), work.missing())
    (first,) = tasks.next_bundle(10)
    tasks.finish(first, TaskResult([], 0.3 * (first.stop - first.start), []))
    (second,) = tasks.next_bundle(10)
    assert (second.block, second.start, second.stop) == (0, first.stop, first.stop + 34)
