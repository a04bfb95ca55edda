"""What a user's model and a user's test mean by their own names."""

import pytest
from commands import invoke, study

import simstudy

MODEL = """
@simstudy.model("shift"{described})
def shift(rng, k, delta):
    return simstudy.Data(y=rng.normal(delta, 1, k), v=1.0), {{"beta0": np.mean(delta)}}
"""
SCENARIO = 'scenario = [{{ model = "shift", k = 4, delta = {} }}]'


def test_a_built_in_meaning_is_never_given_in_silence(tmp_path, client):
    def plan(described, delta, status=0):
        file = study(tmp_path, MODEL.format(described=described), SCENARIO.format(delta))
        return invoke("run", file, "--replicates", 1, "--workspace", tmp_path, status=status).stderr

    mend = 'parameters={"delta": simstudy.Parameter()}'
    file = study(tmp_path, MODEL.format(described=""), SCENARIO.format(0.5), replicates=1)
    results = simstudy.run(file, tmp_path, client=client)
    assert list(results.configurations["delta"][0]) == [0.5] * 4  # as in the first release
    assert "taken as the within-study variance" in plan("", 0.5)
    assert mend in plan("", -0.5, status=2)
    study(tmp_path, MODEL.format(described=f", {mend}"), SCENARIO.format(-0.5), replicates=1)
    assert simstudy.run(file, tmp_path, client=client).configurations["delta"][0] == -0.5
    assert "taken as" not in plan(f", {mend}", -0.5)


TESTS = """
from scipy import stats

def test(inflation):
    def one(data):
        z = inflation * (data.y.mean(axis=-1) - 0.3) / np.sqrt(0.3 / data.k)
        return {{"above": simstudy.Estimate(p_value=stats.norm.sf(z))}}
    return one

simstudy.method("exact", batched=True, null={first})(test(1))
simstudy.method("liberal", batched=True, null={second})(test(2))
"""
GRID = """
[[scenario]]
model = "canonical"
k = 4
beta = { grid = [0, 0.3, 1] }
tau2 = 0.2
delta = 0.1
"""


def test_a_test_is_judged_on_its_size_where_it_says_that_its_null_is_true(tmp_path, client):
    plugin = TESTS.format(first={"above": "beta0 <= 0.3"}, second=None)
    file = study(tmp_path, plugin, GRID, methods=["exact", "liberal"], replicates=10_000)
    verdicts = simstudy.run(file, tmp_path, client=client).verdicts.set_index("method")
    assert verdicts["verdict"].to_dict() == {"exact": "holds", "liberal": "falls short"}
    assert set(verdicts["config"]) == {1}


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ("beta0 == 0", None, "maps estimands to formulas"),
        ({"beta0": "beta0 == 1"}, None, "a name of its own"),
        ({"above": "beta0 = 1"}, None, "Write == to compare"),
        ({"above": "beta0 < 1"}, {"above": "beta0 == 0"}, "not that of another test"),
    ],
)
def test_a_null_that_cannot_be_used_is_refused(tmp_path, first, second, words):
    plugin = TESTS.format(first=repr(first), second=second)
    file = study(tmp_path, plugin, GRID, methods=["exact", "liberal"])
    assert words in invoke("run", file, "--workspace", tmp_path, status=2).stderr
