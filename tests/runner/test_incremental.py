"""Nothing is computed twice, nothing stale is shown, and the numbers never depend on the route."""

import json
import shutil
from types import SimpleNamespace

import pytest
from commands import SCENARIO, assert_identical, command, invoke, performance, study
from support import write

import simstudy
from simstudy.design.study import load_study
from simstudy.execution import tasks
from simstudy.io.workspace import locate
from simstudy.runner.plan import make_plan
from simstudy.runner.stored.blocks import StoredWork
from simstudy.store.parts import Store

PLUGIN = """
SHARE = 0.5

def helper(y):
    return y.var()

@simstudy.heterogeneity("mine")
def mine(data, rng):
    return SHARE * helper(data.y) * rng.uniform()

@simstudy.heterogeneity("other", batched=True)
def other(data):
    return data.y.var(axis=-1)
"""
METHODS = ["dl", "gen-l", "mine", "mine+kh", "other"]
KEYS = {"plugin": PLUGIN, "methods": METHODS, "draws": 50}
LARGER = SCENARIO.replace("[4, 6]", "[3, 4, 6]") + (
    '[[scenario]]\nmodel = "mean-response"\npoints = 3\nk = 5\nsize = 20\ndelta = 1\n'
    "tau2 = { range = [0, 1] }\n"
)


def missing(folder):
    """The replicates that a run would compute, for each method."""
    plan = make_plan(load_study(locate(folder / "s.toml", folder)))
    counts = StoredWork(plan, Store(plan.study.paths.jobs)).missing().sum(axis=0)
    return {m.name: count for m, count in zip(plan.code.methods, counts, strict=True) if count}


