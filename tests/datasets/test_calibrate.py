import io
import tomllib
from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from commands import invoke
from scipy import stats
from support import BCG, FIXTURES, batch, estimates

import simstudy
from simstudy.cluster.backend import ClientBackend
from simstudy.datasets.calibrate.calibration import write_study
from simstudy.datasets.calibrate.own_design import own_design
from simstudy.datasets.read.columns import Request
from simstudy.datasets.read.dataset import read_dataset
from simstudy.design.study import load_study
from simstudy.io.workspace import locate

HINE, NIELWEISE = (FIXTURES / "real_data" / f"{name}.csv" for name in ("hine1989", "nielweise2007"))


@pytest.fixture(autouse=True)
def shared_worker(client, monkeypatch):
    monkeypatch.setattr(
        "simstudy.runner.dispatch.backends.local_backend",
        lambda _: nullcontext(ClientBackend(client)),
    )


def test_it_simulates_the_datas_own_design_and_names_the_narrowest_that_holds(tmp_path):
    frame = pd.read_csv(BCG).eval("n_t = tpos + tneg\nn_c = cpos + cneg")
    frame = frame.eval("yi = log(tpos / n_t * n_c / cpos)\nvi = 1/tpos - 1/n_t + 1/cpos - 1/n_c")
    methods = ["ml+wald", "sj+kh", "sj+kh-adhoc", "he+kh-adhoc", "q-profile"]
    keywords = {"moderators": "ablat", "methods": methods}
    found = simstudy.calibrate(frame, **keywords, workspace=tmp_path, tolerance=0.5)
    with open(found.attrs["study"], "rb") as file:
        (scenario,) = tomllib.load(file)["scenario"]
    np.testing.assert_allclose(scenario["delta"], frame["vi"])
    assert np.ravel(scenario["moderators"]).tolist() == frame["ablat"].tolist()
    assert scenario["tau2"]["grid"][::8] == pytest.approx([0.01667, 0.785], rel=1e-3)
    real = simstudy.fit(frame, **keywords)
    pd.testing.assert_frame_equal(found[real.columns], real)

    slope = found[found["term"] == "ablat"].set_index("method")
    verdicts = simstudy.run(found.attrs["study"], tmp_path).verdicts.query("estimand == 'beta1'")
    assert slope["worst_coverage"].to_dict() == verdicts.set_index("method")["worst"].to_dict()
    assert slope.at["ml+wald", "verdict"] == "falls short"
    holding = slope[slope["verdict"] == "holds"]
    assert (holding["worst_lower"] >= 0.925).all() and not found["closest"].any()
    assert list(slope.index[slope["narrowest"]]) == [holding["mean_width"].idxmin()]
    assert found.set_index("method").at["q-profile", "verdict"] == "holds"


def test_rare_events_are_simulated_as_counts_and_then_no_interval_is_trusted(tmp_path):
    flags = ["--method", "ml+kh-adhoc", "--method", "sj+kh-adhoc", "--replicates", 500]
    said = invoke("calibrate", NIELWEISE, "--measure", "or", *flags, "--workspace", tmp_path)
    text = " ".join(said.stdout.split())
    assert "None of these can be recommended" in text and "The closest is sj+kh-adhoc" in text
    assert "narrowest" not in text and "binomial counts" in text


def test_options_are_simulated_as_they_are_fitted(tmp_path):
    frame = pd.DataFrame({"yi": [5.1, 4.2, 5.9, 4.8], "vi": [0.1, 0.3, 0.2, 0.4]})
    options = {"psi2": 1e-4, "tau2": 0.3}  # a prior that no data can move
    keywords = {"methods": "bayes-normal", "options": options, "draws": 10, "replicates": 100}
    found = simstudy.calibrate(frame, **keywords, workspace=tmp_path).set_index("estimand")
    assert list(found.loc["beta0", ["method", "worst_coverage"]]) == ["bayes-normal", 0]


