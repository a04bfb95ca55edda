"""Prediction intervals against their formula and a plain twin, and the truth that they aim at."""

import numpy as np
import oracles
import pytest
from scipy import stats
from support import batch, estimates, sample

Y, V = np.array([0.91, -0.35, 1.62, 0.08, 0.47]), np.array([0.31, 0.12, 0.85, 0.002, 0.09])
X = oracles.design_matrix(5)


def test_the_rule_is_the_formula_of_higgins_thompson_and_spiegelhalter():
    tau2 = oracles.inverse_q(Y, V, X, 4)
    (mean,), ((variance,),), _ = oracles.fit(Y, V, X, tau2)
    found = estimates("mp+prediction", batch(Y, V), levels=[0.9])["theta_new"]
    expected = stats.t.interval(0.9, 3, mean, np.sqrt(tau2 + variance))
    assert (found.lower[0, 0], found.upper[0, 0]) == pytest.approx(expected)


def test_the_generalised_interval_has_the_tails_of_its_plain_twin():
    rng, draws = np.random.default_rng(0), 800
    t, left, _ = oracles.pivots(Y, V, X, draws, rng)
    found = estimates("gen-prediction", batch(Y, V), levels=[0.5, 0.9], draws=200_000)["theta_new"]
    bounds = np.concatenate([found.lower[0], found.upper[0]])
    spread = np.maximum(np.sqrt(t), 1e-300)
    shares = stats.norm.cdf((bounds[:, None] - left[:, 0]) / spread)
    errors = shares.mean(axis=-1) - [0.25, 0.05, 0.75, 0.95]
    assert (np.abs(errors) < 4 * shares.std(axis=-1) / np.sqrt(draws)).all()


def test_the_new_effect_has_the_models_distribution_whatever_is_selected():
    selection = {"selection_cuts": [0.025], "selection_chances": [0.2]}
    keys = {"k": 3, "beta": 1, "tau2": 4, "delta": 1, "distribution": "exponential"}
    found = sample("canonical", 5000, **keys, **selection)
    new = found.truth["theta_new"][:, 0]
    assert stats.kstest(new, stats.expon(-1, 2).cdf).pvalue > 0.001
    assert all(stats.spearmanr(new, y).pvalue > 0.001 for y in found.data.y.T)
