import json

import numpy as np
import pytest
from scipy import stats
from support import FIXTURES, batch, estimates, outcome, sample

from simstudy.core.data import take

METAFOR = json.loads((FIXTURES / "moments_and_intervals.json").read_text())["cases"]
NAMES = ["profile-ml", "profile-reml", "wald-ml", "wald-reml", "sj-chisq", "biggerstaff-tweedie"]

# y, v and moderators of likelihoods with two modes.
TWO_MODES = [
    (
        [-0.294, -0.348, -1.244, 1.194, -1.923, -0.995, -0.498],
        [1.818, 0.97, 1.486, 1.723, 0.037, 1.453, 1.09],
        np.arange(1, 8),
    ),
    ([0, 0, 4, -4], [1e-3, 1e-3, 1, 1], None),
    ([0, 0, 5, -5], [1e-7, 1e-7, 1, 1], None),
]


def projections(one, tau2):
    """P and X'WX at each tau2."""
    w = 1 / (one.v + np.asarray(tau2)[:, None])
    wx = w[..., None] * one.x
    information = one.x.T @ wx
    hat = wx @ np.linalg.solve(information, wx.swapaxes(1, 2))
    return w[..., None] * np.eye(one.k) - hat, information


def deviance(one, tau2, restricted):
    p, information = projections(one, tau2)
    penalty = restricted * np.linalg.slogdet(information)[1]
    return np.log(one.v + np.asarray(tau2)[:, None]).sum(1) + p @ one.y @ one.y + penalty


def gamma_probability(one, tau2):
    p = projections(one, [0])[0][0]
    product = p * (one.v + np.asarray(tau2)[:, None, None])
    mean, variance = np.einsum("mii->m", product), 2 * np.einsum("mij,mji->m", product, product)
    return stats.gamma.cdf(one.y @ p @ one.y, mean**2 / variance, scale=variance / mean)


@pytest.mark.parametrize("case", METAFOR.values(), ids=METAFOR)
@pytest.mark.parametrize("name", ["ml", "reml"])
def test_likelihood_intervals_agree_with_metafor(case, name):
    data, pinned = batch(case["y"], case["v"], case["moderators"]), case["likelihood"][name]
    profile, wald = (estimates(f"{kind}-{name}", data)["tau2"] for kind in ("profile", "wald"))
    for part in ("value", "lower", "upper"):
        assert getattr(profile, part).item() == pytest.approx(pinned[part], rel=1e-7)
    ends = stats.norm.interval(0.95, pinned["value"], pinned["se"])
    np.testing.assert_allclose([wald.lower.item(), wald.upper.item()], ends, rtol=1e-6)


@pytest.mark.parametrize("case", TWO_MODES)
@pytest.mark.parametrize("name", ["ml", "reml"])
def test_profile_spans_every_mode_that_is_high_enough(case, name):
    data, levels = batch(*case), (0.1, 0.5, 0.9, 0.99, 0.9999)
    found = estimates(f"profile-{name}", data, levels=levels)["tau2"]
    grid = np.append(0, np.geomspace(1e-11, 1e7, 10_000))
    values = deviance(take(data, 0), grid, name == "reml")
    for level, lower, upper in zip(levels, found.lower[0], found.upper[0], strict=True):
        inside = grid[values - values.min() <= stats.chi2.ppf(level, 1)]
        assert [lower, upper] == pytest.approx([inside[0], inside[-1]], rel=0.005, abs=1e-13)


def test_wald_can_be_truncated():
    data = batch([0, 1, 2], 1.0)
    assert estimates("wald-reml", data)["tau2"].lower < 0
    assert estimates("wald-reml", data, truncate=True)["tau2"].lower == 0
    assert "true or false" in outcome("wald-ml", data, truncate="no").errors[0].message


def test_sidik_jonkman_interval_is_the_normal_theory_one_for_exact_trials():
    y, x = np.array([0.3, -1.2, 2.1, 0.8, -0.4]), np.arange(5)
    squares = np.polyfit(x, y, 1, full=True)[1]
    found = estimates("sj-chisq", batch(y, 1e-12, x))["tau2"]
    ends = squares / stats.chi2.ppf([0.975, 0.025], 3)
    np.testing.assert_allclose([found.lower.item(), found.upper.item()], ends)


def test_biggerstaff_tweedie_is_the_q_profile_for_equal_variances():
    data = sample("canonical", 100, k=6, moderators="index", beta=[0, 1], tau2=0.5, delta=1).data
    levels = (0.1, 0.5, 0.95)
    found, exact = (
        estimates(name, data, levels=levels)["tau2"] for name in (NAMES[-1], "q-profile")
    )
    np.testing.assert_allclose(found.lower, exact.lower, atol=1e-9)
    np.testing.assert_allclose(found.upper, exact.upper, atol=1e-9)
    assert found.empty.any()
    np.testing.assert_array_equal(found.empty, exact.upper == 0)


def test_biggerstaff_tweedie_solves_its_two_equations():
    case = METAFOR["latitude"]
    data = batch(case["y"], case["v"], case["moderators"])
    found = estimates("biggerstaff-tweedie", data)["tau2"]
    ends = [found.lower.item(), found.upper.item()]
    np.testing.assert_allclose(gamma_probability(take(data, 0), ends), [0.975, 0.025])


def test_biggerstaff_tweedie_takes_the_greatest_solution():
    data = batch(np.append([0, 0], 0.65 * (-1) ** np.arange(30)), [1e-4] * 2 + [1] * 30)
    found = estimates("biggerstaff-tweedie", data)["tau2"]
    upper = found.upper.item()
    at_zero, before, at_upper = gamma_probability(take(data, 0), [0, 0.9 * upper, upper])
    assert at_zero < 0.025 < before
    assert at_upper == pytest.approx(0.025)
    assert found.lower == 0


@pytest.mark.parametrize("name", NAMES)
def test_intervals_depend_on_neither_scale_nor_batch_nor_other_levels(name):
    data = sample("canonical", 20, k=4, beta=[1], tau2=0.1, delta=[1e-9, 1e-3, 1, 2]).data
    found = estimates(name, data, levels=(0.8, 0.95))["tau2"]
    alone = estimates(name, take(data, slice(7, 8)))["tau2"]
    assert (alone.lower.item(), alone.upper.item()) == (found.lower[7, 1], found.upper[7, 1])
    for scale in (1e-8, 1e8):
        scaled = estimates(name, batch(data.y * scale, data.v * scale**2))["tau2"]
        np.testing.assert_allclose(scaled.upper[:, 0] / scale**2, found.upper[:, 1], rtol=1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_two_trials_and_ties_are_quietly_answered(name):
    found = outcome(name, batch([[1, 1], [0, 3]], [1e-12, 1]))
    assert not found.errors and not found.warnings
