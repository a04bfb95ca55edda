"""The findings of Möbius (2014), on a part of its design and, if asked, on the whole."""

import re

import pytest
from support import ROOT, write

import simstudy
from simstudy.report.advice.ranking import judge
from simstudy.report.view import View
from simstudy.results.stored import StoredResults
from simstudy.results.verdicts import FALLS_SHORT

WHOLE = ROOT / "designs" / "moebius-2014.toml"


@pytest.fixture(scope="module", params=["part", pytest.param("whole", marks=pytest.mark.slow)])
def results(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("moebius")
    if request.param == "whole":
        return simstudy.run(WHOLE, folder)
    text = WHOLE.read_text("utf-8").replace("points = 150", "points = 12")
    part = write(folder / "part.toml", re.sub(r' "gen[^"]*",', "", text))
    return simstudy.run(part, folder, client=request.getfixturevalue("client"))


def means(results, measure, estimand):
    table = results.table(measure, estimand, by=["scenario", "k"])
    return table.pivot(index="method", columns=["scenario", "k"], values="value")


def test_no_fit_fails(results):
    assert results.failures.empty and not results.performance["failed"].any()


def test_ml_has_the_lowest_mse_and_sj_the_largest_bias(results):
    bias = means(results, "bias", "tau2")
    assert (means(results, "mse", "tau2").idxmin() == "ml").all()
    assert (bias.loc["ml"] < 0).all() and (bias.idxmax() == "sj").all()


def test_the_slopes_coverage_runs_from_ml_wald_to_sj_kh_adhoc(results):
    coverage = means(results, "coverage", "beta1")
    assert (coverage.idxmin() == "ml+wald").all() and (coverage.idxmax() == "sj+kh-adhoc").all()
    for method, about in {"ml+wald": 0.875, "sj+kh": 0.95, "sj+kh-adhoc": 0.99}.items():
        assert coverage.loc[method].mean() == pytest.approx(about, abs=0.01)


def test_q_profile_holds_its_level_in_the_canonical_model_and_ml_wald_does_not(results):
    view = View(StoredResults(results.folder))
    assert (
        judge(view.within("canonical"), "tau2", 0.95).table.at["q-profile", "verdict"]
        != FALLS_SHORT
    )
    assert (
        judge(view.within("canonical"), "beta1", 0.95).table.at["ml+wald", "verdict"] == FALLS_SHORT
    )
    exact = results.table("coverage", "tau2", by=["scenario", "level"], methods="q-profile")
    exact = exact[exact["scenario"] == "canonical"]
    assert ((exact["value"] - exact["level"]).abs() < 4 * exact["mcse"]).all()
