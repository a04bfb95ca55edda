"""Studies whose right numbers invite a wrong conclusion."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from commands import invoke, study

import simstudy
from simstudy.performance.bounds import Rule
from simstudy.results.verdicts import bounded

NORMAL = {"model": "canonical", "tau2": 0.1, "delta": 0.1}
ONE_SIDED = {"alternative": "greater"}
RARE = {"model": "binomial", "measure": "or", "k": 5, "control_risk": 0.01, "size_t": 50}


@pytest.fixture
def run(tmp_path, client):
    def run(methods, *scenarios, replicates=10_000, settle=False, **keys):
        named = [{"name": f"s{at}"} | scenario for at, scenario in enumerate(scenarios)]
        given = {"name": "s", "methods": methods, "replicates": replicates, "scenario": named}
        return simstudy.run(given | keys, tmp_path, client=client, settle=settle, quiet=True)

    return run


def answer(results, estimand="beta0"):
    (row,) = results.answers.query("estimand == @estimand").itertuples()
    assert bool(re.search(r"\buse\b", row.sentence)) == row.confirmed
    return row


def test_a_method_gains_nothing_by_being_skipped_where_power_is_low(run):
    size, power = NORMAL | {"k": 8}, NORMAL | {"k": {"grid": [3, 8]}, "beta": [0.4]}
    found = answer(run(["dl+kh", "dl+berkey"], size, power, **ONE_SIDED))
    assert found.method == "dl+kh" and "not ranked: dl+berkey" in found.sentence


def test_a_size_counts_only_on_the_boundary(run):
    scenario = NORMAL | {"k": 8, "beta": {"grid": [-0.3, 0.3]}}
    results = run(["fe+wald", "dl+kh"], scenario, **ONE_SIDED)
    found = answer(results)
    assert found.method == "dl+kh" and "judged by coverage" in found.sentence
    assert set(results.verdicts["measure"]) == {"coverage"}
    scenario["beta"] = {"grid": [-0.3, 0, 0.3]}
    results = run(["fe+wald", "dl+kh"], scenario, **ONE_SIDED)
    verdict = results.verdicts.set_index("method").loc["fe+wald"]
    assert verdict["configurations"] == 1 and verdict["worst"] == pytest.approx(0.122, abs=0.012)
    power = results.performance.query("method == 'dl+kh' and measure == 'rejection'")["value"]
    assert f"mean power is {power.max():.3f}" in answer(results).sentence


def test_the_boundary_of_a_users_model_and_of_a_stated_hypothesis(run):
    @simstudy.model("shifted", batched=True)
    def shifted(rng, k, replicates, shift=0.0):
        return simstudy.Data(rng.normal(shift[:, None], 1, (replicates, k)), 1.0), {"beta0": shift}

    @simstudy.method("stated", batched=True, null={"small": "shift <= 0"})
    def stated(data):
        return {"small": simstudy.Estimate(p_value=1.0 * (data.y.mean(-1) < 0.2))}

    scenario = {"model": "shifted", "k": 9, "shift": {"grid": [-1, 1]}}
    results = run(["fe+wald", "stated"], scenario, **ONE_SIDED)
    assert "judged by coverage" in answer(results).sentence
    found = answer(results, "small")
    assert not found.confirmed and "No configuration lies on the boundary" in found.sentence


def test_a_badly_biased_method_is_ruled_out(run):
    found = answer(run(["dl+wald", "peto"], RARE | {"beta": [-0.7], "tau2": 0}))
    assert found.method != "dl+wald" and "dl+wald, which keeps" in found.sentence
    assert re.search(r"badly biased, by 0\.4\d.*peto has a bias of", found.sentence)


def test_what_cannot_reject_is_not_recommended(run):
    @simstudy.method("everything", batched=True)
    def everything(data, levels):
        far = np.full((len(data.y), len(levels)), np.inf)
        return {"beta0": simstudy.Estimate(lower=-far, upper=far)}

    for method, words in {"dl+permutation": "never rejects", "everything": "infinite"}.items():
        found = answer(run([method], NORMAL | {"k": 5}, replicates=1000))
        assert found.method is None and words in found.sentence


@pytest.mark.long
def test_stress_counts_failures(run, tmp_path, client):
    ranges = {"control_risk": {"range": [0.01, 0.5]}, "size_t": {"range": [20, 200]}, "points": 3}
    scenario = RARE | ranges | {"k": 3, "tau2": 0, "beta": [-0.7]}
    given = {"name": "s", "methods": ["mh"], "replicates": 10_000, "scenario": [scenario]}
    assert answer(simstudy.run(given, tmp_path, client=client)).method == "mh"
    results = simstudy.stress(given, tmp_path, client=client, budget=100_000)
    (worst,) = results.stress.itertuples()
    assert worst.value <= worst.n / (worst.n + worst.failed) < 0.2
    found = answer(results)
    assert found.method is None and re.search("refuted it, .*% of failures", found.sentence)


@pytest.mark.long
@pytest.mark.parametrize("settle", [False, True])
def test_the_luckiest_of_many_methods_is_not_confirmed(run, settle):
    def lucky(data, levels, rng):
        centre = 10.0 * (rng.random((len(data.y), 1)) > 0.935)
        return {"beta0": simstudy.Estimate(lower=centre - 1, upper=centre + 1)}

    for number in range(200):
        simstudy.method(f"m{number}", batched=True)(lucky)
    keys = {"replicates": 1000, "settle": settle, "settle_replicates": 4000}
    found = answer(run(["m[0-9]*"], NORMAL | {"k": 3}, **keys))
    assert not found.confirmed


@pytest.mark.parametrize("settle", [False, True])
def test_one_of_200_methods_just_below_the_floor_is_seldom_confirmed(settle):
    """Every method takes every look, which is the most that settling could do."""
    rule, studies, methods = Rule(1000), 200, 200
    n = 1000 + 500 * np.array(rule.looks if settle else [0])
    hits = np.random.default_rng(1).binomial(
        np.diff(n, prepend=0), 0.9399, (studies * methods, len(n))
    )
    method, look = np.indices(hits.shape).reshape(2, -1)
    counts = pd.DataFrame({"method": method, "look": look, "hits": hits.cumsum(1).ravel()})
    counts = counts.assign(n=n[look], failed=0, row=0, estimand="beta0", level=0.95)

    def share(among):
        cells = bounded(counts, SimpleNamespace(jobs=np.zeros(1, int)), rule, among)
        return (cells["lower"] >= 0.94).groupby(cells["method"] // methods).any().mean()

    assert share(methods) <= 0.05 and share(1) > 0.5


def test_settling_goes_on_until_the_best_method_is_confirmed(run):
    keys = {"replicates": 1000, "settle": True}
    results = run(["*+kh", "*+kh-adhoc"], NORMAL | {"k": 6}, **keys)
    found = answer(results)
    assert found.confirmed and found.method.endswith("+kh")


def test_eggers_test_gets_a_verdict(run):
    scenario = RARE | {"k": 30, "control_risk": 0.1, "beta": [1.5], "tau2": 0}
    scenario |= {"size_t": {"draw": "integers", "min": 10, "max": 200}, "selection_cuts": [0.025]}
    results = run(
        ["egger"], scenario | {"selection_chances": {"grid": [[1], [0.2]]}}, replicates=2000
    )
    (verdict,) = results.verdicts.itertuples()
    assert (verdict.verdict, verdict.config, verdict.configurations) == ("falls short", 0, 1)
    assert "no test is shown to reject at most 6%" in answer(results, "symmetry").sentence
    results = run(["egger"], scenario | {"selection_chances": [0.2]}, replicates=20)
    assert "no test is judged" in answer(results, "symmetry").sentence


def test_infinite_mses_are_not_ranked(run):
    results = run(["dl", "ml"], NORMAL | {"k": 5, "distribution": "t3"}, replicates=500)
    found = answer(results, "tau2")
    assert found.method is None and "infinite" in found.sentence
    assert "lowest mean MSE" in answer(results).sentence  # which needs two moments alone


def test_a_study_of_power_is_answered_by_power_and_says_what_the_choice_costs(run):
    scenario = {
        "model": "canonical",
        "k": 5,
        "tau2": 0.02,
        "delta": 0.1,
        "beta": {"grid": [0, 0.4]},
    }
    found = answer(run(["dl+kh", "dl+kh-adhoc", "fe+wald"], scenario))
    assert "use dl+kh, the most powerful" in found.sentence
    assert re.search(r"against 0\.7\d+ for fe\+wald, which falls a little short", found.sentence)


def test_run_ends_with_the_answer_and_with_the_users_method(tmp_path):
    plugin = """
    @simstudy.method("mine", batched=True)
    def mine(data, levels):
        se = np.where(data.y[:, 0] > 1.5, np.nan, 0.5)
        return {"beta0": simstudy.Estimate.symmetric(data.y.mean(-1), se, levels)}
    """
    file = study(tmp_path, plugin, methods=["dl+kh", "mine"], replicates=2000)
    printed = invoke("run", file, "--workspace", tmp_path, "--workers", 1).stdout
    sentence = answer(simstudy.load(tmp_path / "results/s")).sentence
    after = printed.partition(sentence)[2]
    assert "Results:" not in after and re.search(r"Your mine .* that of dl\+kh", after)
    assert "not compared on quite the same data" in after
