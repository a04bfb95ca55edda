"""The model of dependent effects, against its moments and plain simulations."""

import numpy as np
import pytest
from scipy import special, stats
from support import sample

import simstudy
from simstudy.core.data import take

DRAWN = {"draw": "integers", "min": 1, "max": 4}


def test_the_estimates_have_the_stated_covariance():
    delta, n = [0.1, 0.2, 0.4, 0.3, 0.05, 0.1], 40_000
    drawn = sample(
        "dependent",
        n,
        k=3,
        effects=[3, 1, 2],
        delta=delta,
        tau2=0.1,
        omega2=0.05,
        rho=0.6,
        beta=0.3,
    )
    one, y = take(drawn.data, 0), drawn.data.y.reshape(n, 6)
    assert one.group.tolist() == [0, 0, 0, 1, 2, 2] and one.group_count == 3
    same = one.group[:, None] == one.group
    vcov = same * np.sqrt(np.outer(delta, delta)) * (0.6 + 0.4 * np.eye(6))
    np.testing.assert_allclose(one.vcov, vcov)
    wanted = vcov + 0.1 * same + 0.05 * np.eye(6)
    error = np.sqrt((np.outer(np.diag(wanted), np.diag(wanted)) + wanted**2) / n)
    assert (np.abs(np.cov(y.T) - wanted) < 4 * error).all()
    assert stats.kstest(drawn.truth["theta_new"][:, 0], "norm", (0.3, 0.15**0.5)).pvalue > 0.001


def test_standardised_differences_are_those_of_simulated_patients():
    n, rng = 20_000, np.random.default_rng(1)
    given = {"k": 2, "effects": 2, "measure": "smd", "size": 9, "tau2": 0, "rho": 0.7, "beta": 2}
    data = sample("dependent", n, **given).data
    treated, control = (
        rng.multivariate_normal([m, m], [[1, 0.7], [0.7, 1]], (n, size))
        for m, size in ((2, 4), (0, 5))
    )
    sd = np.sqrt((3 * treated.var(1, ddof=1) + 4 * control.var(1, ddof=1)) / 7)
    factor = special.gamma(3.5) / np.sqrt(3.5) / special.gamma(3)
    plain, ours = factor * (treated.mean(1) - control.mean(1)) / sd, data.y.reshape(n, 4)[:, :2]
    for combination in ([1, 0], [1, 1], [1, -1]):
        assert stats.ks_2samp(ours @ combination, plain @ combination).pvalue > 0.001
    one = take(data, 0)
    np.testing.assert_allclose(np.diag(one.vcov), 1 / 4 + 1 / 5 + one.y**2 / 18)
    assert one.vcov[0, 1] == pytest.approx(0.7 * 0.45 + 0.49 * one.y[0] * one.y[1] / 18)


@pytest.mark.parametrize("level", ["row", "study"])
def test_moderators_vary_by_row_or_by_study(level):
    moderators = {"draw": "normal", "mean": 0, "sd": 1}
    given = {"k": 4, "effects": DRAWN, "delta": 1e-12, "tau2": 0, "beta": [1, 2]}
    data = sample("dependent", 20, **given, moderators=moderators, moderator_level=level).data
    np.testing.assert_allclose(data.y, 1 + 2 * data.x[:, 1], atol=1e-5)
    assert len(set(data.x[:, 1])) == (len(data.y) if level == "row" else 80)


def test_selection_agrees_with_drawing_one_study_at_a_time():
    n, rng = 1500, np.random.default_rng(2)
    selection = {"selection_cuts": [0.025], "selection_chances": [0.15]}
    given = {"k": 3, "effects": DRAWN, "delta": 0.1, "tau2": 0.1, "omega2": 0.02, "rho": 0.5}
    data = sample("dependent", n, **given, beta=0.2, **selection).data
    assert (data.group_count == 3).all()
    counts, means = [], []
    while len(counts) < 3 * n:
        y = rng.normal(rng.normal(0.2, np.sqrt(0.15)), np.sqrt(0.07), rng.integers(1, 5))
        if len(y := y[(y > 1.959964 * 0.1**0.5) | (rng.uniform(size=len(y)) < 0.15)]):
            counts.append(len(y))
            means.append(y.mean())
    study = 3 * data.replicate + data.group
    assert stats.ks_2samp(np.bincount(study, data.y) / np.bincount(study), means).pvalue > 0.001
    assert stats.ttest_ind(np.bincount(study), counts).pvalue > 0.001
    for row in range(20):
        one = take(data, row)
        wanted = (one.group[:, None] == one.group) * 0.05 + 0.05 * np.eye(one.k)
        np.testing.assert_allclose(one.vcov, wanted)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"size": 20}, 'give "delta", or else'),
        ({"moderators": [1, 2, 4]}, "a row for each of the 6 effects"),
        ({"delta": [1, 2]}, '"delta" has 2 values'),
        ({"k": {"draw": "poisson", "mu": 5, "min": 2}}, "Truncate it with a max"),
        ({"k": {"draw": "integers", "min": 2, "max": 4}, "effects": [1, 2]}, "k is at most 4"),
    ],
)
def test_a_scenario_that_cannot_be_meant_is_refused(given, words, tmp_path):
    scenario = {"model": "dependent", "k": 3, "effects": 2, "delta": 0.1, "tau2": 0} | given
    with pytest.raises(simstudy.InputError, match=words):
        simstudy.run({"name": "s", "methods": ["che"], "scenario": [scenario]}, tmp_path)
