import io

import numpy as np
import pandas as pd
import pytest
from commands import invoke, study
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import BCG, batch, sample

import simstudy
from simstudy.core.estimands import traits_of
from simstudy.core.needs import unmet
from simstudy.core.outcome import p_values
from simstudy.design.study import load_study
from simstudy.io.workspace import locate
from simstudy.methods.generalised import pivots
from simstudy.plugins.loading import load_catalogue
from simstudy.runner.plan import make_plan
from simstudy.simulation.evaluate import Evaluator

METHODS = load_catalogue()[0].methods()
Y = np.array([0.3, -0.2, 1.1, 0.8, 0.4, 0.65])
SIDES = pytest.mark.parametrize("side", ["less", "greater"])
SCENARIO = """
[[scenario]]
model = "{model}"
k = 6
beta = {{ grid = [-0.4, 0, 0.4] }}
tau2 = 0.1
delta = 0.1
"""
OWN_MODEL = """
@simstudy.model("mine", batched=True)
def mine(rng, beta, tau2, delta):
    return simstudy.Data(rng.normal(beta, np.sqrt(tau2[:, None] + delta)), delta)
"""


def run(name, data, side, levels=(0.95,), draws=1000):
    return Evaluator(data, levels, draws, alternative=side).run(METHODS[name])


@SIDES
@pytest.mark.parametrize("method", ["dl+kh", "weights-equal", "gen-exact"])
def test_equal_exact_trials_give_the_one_sample_t_test(method, side):
    found = simstudy.fit(Y, 1e-12, methods=method, alternative=side).set_index("estimand")
    wanted = stats.ttest_1samp(Y, 0, alternative=side).pvalue
    assert found.at["beta0", "p_value"] == pytest.approx(wanted, rel=1e-3)


def test_a_generalised_p_value_is_the_share_of_the_pivot_beyond_zero():
    data, draws = batch(Y, 0.2), 40_000
    found = Evaluator(data, (0.95,), draws, alternative="greater", score_gap=0.05)
    share = (next(pivots(data, draws))[1][0, 1] <= 0).mean()
    assert found.run(METHODS["gen-l"]).estimates["beta0"].p_value == pytest.approx(share, rel=0.02)


@SIDES
def test_every_test_rejects_where_the_interval_of_twice_its_size_lies_on_its_side(side):
    given = {"k": 5, "size_t": [12, 30, 20, 25, 9], "size_c": 15, "tau2": 0.02}
    given |= {"beta": [0.15 if side == "greater" else -0.15]}
    means, standardised = (sample("two-arm-normal", 12, measure=m, **given) for m in ("md", "smd"))
    for name, method in METHODS.items():
        data = next(
            (s.data for s in (means, standardised) if not unmet(method.needs, s.data)), None
        )
        if data is None or name.partition("+")[0] not in (name, "dl"):
            continue
        one, two = run(name, data, side, (0.8,), 200), run(name, data, "two-sided", (0.6,), 200)
        same_level = run(name, data, "two-sided", (0.8,), 200)
        assert one.errors.keys() == same_level.errors.keys() and not one.warnings, name
        for estimand, e in one.estimates.items():
            usual, wide = same_level.estimates[estimand], two.estimates[estimand]
            assert_array_equal(e.lower, usual.lower, name)
            if not traits_of(estimand).is_directed:
                assert_array_equal(p_values(e), p_values(usual), name)
            elif e.lower is not None:
                beyond = (wide.upper < 0 if side == "less" else wide.lower > 0)[:, 0]
                known = slice(None) if wide.empty is None else ~wide.empty[:, 0]
                assert_array_equal((e.p_value < 0.2)[known], beyond[known], name)


@pytest.mark.parametrize("name", ["tippett", "jordan-krishnamoorthy"])
def test_an_empty_set_rejects_on_one_side_only(name):
    n, given = 3000, {"k": 4, "beta": [0], "tau2": 0, "sigma2": [1, 4, 9, 2], "size": 12}
    data = sample("mean-response", n, **given).data
    less, greater = (
        run(name, data, side, (0.8,)).estimates["beta0"].p_value < 0.2
        for side in ("less", "greater")
    )
    assert not (less & greater).any()
    assert_allclose([less.mean(), greater.mean()], 0.2, atol=3.5 * np.sqrt(0.16 / n))


