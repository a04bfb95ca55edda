"""R plugins through the commands and functions that users call, with metafor as the oracle."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from commands import SCENARIO, assert_identical, invoke, study
from r_support import needs_packages
from support import BCG, ROOT, write

import simstudy

pytestmark = [needs_packages("metafor", "numDeriv"), pytest.mark.long]
EXAMPLES = ROOT / "examples"
DL = """
simstudy_heterogeneity("metafor-dl", function(data) {
  metafor::rma(data$y, data$v, mods = data$x, intercept = FALSE, method = "DL")$tau2
})
"""
LOPSIDED = """
[[scenario]]
model = "canonical"
moderators = "index"
beta = [0.3, -0.1]
tau2 = 0.05
delta = [0.0004, 0.02, 0.1, 0.3, 9]

[[scenario]]
model = "binomial"
measure = "or"
k = 4
tau2 = 0.3
control_risk = 0.03
size_t = 25
size_c = 300
"""


def test_metafors_dersimonian_laird_matches_dl_in_every_measure(client, tmp_path):
    names = ["dl", "dl+wald", "dl+kh"]
    write(tmp_path / "dl.R", DL)
    keys = {"plugins": ["dl.R"], "methods": names + [f"metafor-{name}" for name in names]}
    file = study(tmp_path, scenario=LOPSIDED, replicates=40, **keys)
    rows = simstudy.run(file, tmp_path, client=client).performance
    for name in names:
        ours, theirs = (
            rows[rows["method"] == method].drop(columns="method").reset_index(drop=True)
            for method in (name, f"metafor-{name}")
        )
        assert len(ours) > 10 and (ours["n"] == 40).all()
        pd.testing.assert_frame_equal(ours, theirs, rtol=0, atol=1e-10)


def test_fit_runs_the_examples_on_real_data():
    plugins = ["--plugin", EXAMPLES / "trim_fill.R", "--plugin", EXAMPLES / "selection.R"]
    options = ["--measure", "rr", "--method", "dl+wald", "--format", "csv"]
    rows = pd.read_csv(io.StringIO(invoke("fit", BCG, *options, *plugins).stdout))
    found = rows.query("estimand == 'beta0'").set_index("method")
    # No trial is missing on the left of this funnel.
    np.testing.assert_allclose(*found.loc[["dl+wald", "metafor-trim-fill"], "lower"], rtol=1e-10)
    # As metafor 3.8 prints them in R, from its own copy of the trials.
    selection = found.loc["metafor-selection", ["value", "se"]]
    assert list(selection) == pytest.approx([-0.6518, 0.2166], abs=1e-4)


@pytest.mark.slow
def test_the_corrections_lessen_the_bias_of_selection(client, tmp_path):
    file = EXAMPLES / "publication-bias.toml"
    results = simstudy.run(file, tmp_path, client=client, replicates=50)
    rows = results.performance.merge(results.configurations)
    rows = rows.query("estimand == 'beta0' and measure == 'bias' and chance < 1")
    bias, error = (rows.set_index("method")[column] for column in ("value", "mcse"))
    for method in ("metafor-trim-fill", "metafor-selection"):
        assert abs(bias[method]) < bias["dl+wald"] - 3 * error[method]


def test_from_init_to_a_table_in_r(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    invoke("init", ".")
    plugin = "designs/my_methods.R"
    assert invoke("check", plugin).stdout.count(": ok, ") == 2
    listed = json.loads(invoke("list", "methods", "--json", "--plugin", plugin).stdout)
    (entry,) = (entry for entry in listed if entry["name"] == "my-weighted-lm")
    assert entry["summary"].startswith("Weighted least") and entry["needs"] == ["intercept-only"]
    file = study(tmp_path, methods=["fe+kh"], replicates=30)
    rows = simstudy.run(file, client=client, plugins=plugin).performance
    ours, theirs = (rows.loc[rows["method"] == m, "value"] for m in ("fe+kh", "my-weighted-lm"))
    np.testing.assert_allclose(theirs, ours, rtol=1e-9)


RANDOM = """
noise <- rnorm(1)
simstudy_model("r-normal", function(k, beta, tau2, delta) {
  list(y = rnorm(k, beta, sqrt(tau2 + delta)), v = delta)
})
simstudy_heterogeneity("guess", function(data) abs(noise) * runif(1))
"""


@pytest.mark.slow
def test_random_numbers_in_r_do_not_depend_on_the_workers(tmp_path):
    write(tmp_path / "mine.R", RANDOM)
    scenario = SCENARIO.replace("canonical", "r-normal")
    file = study(tmp_path, scenario=scenario, plugins=["mine.R"], methods=["guess+kh"])
    simstudy.run(file, tmp_path / "two", workers=2, replicates=130)
    one, two = (
        simstudy.run(file, tmp_path / name, workers=count, replicates=1200).performance
        for name, count in (("one", 1), ("two", 2))
    )
    assert_identical(one, two)
