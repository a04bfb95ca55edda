"""Random baselines, rules for zero cells, skew-normal effects and moderators from formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import outcome, sample

import simstudy
from simstudy.core.data import take
from simstudy.design.study import load_study
from simstudy.io.toml_text import study_text
from simstudy.io.workspace import locate
from simstudy.simulation.simulate import simulate

RARE = {
    "k": 4,
    "beta": 0,
    "tau2": 0.2,
    "control_risk": 0.01,
    "size_t": [20, 60, 30, 90],
    "size_c": 25,
}


@pytest.fixture
def run(tmp_path):
    def run(scenario, **keys):
        keys = {"replicates": 200, "methods": ["dl+kh"], "scenario": [scenario]} | keys
        (tmp_path / "s.toml").write_text(study_text(keys))
        return simstudy.run(tmp_path / "s.toml", workspace=tmp_path, workers=1, quiet=True)

    return run


@pytest.mark.parametrize("shape", [-6, 0, 2])
def test_skew_normal_effects_are_standardised(shape):
    drawn = sample(
        "canonical", 500, k=40, beta=0, tau2=4, delta=1e-12, distribution="skew-normal", shape=shape
    )
    law = stats.skewnorm(shape)
    for effects in drawn.data.y, drawn.truth["theta_new"]:
        assert stats.kstest(effects.ravel() / 2 * law.std() + law.mean(), law.cdf).pvalue > 0.001


def test_split_and_baseline_sd_give_the_arms_their_covariance():
    design = {
        "k": 40,
        "beta": -0.4,
        "tau2": 0.5,
        "control_risk": 0.2,
        "size_t": 1e9,
        "measure": "or",
    }
    arms = sample("binomial", 500, **design, split=0.3, baseline_sd=0.6).data.arms
    odds = special.logit([arms.events_t.ravel() / 1e9, arms.events_c.ravel() / 1e9])
    wanted, se = 0.36 + 0.5 * np.outer([0.7, -0.3], [0.7, -0.3]), 0.8 / np.sqrt(20_000)
    np.testing.assert_allclose(
        odds.mean(axis=1), special.logit(0.2) + np.array([-0.4, 0]), atol=4 * se
    )
    np.testing.assert_allclose(np.cov(odds), wanted, atol=4 * se)


def test_the_arm_ratio_rule_leaves_a_trial_without_events_at_no_effect():
    trials = pd.DataFrame(
        {"ai": [0, 0, 3], "n1i": [90, 90, 50], "ci": [0, 2, 4], "n2i": [10, 10, 50]}
    )
    with pytest.warns(UserWarning):
        found = simstudy.fit(trials, measure="or", zero_cells="arm-ratio", methods="unshrunk")
    wanted = np.log([1, 0.9 / 90.9 * 8.1 / 2.1, 3 / 47 * 46 / 4])
    np.testing.assert_allclose(
        found.query("estimand.str.startswith('theta')")["value"], wanted, atol=1e-12
    )


@pytest.mark.parametrize("more", [{}, {"moderators": "index", "intercept": False}])
def test_dropping_keeps_the_other_trials_and_too_few_are_a_failure(more):
    whole, some = (
        sample("binomial", 200, **RARE, **more, zero_cells=z).data for z in ("add", "drop")
    )
    kept = whole.arms.events_t + whole.arms.events_c > 0
    assert set(kept.sum(axis=1)) >= {0, 1, 2, 3} and some.intercept == whole.intercept
    for name in "y", "v", "x":
        np.testing.assert_array_equal(getattr(some, name), getattr(whole, name)[kept])
    found = outcome("dl+kh", some)
    assert list(found.ok(200)) == list(kept.sum(axis=1) > 1)
    row, name = int(np.argmax(kept.sum(axis=1) == 3)), some.coefficient_names[0]
    alone = simstudy.apply("dl+kh", take(some, row))[name]
    assert found.estimates[name].upper[row] == pytest.approx(alone.upper)


def test_a_study_that_drops_trials_runs_the_methods_for_counts_and_says_so(run):
    scenario = RARE | {"model": "binomial", "zero_cells": "drop", "measure": "peto"}
    results = run(scenario, methods=["dl+kh", "hypergeometric", "bayes"])
    rows = results.performance.query("estimand == 'beta0' and measure == 'coverage'")
    assert (
        len(rows) == 3 and (rows["n"] + rows["failed"] == 200).all() and rows["failed"].min() > 20
    )


@pytest.mark.parametrize(
    "dose", [[1, 2, 4, 8, 9], {"draw": "uniform", "min": 0, "max": 1, "per_study": True}]
)
def test_moderators_may_be_a_list_of_formulas(run, tmp_path, dose):
    scenario = {"model": "canonical", "k": 5, "tau2": 0.1, "delta": 0.2, "beta": [0, 1, 2]}
    run(scenario | {"factors": {"dose": dose}, "moderators": [{"formula": "dose"}, "dose ** 2"]})
    (own,) = load_study(locate(tmp_path / "s.toml", tmp_path)).scenarios
    x = simulate(own.model, own.configurations[0], 0, slice(3)).data.x
    assert x.shape == (3, 5, 3) and np.ptp(x[..., 1]) > 0
    np.testing.assert_allclose(x[..., 2], x[..., 1] ** 2)


def test_a_factor_keeps_a_name_that_a_newer_parameter_has(run):
    def figures(name):
        scenario = RARE | {"model": "binomial", "size_c": {"formula": f"50 * {name}"}}
        return run(scenario | {"factors": {name: {"grid": [0.5, 4]}}}).performance

    pd.testing.assert_frame_equal(figures("split"), figures("other"))
