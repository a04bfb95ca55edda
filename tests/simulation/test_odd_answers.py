"""Answers that are seldom given must be scored alike, however the work was cut into pieces."""

import numpy as np
import pytest
from commands import assert_identical, study

import simstudy
from simstudy.report.advice.ranking import judge
from simstudy.report.view import View
from simstudy.results.stored import StoredResults

PLUGIN = """
E = simstudy.Estimate

def region(name, contains):
    def method(data, rng):
        return {"beta": E(contains=lambda _: contains(data.y[0] > 1, rng), volume=1.0)}
    simstudy.method(name)(method)

region("region-draws", lambda odd, rng: rng.uniform() < 0.9)
region("region-raises", lambda odd, rng: 1 / (not odd) > 0)
region("region-nan", lambda odd, rng: np.nan if odd else 1.0)
simstudy.heterogeneity("masked")(lambda data: np.ma.masked if data.y[0] > 1 else 0.1)
simstudy.method("first")(lambda data: {"beta0": E(value=data.y[0])})

@simstudy.method("nan-df")
def nan_df(data):
    return {"beta0": E(value=9.0, se=1.0, df=np.nan if data.y[0] > 1 else 5)}

@simstudy.method("mostly-empty")
def mostly_empty(data):
    return {"beta0": E(lower=0.0, upper=1.0) if data.y[0] > 1 else E(empty=True)}

@simstudy.heterogeneity("unlucky", batched=True)
def unlucky(data, rng):
    assert (rng.uniform(size=len(data.y)) > 0.1).all()
    return np.zeros(len(data.y))
"""
LOSERS = ["region-raises", "region-nan", "masked", "nan-df"]
MODEL = """
@simstudy.model("own")
def own(rng, k, spread, tau2=0.0):
    y = rng.normal(0, np.sqrt(1 + tau2 + spread), k)
    truth = {"tau2": tau2 + spread, "beta0": np.nan if rng.uniform() < 0.2 else 0.0}
    return simstudy.Data(y=y, v=1.0), truth
"""


def test_figures_are_right_and_do_not_depend_on_the_pieces(client, tmp_path):
    methods = ["first", "region-draws", "mostly-empty", "unlucky", *LOSERS]
    file = study(tmp_path, PLUGIN, methods=methods)
    for replicates in (2, 3, 40, None):
        grown = simstudy.run(file, tmp_path / "grown", client=client, replicates=replicates)
    fresh = simstudy.run(file, tmp_path, client=client)
    assert_identical(grown.performance, fresh.performance)

    each = simstudy.estimates(file, tmp_path, config=0).set_index("method")
    odd, rows = (each.loc["first", "value"] > 1).sum(), fresh.performance.query("config == 0")
    failed = rows.groupby("method")["failed"].max()
    assert odd and (failed[LOSERS] == odd).all() and failed["mostly-empty"] == 0
    coverage = rows[rows["measure"] == "coverage"].set_index("method")["value"]
    assert coverage["mostly-empty"] == odd / 300
    assert coverage["region-draws"] == pytest.approx(each.loc["region-draws", "covered"].mean())
    assert fresh.failures.query("method == 'unlucky'")["message"].str.contains("undercount").any()


def test_a_models_own_truths_decide(client, tmp_path):
    scenario = '[[scenario]]\nmodel = "own"\nk = 8\nspread = { grid = [0, 2] }'
    file = study(tmp_path, MODEL, scenario, methods=["cochran", "fe+wald"], replicates=1000)
    results = simstudy.run(file, tmp_path, client=client)
    verdicts = judge(View(StoredResults(results.folder)), "homogeneity", 0.95, is_test=True)
    size, mcse = verdicts.table.loc["cochran", ["worst", "worst_mcse"]]
    assert verdicts.configurations == 1 and abs(size - 0.05) < 4 * mcse
    row = results.table("coverage", "beta0", by="spread").iloc[0]
    assert abs(row["value"] - 0.95) < 4 * row["mcse"]  # a truth that is NaN is no miss
    assert abs(row["failed"] - 200) < 4 * np.sqrt(160)
