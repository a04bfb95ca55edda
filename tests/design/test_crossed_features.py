"""Any model with any of a study's features runs to the end, or is refused."""

import numpy as np
import pytest
from commands import invoke
from support import write

import simstudy

MODELS = {
    "canonical": ("delta", 0.1, {}),
    "mean-response": ("size", 12, {"sigma2": 1.0}),
    "two-arm-normal": ("size_t", 12, {}),
    "binomial": ("size_t", 60, {"control_risk": 0.2}),
    "fixed-effects": ("size", 12, {}),
    "correlation": ("size", 30, {}),
    "proportion": ("size", 60, {}),
}
FEATURES = ["no intercept", "draws", "formulas", "selection", "i2", "one-sided", "measures"]


def crossed(model, features):
    name, value, others = MODELS[model]
    scenario = {"model": model, "k": 6, "beta": [0.2], "tau2": 0.05, name: value} | others
    if model == "fixed-effects":
        scenario = {"model": model, "k": 6, "zeta2": 0.05, name: value}
    study = {"name": "s", "replicates": 20, "methods": ["dl+kh", "reml+wald", "q-profile"]}
    if "no intercept" in features:
        moderators = np.column_stack([np.arange(1, 7) / 10, [0.3, 0.1, 0.4, 0.1, 0.5, 0.9]])
        scenario |= {"intercept": False, "moderators": moderators.tolist(), "beta": [0.5, 0.2]}
    if "draws" in features:
        kind = "uniform" if name == "delta" else "integers"
        scenario[name] = {"draw": kind, "min": value, "max": 3 * value}
    if "formulas" in features:
        scenario["tau2"] = {"formula": "0.3 / k"}
    if "selection" in features:
        scenario |= {"selection_cuts": [0.025], "selection_chances": [0.4]}
    if "i2" in features:
        scenario["i2"] = scenario.pop("tau2", 0.5)
    if "one-sided" in features:
        study["alternative"] = "greater"
    if "measures" in features:
        study["measures"] = ["median_bias", "interval_score", "coverage_unbiased"]
    return study | {"scenario": [scenario]}


@pytest.mark.long
@pytest.mark.parametrize("model", MODELS)
def test_crossed_features_run_or_are_refused(tmp_path, client, model):
    rng, finished = np.random.default_rng(list(MODELS).index(model)), 0
    every = np.ones(len(FEATURES), dtype=bool)
    halves = rng.random((3, len(FEATURES))) < 0.5
    for trial, chosen in enumerate([*halves, *~halves, every, ~every]):
        features = np.array(FEATURES)[chosen].tolist()
        try:
            results = simstudy.run(crossed(model, features), tmp_path / str(trial), client=client)
        except simstudy.InputError:
            continue
        finished += 1
        assert results.failures.empty and results.performance["n"].max() == 20, features
        assert results.answers["sentence"].str.startswith("For ").all(), features
    assert finished >= (1 if model == "fixed-effects" else 8)  # which has no tau2 and no moderators


@pytest.mark.parametrize("second", [False, True])
def test_i2_without_an_intercept(tmp_path, client, second):
    x = np.arange(1, 7) / 10
    scenario = {"model": "binomial", "measure": "or", "k": 6, "intercept": False, "tau2": 0.02}
    scenario |= {"control_risk": 0.05, "size_t": 2000, "moderators": x.tolist(), "beta": [2]}
    if second:
        scenario |= {"moderators": np.column_stack([x, x**2]).tolist(), "beta": [2, 0]}
    given = {"name": "s", "replicates": 5, "methods": ["dl"], "scenario": [scenario]}
    stored = simstudy.run(given, tmp_path, client=client).configurations["i2"].item()
    risk = 1 / (1 + 19 * np.exp(-2 * x))
    w = 2000 / (1 / (risk * (1 - risk)) + 1 / (0.05 * 0.95))
    typical = 5 * w.sum() / (w.sum() ** 2 - (w**2).sum())
    assert stored == pytest.approx(0.02 / (0.02 + typical)) == pytest.approx(0.5487, abs=5e-5)


GRIDS = "".join(f"{n} = {{ grid = {list(range(3, 403))} }}\n" for n in ("k", "tau2"))


@pytest.mark.parametrize(
    ("top", "scenarios", "said"),
    [
        (f"replicates = {'9' * 400}", ["k = 5\ntau2 = 1"], "about 400 digits"),
        ("", [f"k = 5\ntau2 = {'9' * 400}"], "about 400 digits"),
        ("", [f"k = 5\ntau2 = {'9' * 5000}"], "thousands of digits"),
        ("", ['k = 5\ntau2 = { draw = "zipf", a = 1.5 }'], "Truncate it"),
        ("", [GRIDS, GRIDS], "320,000 configurations"),
    ],
    ids=range(5),
)
def test_what_is_too_large_is_refused(tmp_path, top, scenarios, said):
    text = "".join(f'[[scenario]]\nmodel = "canonical"\ndelta = 1\n{own}\n' for own in scenarios)
    file = write(tmp_path / "s.toml", f'{top}\nmethods = ["dl"]\n{text}')
    assert said in invoke("plan", file, "--workspace", tmp_path, status=2).stderr
