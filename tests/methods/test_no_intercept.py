"""Regression through the origin, in every method and model."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from commands import invoke, study
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import BCG, FIXTURES, batch, estimates, sample

import simstudy
from simstudy.core.needs import unmet
from simstudy.core.parameters import Configuration
from simstudy.plugins.contract import FIELDS
from simstudy.plugins.loading import load_catalogue
from simstudy.simulation.evaluate import Evaluator
from simstudy.simulation.simulate import simulate

PINNED = json.loads((FIXTURES / "no_intercept.json").read_text())
Y, V = PINNED["y"], PINNED["v"]
DOSES = [0.5, 1, 1, 2, 3, 5, 8]
SCENARIO = f"""
[[scenario]]
model = "canonical"
intercept = false
moderators = {DOSES}
beta = {{ grid = [0, 0.4] }}
tau2 = 0.1
delta = {{ formula = "0.05 + beta1 * moderators / 10" }}
"""


def counts():
    given = {"k": 7, "size_t": [20, 90, 40, 50, 60, 70, 30], "size_c": 45, "control_risk": 0.3}
    return sample("binomial", 3, moderators=DOSES, beta=[0, 0.2], tau2=0.2, measure="or", **given)


@pytest.mark.parametrize("case", PINNED["cases"].values(), ids=PINNED["cases"])
def test_fits_agree_with_metafor(case):
    def fitted(method):
        return simstudy.fit(Y, V, case["x"], methods=method, intercept=False).set_index("estimand")

    slopes = [f"beta{j + 1}" for j in range(len(case["x"][0]))]
    for name, wanted in case["fits"].items():
        assert_allclose(fitted(name)["value"], [wanted["tau2"], *wanted["beta"]], rtol=1e-6)
        for rule in ("wald", "kh"):
            found = fitted(f"{name}+{rule}")
            assert list(found.index) == slopes
            assert_allclose(found["se"], wanted[rule], rtol=1e-6)
    assert_allclose(fitted("q-profile")[["lower", "upper"]].iloc[0], case["q_profile"], rtol=1e-6)
    assert_allclose(fitted("cochran")["p_value"], case["q_p"], rtol=1e-6)
    moved = simstudy.fit(np.add(Y, 2), V, case["x"], methods="reml", intercept=False)
    assert moved["value"][0] == pytest.approx(case["reml_of_y_plus_2"], rel=1e-4)


def test_every_method_takes_a_column_of_ones_for_the_intercept_under_another_name():
    usual = counts().data
    origin = replace(usual, intercept=False)
    ours, theirs = (Evaluator(data, (0.9,), 50) for data in (origin, usual))
    renamed = {"beta0": "beta1", "beta1": "beta2"}
    for name, method in load_catalogue()[0].methods().items():
        if unmet(method.needs, origin) is None and name.partition("+")[0] in (name, "dl"):
            found, wanted = ours.run(method), theirs.run(method)
            assert found.errors.keys() == wanted.errors.keys(), name
            for outcome in (found, wanted):  # without an intercept, that tests the ones too
                outcome.estimates.pop("moderators", None)
            assert list(found.estimates) == [renamed.get(e, e) for e in wanted.estimates], name
            for one, other in zip(found.estimates.values(), wanted.estimates.values(), strict=True):
                for field in FIELDS:
                    assert_array_equal(getattr(one, field), getattr(other, field), name)


def test_one_slope_is_not_taken_for_a_mean():
    data = counts().data
    slope = replace(data, x=data.x[..., 1:], df=data.size, intercept=False)
    both = replace(data, df=data.size)
    for name, method in load_catalogue()[0].methods().items():
        if "intercept" not in method.needs:
            assert bool(unmet(method.needs, slope)) == bool(unmet(method.needs, both)), name


@pytest.mark.parametrize("name", ["gen-l", "gen-exact", "gen-t-adj", "glmm", "reml+sandwich"])
def test_a_slope_follows_its_moderators_unit(name):
    data = counts().data
    one, other = (
        estimates(name, replace(data, x=unit * data.x[..., 1:], intercept=False))["beta1"]
        for unit in (1, 1000)
    )
    assert_allclose([one.lower, one.upper], 1000 * np.array([other.lower, other.upper]), rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "given"),
    [
        ("canonical", {"delta": 1e-8}),
        ("mean-response", {"delta": 1e-8, "size": 9.0}),
        ("two-arm-normal", {"size_t": 1e9}),
        ("binomial", {"size_t": 1e9, "control_risk": 0.1}),
    ],
)
def test_every_model_draws_its_trials_around_the_line_through_the_origin(model, given):
    values = {"k": 3.0, "moderators": "index", "beta": (0.2,), "tau2": 0.0, "intercept": False}
    configuration = Configuration("s", 0, model, values | given, 1)
    drawn = simulate(load_catalogue()[0].models()[model], configuration, 0, slice(1), block_size=1)
    assert_allclose(drawn.data.y[0], [0.2, 0.4, 0.6], atol=1e-3)
    assert drawn.truth["beta1"] == 0.2 and "beta0" not in drawn.truth
    assert drawn.data.x.tolist() == [[[1], [2], [3]]]


PLUGINS = """
@simstudy.interval("released", batched=True)
def released(data, fit, levels):
    return {f"beta{j}": simstudy.Estimate(value=fit.beta[:, j]) for j in range(data.p)}