@pytest.mark.parametrize(
    ("table", "measure", "model", "kept"),
    [
        (
            "ai,n1i,ci,n2i\n1,20,0,9\n4,15.5,3,30\n",
            "rr",
            "binomial",
            {"control_risk": (0.05, 0.112903)},
        ),
        (
            "m1i,sd1i,n1i,m2i,sd2i,n2i\n5,2,20,4,0,9\n6,3,15,3,1,30\n",
            "rom",
            "two-arm-normal",
            {"sd_c": (2, 1), "control_mean": (4, 3)},
        ),
        ("ri,ni\n0.3,20\n0.1,50\n", "zcor", "correlation", {"size": (20, 50)}),
        ("xi,ni\n0,20\n9,50\n", "logit", "proportion", {"size": (20, 50)}),
        ("yi,vi,ni\n0,1,20\n9,2,50\n", None, "mean-response", {"delta": (1, 2)}),
    ],
)
def test_each_kind_of_data_gets_its_own_model(tmp_path, table, measure, model, kept):
    dataset = read_dataset(pd.read_csv(io.StringIO(table)), Request(measure=measure))
    file = write_study(tmp_path, "d", {"scenario": own_design(dataset).scenarios})
    configurations = load_study(locate(file, tmp_path)).configurations
    assert {c.model for c in configurations} == {model}
    assert {name: configurations[0].values[name] for name in kept} == kept
    assert max(c.values["tau2"] for c in configurations) >= 0.9999 * np.median(dataset.data.v)


def coverage_among_counts(file, method, tau2, replicates):
    """Of the pooled risk difference, at the risks as observed, without the package's models."""
    trials, rng = pd.read_csv(file), np.random.default_rng(3)
    n = trials[["n1i", "n2i"]].to_numpy().T[:, None]
    control, mean = (trials["ci"] / trials["n2i"]).to_numpy(), 0.0294
    treated = np.clip(control + rng.normal(mean, tau2**0.5, (replicates, len(trials))), 0, 1)
    events = stats.binom.rvs(n, np.broadcast_arrays(treated, control), random_state=rng)
    added = 0.5 * (events == 0).any(axis=0)
    p, n = (events + added) / (n + 2 * added), n + 2 * added
    found = estimates(method, batch(p[0] - p[1], (p * (1 - p) / n).sum(axis=0)), draws=2000)[
        "beta0"
    ]
    return np.mean((found.lower <= mean) & (mean <= found.upper))


def test_six_trials_that_agree_do_not_rule_heterogeneity_out():
    grid = own_design(read_dataset(HINE, Request(measure="rd"))).scenarios[0]["tau2"]["grid"]
    assert grid[-1] == pytest.approx(0.000952, rel=1e-3)
    assert coverage_among_counts(HINE, "fe+wald", grid[-1], 2000) < 0.8


@pytest.mark.slow
def test_the_interval_that_is_named_holds_in_an_independent_simulation_of_counts(tmp_path):
    found = simstudy.calibrate(HINE, measure="rd", workspace=tmp_path).query("estimand == 'beta0'")
    (named,) = found.loc[found["narrowest"], "method"]
    coverages = [coverage_among_counts(HINE, named, tau2, 20_000) for tau2 in (0, 2.4e-4, 9.5e-4)]
    assert min(coverages) > 0.94, (named, coverages)


@pytest.mark.parametrize("measure", ["or", "rr", "rd"])
def test_the_design_does_not_depend_on_which_arm_is_called_treated(measure):
    """The lidocaine trials of Hine et al. (1989)."""
    one = {"events": [2, 4, 6, 7, 7, 11], "size": [39, 44, 107, 103, 110, 154]}
    other = {"events": [1, 4, 4, 5, 3, 4], "size": [43, 44, 110, 100, 106, 146]}

    def scenarios(treated, control):
        arms = {f"{key}_t": column for key, column in treated.items()}
        arms |= {f"{key}_c": column for key, column in control.items()}
        data = simstudy.Data(arms=simstudy.Arms(**arms), measure=measure)
        request = SimpleNamespace(drops=False, effect_options={})
        data = replace(data, x=np.ones((6, 1)))
        found = own_design(SimpleNamespace(data=data, request=request)).scenarios
        return [scenario | {"name": ""} for scenario in found]

    ours, theirs = scenarios(one, other), scenarios(other, one)
    assert len(ours) == 6 and ours[:3] == theirs[3:] and ours[3:] == theirs[:3]


@pytest.mark.long
def test_a_slow_method_is_tried_where_no_quick_one_holds(tmp_path, monkeypatch):
    monkeypatch.setattr("simstudy.datasets.calibrate.calibration._USUAL_METHODS", ["dl+wald"])
    trials = pd.DataFrame({"yi": [0.1, 1.5, -0.9], "vi": [0.01, 0.2, 0.3]})
    found = simstudy.calibrate(trials, workspace=tmp_path, workers=1, quiet=True).set_index(
        "method"
    )
    assert found["verdict"].to_dict() == {"dl+wald": "falls short", "exact": "holds"}
    assert found.at["exact", "narrowest"] and not found["closest"].any()
    named = simstudy.calibrate(trials, methods="dl+wald", workspace=tmp_path, workers=1, quiet=True)
    assert list(named["method"]) == ["dl+wald"]
