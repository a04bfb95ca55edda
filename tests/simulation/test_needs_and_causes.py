"""A replicate without an answer is counted, with its cause."""

import numpy as np
import pytest
from commands import study
from support import batch, outcome, sample

import simstudy


def test_a_need_of_values_is_judged_for_each_replicate(tmp_path, client):
    plugin = """
    @simstudy.method("picky", needs="size>=3")
    def picky(data):
        assert data.size.min() >= 3
        return {"beta0": simstudy.Estimate(value=data.y[0])}
    """
    scenario = """
    [[scenario]]
    model = "mean-response"
    k = 4
    tau2 = 0.1
    sigma2 = 1
    size = { draw = "integers", min = 2, max = 11 }
    """
    file = study(tmp_path, plugin, scenario, methods=["picky"], replicates=500)
    (failure,) = simstudy.run(file, tmp_path, client=client).failures.to_dict("records")
    assert failure["message"] == "needs study sizes, each at least 3"
    chance = 1 - 0.9**4
    assert abs(failure["count"] - 500 * chance) < 4 * np.sqrt(500 * chance * (1 - chance))


def test_egger_runs_on_correlations_with_drawn_sizes(tmp_path, client):
    size = {"draw": "integers", "min": 20, "max": 200}
    scenario = {"model": "correlation", "k": 6, "tau2": 0.01, "size": size}
    given = {"name": "s", "replicates": 50, "methods": ["egger"], "scenario": [scenario]}
    assert set(simstudy.run(given, tmp_path, client=client).performance["n"]) == {50}


@pytest.mark.parametrize("method", ["mh", "peto"])
def test_methods_for_counts_say_that_there_is_no_event(method):
    data = sample("binomial", 50, k=2, size_t=5, control_risk=1e-7, beta=[0], tau2=0).data
    assert {i.message for i in outcome(method, data).errors.values()} == {"no trial has an event"}


def test_a_constant_moderator_is_named():
    errors = outcome("dl+kh", batch([1, 2, 4, 8], 1, moderators=[1, 1, 1, 1])).errors
    assert "a moderator is constant" in errors[0].message


@pytest.mark.parametrize("batched", [False, True])
def test_a_method_names_its_own_cause(batched):
    @simstudy.method("mine", batched=batched)
    def mine(data):
        first = data.y[..., 0]
        cause = np.where(first < 0, "it is negative", "")
        return {"beta0": simstudy.Estimate(value=first, cause=cause)}

    errors = outcome("mine", batch([[1, 2], [-1, 2], [3, 4]], 1)).errors
    assert {row: issue.message for row, issue in errors.items()} == {1: "it is negative"}


def test_apply_does_not_take_a_moderator_for_the_intercept():
    y, v, x = np.array([1.0, 2, 4, 8]), np.ones(4), np.array([[1.0], [2], [3], [4]])
    with pytest.raises(simstudy.InputError, match="first column of x must be the intercept"):
        simstudy.apply("dl+kh", simstudy.Data(y, v, x=x))
    found = simstudy.apply("dl+kh", simstudy.Data(y, v, x=x, intercept=False))
    assert found["beta1"].value == pytest.approx(49 / 30)


def test_a_p_value_that_equals_the_significance_level_rejects(tmp_path, client):
    plugin = """
    @simstudy.method("ties", batched=True)
    def ties(data):
        return {"beta0": simstudy.Estimate(p_value=(np.arange(len(data.y)) % 20 + 1) / 20)}
    """
    file = study(tmp_path, plugin, methods=["ties"], replicates=100, levels=[0.8, 0.9, 0.95])
    table = simstudy.run(file, tmp_path, client=client).performance.query("config == 0")
    sizes = table.query("measure == 'rejection'").set_index("level")["value"]
    assert sizes.to_dict() == pytest.approx({0.8: 0.2, 0.9: 0.1, 0.95: 0.05})
