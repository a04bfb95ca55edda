"""What `fit` shows, and what it says about it."""

import numpy as np
import pandas as pd
import pytest
from commands import invoke
from scipy import special
from support import BCG, write

import simstudy
from simstudy.datasets.fit import figures
from simstudy.datasets.read.columns import Request
from simstudy.datasets.read.dataset import read_dataset

Y, SE = np.array([120, 210, 95, 180, 150, 60.0]), np.array([40, 55, 35, 60, 45, 50.0])


@pytest.mark.parametrize(
    ("table", "keywords", "heading", "back"),
    [
        ("yi,sei\n0.5,0.2\n0.8,0.1\n", {"ratio": True}, "log yi", np.exp),
        ("ai,n1i,ci,n2i\n3,40,9,44\n5,70,8,30\n", {"measure": "or"}, "odds ratio", np.exp),
        ("ri,ni\n0.8,30\n0.6,70\n", {"measure": "zcor"}, "correlation", np.tanh),
        ("xi,ni\n3,30\n20,70\n", {"measure": "logit"}, "proportion", special.expit),
    ],
)
def test_text_has_the_natural_scale_and_tables_the_analysed(
    tmp_path, table, keywords, heading, back
):
    file = write(tmp_path / "d.csv", table)
    row = simstudy.fit(file, methods="fe+wald", **keywords).iloc[0]
    flags = ["--measure", keywords["measure"]] if "measure" in keywords else ["--ratio"]
    lines = invoke("fit", file, *flags, "--method", "fe+wald").stdout.splitlines()
    shown = [float(word.strip("[],")) for word in lines[-1].split()[1:5]]
    expected = [*back(row[["value", "lower", "upper"]].to_numpy(float)), row["value"]]
    assert shown == pytest.approx(expected, rel=1e-3) and heading in " ".join(lines[-3:])


def test_the_forest_plot_of_ratios_has_a_log_axis_and_the_pooled_interval():
    ax = figures.forest(read_dataset(BCG, Request(measure="rr")), 0.95).axes[0]
    row = simstudy.fit(BCG, measure="rr", methods=figures.POOLED).iloc[0]
    diamond = ax.patches[0].get_xy()[:3, 0]
    assert ax.get_xscale() == "log"
    np.testing.assert_allclose(np.log(diamond), row[["lower", "value", "upper"]].to_numpy(float))


def test_a_single_trial_gets_its_own_interval(tmp_path):
    file = write(tmp_path / "d.csv", "yi,sei\n0.3,0.1\n")
    for given in ((file,), ([0.3], [0.01])):
        with pytest.warns(UserWarning, match="only one trial"):
            found = simstudy.fit(*given, methods="reml+kh")
        assert list(found.loc[0, ["lower", "upper"]]) == pytest.approx([0.1040036, 0.4959964])
    assert "[0.1040, 0.4960]" in invoke("fit", file, "--report", tmp_path / "r.html").stdout


@pytest.mark.parametrize(
    ("rule", "cells"),
    [("add", (0.5, 10.5, 3.5, 17.5)), ("one", (1, 9, 3, 17)), ("add-all", (0.5, 10.5, 3.5, 17.5))],
)
def test_the_rule_for_zero_cells_is_the_users(rule, cells):
    frame = pd.DataFrame({"ai": [0, 2], "n1i": [10, 10], "ci": [3, 4], "n2i": [20, 20]})
    found = read_dataset(frame, Request(measure="or", zero_cells=rule))
    a, b, c, d = cells
    other = np.log(2.5 * 16.5 / 8.5 / 4.5) if rule == "add-all" else 0
    assert list(found.data.y) == pytest.approx([np.log(a * d / b / c), other])
    assert len(found.notes) == 1


def test_an_interval_of_width_zero_gets_a_note_everywhere(tmp_path):
    file = write(tmp_path / "d.csv", "yi,vi\n0.3,0.011\n0.3,0.07\n0.3,0.023\n")
    flags = ["--method", "dl+kh", "--method", "dl+wald"]
    said = invoke("fit", file, *flags, "--report", tmp_path / "r.html")
    note = "has width 0 under dl+kh. "
    assert said.stdout.count("(width 0)") == 1 and note in said.stderr
    assert note in (tmp_path / "r.html").read_text("utf-8")
    assert note in invoke("fit", file, *flags, "--format", "json").stderr
    with pytest.warns(UserWarning, match="beta[01] has width 0"):
        simstudy.fit([0.3] * 4, [0.011, 0.07, 0.023, 0.4], [1, 2, 3, 7], methods="dl+kh")


@pytest.mark.parametrize(
    ("method", "unit", "options", "named"),
    [
        ("bayes-hierarchical", 1, {}, {"psi2", "hyperparameters"}),
        ("bayes-hierarchical", 1, {"psi2": np.inf}, {"hyperparameters"}),
        ("bayes-hierarchical", 1, {"psi2": np.inf, "hyperparameters": [0, 1e6]}, set()),
        ("bayes-hierarchical", 100, {}, set()),
        ("bayes-hierarchical", 1e5, {"prior": "gamma"}, {"hyperparameters"}),
        ("bayes-normal", 1, {}, {"psi2"}),
        ("bayes-multivariate", 1, {}, {"covariance"}),
        ("bayes-multivariate", 100, {}, set()),
        ("bayes-normal", 1e4, {}, {"tau2"}),
    ],
)
def test_a_default_prior_that_drives_the_answer_is_named(recwarn, method, unit, options, named):
    simstudy.fit(Y / unit, (SE / unit) ** 2, methods=method, options=options)
    assert {str(w.message).split('"')[3] for w in recwarn} == named


def test_a_large_fit_shows_progress_unless_it_is_quiet(capsys):
    y = np.random.default_rng(0).normal(size=5000)
    simstudy.fit(y, 0.5, methods="dl", quiet=True)
    assert not capsys.readouterr().err
    simstudy.fit(y, 0.5, methods="dl")
    assert "5,000 trials: method 1 of 1" in capsys.readouterr().err


def test_fit_says_which_side_it_assumed_and_warns_of_the_other(tmp_path):
    flags = "fit", BCG, "--measure", "rr", "--method", "step-selection"
    warned = invoke(*flags).stderr
    assert "mostly negative, but step-selection takes positive" in warned
    assert "--option side=negative" in warned
    run = invoke(*flags, "--option", "side=negative", "--report", tmp_path / "r.html")
    assert "step-selection takes negative effects" in run.stderr and "mostly" not in run.stderr
    page = (tmp_path / "r.html").read_text("utf-8").partition("<h2>Publication bias")[2]
    assert all(
        words in page for words in ("Funnel plot", "p-uniform-star", "harbord", "take negative")
    )