@simstudy.interval("aware", batched=True, needs="intercept-optional")
def aware(data, fit, levels):
    (name,) = data.coefficient_names
    return {name: simstudy.Estimate(p_value=(fit.beta[:, 0] < 3 * fit.se[:, 0]) * 1.0)}
"""


def test_a_study_scores_the_slope_and_skips_what_counts_on_an_intercept(tmp_path, client):
    methods = ["mp+kh", "dl+released", "dl+aware", "weights-equal"]
    file = study(tmp_path, PLUGINS, SCENARIO, methods=methods, replicates=500)
    results = simstudy.run(file, workspace=tmp_path, client=client, quiet=True)
    table = results.performance
    assert set(table["estimand"]) == {"beta1"} and set(table["method"]) == {"mp+kh", "dl+aware"}
    coverage = table[table["measure"] == "coverage"]
    assert (abs(coverage["value"] - 0.95) < 3.5 * coverage["mcse"]).all()
    skipped = {m["name"]: m["skipped"] for m in results.manifest["study"]["methods"]}
    assert "intercept-optional" in skipped["dl+released"]["canonical"]
    assert "without moderators" in skipped["weights-equal"]["canonical"]
    size = results.verdicts.set_index("method").loc["dl+aware"]
    assert (size["configurations"], size["config"]) == (1, 0)
    assert (
        "0.4"
        in invoke(
            "table", "s", "--measure", "coverage", "--by", "beta1", "--workspace", tmp_path
        ).stdout
    )


def test_a_plugin_that_names_a_missing_intercept_is_refused():
    @simstudy.method("careless", needs="intercept-optional")
    def careless(data):
        return {"beta0": simstudy.Estimate(value=0.0)}

    with pytest.raises(simstudy.InputError, match="coefficient_names"):
        simstudy.fit(Y, V, range(8), methods="careless", intercept=False)


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        (f"moderators = {DOSES}", "k = 4", "there must be a moderator"),
        ("{ grid = [0, 0.4] }", "[0, 0.4]", "no intercept"),
        ("false", '"no"', "true or false"),
        (str(DOSES), "[0, 0, 0]", "zero in every trial"),
        ("beta1", "beta0", 'unknown name "beta0"'),
    ],
)
def test_designs_that_cannot_be_meant_are_refused(tmp_path, old, new, says):
    file = study(tmp_path, scenario=SCENARIO.replace(old, new))
    assert says in invoke("run", file, "--workspace", tmp_path, status=2).stderr


def test_the_first_factor_gets_a_mean_for_each_category():
    frame = pd.DataFrame({"yi": Y, "vi": V, "kind": list("abcabcab")})
    found = simstudy.fit(frame, moderators="kind", methods="fe+wald", intercept=False)
    means = frame.groupby("kind").apply(lambda own: np.average(own["yi"], weights=1 / own["vi"]))
    assert list(found["term"]) == ["kind[a]", "kind[b]", "kind[c]"]
    assert_allclose(found["value"], means)


@pytest.mark.slow
def test_the_command_and_its_report(tmp_path):
    flags = "--measure", "rr", "--no-intercept", "--report", tmp_path / "r.html"
    text = invoke("fit", BCG, "--moderator", "ablat", *flags).stdout
    assert "ablat (beta1)" in text and "beta0" not in text and "Residual" in text
    assert "The regression" in (tmp_path / "r.html").read_text("utf-8")
    assert "must be a moderator" in invoke("fit", BCG, *flags, status=2).stderr


def test_the_likelihood_ratio_tests_all_coefficients():
    data = replace(batch(np.add(Y, 0.3), V), intercept=False)
    fit = simstudy.weighted_fit(data, estimates("ml", data)["tau2"].value)
    best = stats.norm.logpdf(fit.residuals, 0, fit.weights**-0.5).sum()
    sds = np.sqrt(data.v + np.linspace(0, 3, 30_001)[:, None] ** 2)
    gain = 2 * (best - stats.norm.logpdf(data.y, 0, sds).sum(axis=1).max())
    found = estimates("likelihood-ratio", data)["moderators"].p_value
    assert found == pytest.approx(stats.chi2.sf(gain, 1), 1e-5)