@pytest.fixture(scope="module")
def original(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    simstudy.run(study(folder, **KEYS), folder, client=client)
    return folder


@pytest.fixture
def finished(original, tmp_path):
    return shutil.copytree(original, tmp_path / "moved")


def test_a_second_run_computes_nothing_and_starts_no_cluster(finished, monkeypatch):
    monkeypatch.setattr("simstudy.runner.dispatch.backends.local_backend", None)
    before = (finished / "results/s/performance.parquet").stat().st_mtime_ns
    assert (
        "Nothing to compute" in invoke("run", finished / "s.toml", "--workspace", finished).stdout
    )
    assert (finished / "results/s/performance.parquet").stat().st_mtime_ns == before
    status = json.loads(invoke("status", "s.toml", "--json", "--workspace", finished).stdout)
    assert (status["state"], status["jobs"], status["done"]) == ("done", 2, 2)


@pytest.mark.parametrize(
    ("change", "wanted"),
    [
        ({"methods": [*METHODS, "reml"]}, {"reml": 600}),
        ({"methods": METHODS[::-1]}, {}),
        ({"draws": 60}, {"gen-l": 600}),
        ({"levels": [0.9]}, {"gen-l": 600, "mine+kh": 600}),
        ({"seed": 8}, dict.fromkeys(METHODS, 600)),
        ({"scenario": SCENARIO.replace("[4, 6]", "[6, 5, 4]")}, dict.fromkeys(METHODS, 300)),
        ({"scenario": SCENARIO.replace("small", "renamed").replace("0.2", "2e-1")}, {}),
        ({"scenario": LARGER}, dict.fromkeys(METHODS, 1200)),
        # A block that was cut short is done again whole, unless it went a replicate at a time.
        ({"replicates": 700}, dict.fromkeys(METHODS, 1400) | {"mine": 800, "mine+kh": 800}),
        ({"plugin": "# a comment\n" + PLUGIN}, {}),
        ({"plugin": PLUGIN.replace("0.5", "0.6")}, {"mine": 600, "mine+kh": 600}),
        ({"plugin": PLUGIN.replace("y.var()", "y.std()")}, {"mine": 600, "mine+kh": 600}),
        ({"plugin": PLUGIN.replace("axis=-1", "axis=1")}, {"other": 600}),
    ],
)
def test_only_what_is_new_is_missing(finished, change, wanted):
    study(finished, **KEYS | change)
    assert missing(finished) == wanted


def test_whole_blocks_are_kept_when_the_replicates_rise(finished, client):
    simstudy.run("s.toml", finished, client=client, replicates=1000)
    study(finished, **KEYS, replicates=1200)
    assert missing(finished) == dict.fromkeys(METHODS, 400)


@pytest.mark.long
def test_a_grown_study_equals_a_fresh_run_with_one_worker_or_two(finished, client, tmp_path):
    grown = {
        "plugin": PLUGIN.replace("0.5", "0.6"),
        "methods": ["reml+kh", *METHODS, "gen-l-adj"],
        "scenario": LARGER,
        "replicates": 600,
    }
    file = study(finished, **KEYS | grown)
    found = simstudy.run(file, finished, client=client).performance
    for workers in (1, 2):
        command(tmp_path, "run", file, "--workers", workers, "--workspace", f"w{workers}")
        assert_identical(performance(tmp_path / f"w{workers}"), found)


def test_an_edit_of_a_module_beside_the_plugin_is_noticed(client, tmp_path):
    write(tmp_path / "beside.py", "def guess(y):\n    return 1.0\n")
    plugin = 'import beside\nsimstudy.heterogeneity("mine")(lambda data: beside.guess(data.y))'
    file = study(tmp_path, plugin, methods=["mine"], replicates=5)
    bias = simstudy.run(file, tmp_path, client=client).table("bias", "tau2")["value"].item()
    assert bias == pytest.approx(0.8)
    write(tmp_path / "beside.py", "def guess(y):\n    return 2.0\n")
    assert missing(tmp_path) == {"mine": 10}


def test_clean_says_what_goes_and_keeps_what_is_used(finished):
    file = study(finished, **KEYS | {"methods": METHODS[:-1]})
    arguments = ("clean", file, "--workspace", finished)
    assert "methods that are not in the study: other" in invoke(*arguments, "--dry-run").stdout
    assert "freed" in invoke(*arguments).stdout
    assert missing(finished) == {}
    assert "nothing to remove" in invoke(*arguments).stdout
    study(finished, **KEYS)
    assert missing(finished) == {"other": 600}


def test_plan_shows_the_work_left_and_why_a_method_is_skipped(finished):
    file = study(finished, **KEYS | {"methods": [*METHODS, "reml", "gen-adj"]})
    text = invoke("plan", file, "--workspace", finished).stdout
    assert "Work left: 2 of 2 jobs, for 1 method." in text and "Measured cost: about" in text
    assert 'Skipped in "small" (needs study sizes, each at least 2):\n  gen-adj' in text


def test_plan_gives_a_reason_once_for_all_the_scenarios_that_share_it(tmp_path):
    scenarios = SCENARIO + SCENARIO.replace('"small"', '"second"')
    file = study(tmp_path, scenario=scenarios, methods=["dl", "mh", "peto"])
    text = invoke("plan", file, "--workspace", tmp_path).stdout
    assert 'Skipped in "small", "second" (needs event counts):\n  mh, peto' in text


@pytest.mark.parametrize("per_shape, per_replicate", [(0.02, 0.001), (0, 0.01), (0, 3)])
def test_plan_estimates_the_cost_of_whole_blocks(per_shape, per_replicate, monkeypatch):
    """On a made-up clock, by which each of up to 30 shapes of data costs a call of its own."""
    spent = []

    def cost(count):
        return per_shape * min(count, 30) + per_replicate * count

    def execute(code, given, monitor):
        spent.append(cost(given[0].stop))
        return [SimpleNamespace(seconds=spent[-1])]

    monkeypatch.setattr(tasks, "execute", execute)
    each = tasks.seconds_per_replicate(None, None, (), 1000, None)
    assert each == pytest.approx(cost(500) / 500, rel=0.25) and sum(spent) < 10