def test_a_plugins_test_is_halved_or_its_own_and_never_left_two_sided():
    def p_value(function):
        simstudy.method("mine")(function)
        return simstudy.fit(Y, 0.1, methods="mine", alternative="less")["p_value"].item()

    def own(data, alternative="two-sided"):
        return {"beta0": simstudy.Estimate(p_value={"less": 0.3}[alternative])}

    assert p_value(own) == 0.3
    assert p_value(lambda data: {"beta0": simstudy.Estimate(value=-1, p_value=0.1)}) == 0.05
    assert p_value(lambda data: {"beta0": simstudy.Estimate(value=1, p_value=0.1)}) == 0.95
    for parts in ({"p_value": 0.1}, {"lower": -2.0, "upper": -1.0}):
        with pytest.raises(simstudy.InputError, match="no one-sided test"):
            p_value(lambda data, parts=parts: {"beta0": simstudy.Estimate(**parts)})


def test_the_bcg_slope_of_eq_5_69():
    flags = "--measure", "rr", "--moderator", "ablat", "--alternative", "less", "--format", "csv"
    methods = (f"--method={name}" for name in ("gen-r", "sj+kh", "reml+kh-adhoc"))
    table = pd.read_csv(io.StringIO(invoke("fit", BCG, *flags, *methods).stdout))
    p = table[table["estimand"] == "beta1"].set_index("method")["p_value"]
    # Möbius (2014, Table 5.3): zero lies between the upper ends at 97.5% and 99%, or beyond both.
    assert p[["gen-r", "sj+kh"]].between(0.005, 0.0125).all() and p["reml+kh-adhoc"] < 0.005
    assert (
        "two-sided, less" in invoke("fit", BCG, "--measure=rr", "--alternative=up", status=2).stderr
    )


def test_only_the_keys_of_one_sided_tests_change(tmp_path):
    def keys(**given):
        return make_plan(load_study(locate(study(tmp_path, **given), tmp_path))).code.keys

    (dl, kh), less, greater = keys(), keys(alternative="less"), keys(alternative="greater")
    assert keys(alternative="two-sided") == (dl, kh)
    assert dl == less[0] == greater[0] and len({kh, less[1], greater[1]}) == 3


@pytest.mark.parametrize(("side", "model"), [("less", "canonical"), ("greater", "mine")])
def test_a_study_judges_the_size_where_the_one_sided_hypothesis_is_true(
    tmp_path, client, side, model
):
    keys = {"alternative": side, "replicates": 2000, "methods": ["dl+kh"]}
    file = study(tmp_path, OWN_MODEL, SCENARIO.format(model=model), **keys)
    results = simstudy.run(file, workspace=tmp_path, client=client, quiet=True)
    rates = results.performance.query("measure == 'rejection'")["value"].to_numpy()
    shifts = np.array([-0.4, 0, 0.4]) * (1 if side == "greater" else -1) / np.sqrt(0.2 / 6)
    exact = stats.nct.sf(stats.t.ppf(0.95, 5), 5, shifts)
    assert (abs(rates - exact) < 3.5 * np.sqrt(exact * (1 - exact) / 2000) + 1 / 2000).all()
    (verdict,) = results.verdicts.itertuples()
    assert (verdict.measure, verdict.configurations, verdict.config) == ("rejection", 1, 1)
    assert verdict.worst == pytest.approx(rates[1])


def test_settling_closes_the_verdict_on_a_one_sided_size(tmp_path, client):
    keys = {"alternative": "less", "replicates": 100, "methods": ["dl+kh"]}
    file = study(tmp_path, scenario=SCENARIO.format(model="canonical"), **keys)
    results = simstudy.run(file, workspace=tmp_path, client=client, quiet=True, settle=True)
    assert results.verdicts[["measure", "verdict"]].values.tolist() == [["rejection", "holds"]]


@pytest.mark.slow
def test_stress_searches_a_one_sided_size_within_its_null_hypothesis(tmp_path, client):
    scenario = SCENARIO.format(model="canonical").replace(
        "grid = [-0.4, 0, 0.4]", "range = [-1, 1]"
    )
    file = study(tmp_path, scenario=f"{scenario}points = 6", alternative="less", methods=["dl+kh"])
    simstudy.run(file, workspace=tmp_path, client=client, quiet=True)
    simstudy.stress(file, workspace=tmp_path, client=client, quiet=True)
    (worst,) = simstudy.load(tmp_path / "results" / "s").stress.itertuples()
    assert worst.measure == "rejection" and 0 <= worst.beta[0] < 0.05
    assert worst.value < 0.05 + 3.5 * worst.mcse and worst.value > 0.03
