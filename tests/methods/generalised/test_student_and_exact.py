import json

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import FIXTURES, batch, estimates, outcome

from simstudy.core.data import take

BCG = json.loads((FIXTURES / "moments_and_intervals.json").read_text())["cases"]["latitude"]
Y, V, X = np.array(BCG["y"]), np.array(BCG["v"]), np.array(BCG["moderators"])


def three(estimate):
    return np.column_stack([estimate.lower, estimate.value, estimate.upper])


def plain_fits(y, x, w):
    """The last coefficient, its variance and q under each row of weights."""
    cov = np.linalg.inv(x.T @ (w[..., None] * x))
    beta = np.einsum("mab,mb->ma", cov, (w * y) @ x)
    return beta[:, -1], cov[:, -1, -1], (w * (y - beta @ x.T) ** 2).sum(1)


def plain_tau2(y, v, x, q):
    """The root of q(tau2) = q by bisection on the log scale, for each draw."""
    low, high = np.full_like(q, -40), np.full_like(q, 60)
    for _ in range(45):
        middle = (low + high) / 2
        above = plain_fits(y, x, 1 / (v + np.exp(middle)[:, None]))[2] > q
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return np.exp(low)[:, None]


def test_exact_pivots_give_the_reference_values_for_bcg():
    found = estimates("gen-exact", batch(Y, V, X))
    assert three(found["beta0"])[0] == pytest.approx([-0.5853, 0.2346, 0.9600], abs=5e-5)
    assert three(found["beta1"])[0] == pytest.approx([-0.04959, -0.02867, -0.00601], abs=5e-6)
    assert found["tau2"].value == pytest.approx(0.16156, abs=5e-6)


@pytest.mark.parametrize("k", [3, 4, 13, 2000])
def test_exact_pivots_of_exact_trials_are_students_t(k):
    y, x = np.random.default_rng(1).normal(size=(2, k))
    line, levels = stats.linregress(x, y), (0.5, 0.95, 0.9999)
    found = estimates("gen-exact", batch(y, 1e-14, x), levels=levels)["beta1"]
    ends = stats.t.interval(levels, k - 2, line.slope, line.stderr)
    np.testing.assert_allclose([found.lower[0], found.upper[0]], ends, rtol=1e-6)


@pytest.mark.parametrize(
    ("y", "v"),
    [([0, 0, 3, -5], [1e-7, 1e-5, 1, 2]), ([0, 3], [0.3, 0.8]), ([1, 1.1, 0.9], [1, 2, 3])],
    ids=["unequal", "two trials", "mostly zero"],
)
def test_exact_pivots_agree_with_integration_over_chi_squared(y, v):
    data = batch(y, v)
    one, df = take(data, 0), len(y) - 1
    found = three(estimates("gen-exact", data)["beta0"])[0]
    u = np.linspace(0, 1, 4001)[1:]
    top = plain_fits(one.y, one.x, 1 / one.v[None])[2]
    # The substitution crowds the points at both ends, where the fit changes fast.
    angle = np.pi / 2 * u
    q, step = top * np.sin(angle) ** 4, top * 2 * np.pi * np.sin(angle) ** 3 * np.cos(angle)
    beta, variance, _ = plain_fits(one.y, one.x, 1 / (one.v + plain_tau2(one.y, one.v, one.x, q)))
    given = special.ndtr((found[:, None] - beta) / np.sqrt(variance))
    integrand = np.pad(given * stats.chi2.pdf(q, df) * step, ((0, 0), (1, 0)))
    below = integrate.simpson(integrand, dx=u[0]) + given[:, -1] * stats.chi2.sf(top, df)
    np.testing.assert_allclose(below, [0.025, 0.5, 0.975], atol=1e-6)


@pytest.mark.parametrize("name", ["gen", "gen-l", "gen-r"])
def test_simulated_pivots_tend_to_the_exact_ones(name):
    exact = estimates("gen-exact", batch(Y, V, X))
    drawn = estimates(name, batch(np.tile(Y, (40, 1)), V, X), draws=20_000)
    for estimand, estimate in drawn.items():
        errors = three(estimate) - three(exact[estimand])
        assert (abs(errors.mean(0)) < 4 * stats.sem(errors)).all()


@pytest.mark.parametrize("v", [1e-3, 100], ids=["heterogeneous", "homogeneous"])
def test_t_pivot_of_equal_known_variances_is_students_t(v):
    y, x = Y[:6], X[:6, 0]
    data = batch(np.tile(y, (40, 1)), v, x, size=1e12)
    found = three(estimates("gen-t-adj", data, draws=10_000)["beta1"])
    line = stats.linregress(x, y)
    exact = stats.t.ppf([0.025, 0.5, 0.975], 4, line.slope, line.stderr)
    assert (abs(found.mean(0) - exact) < 4 * stats.sem(found)).all()


def test_t_pivot_agrees_with_the_printed_algorithm():
    y, v, size = np.array([0.0, 1.5, 2, 2.4]), np.array([0.05, 1, 0.5, 2]), np.array([3, 4, 9, 5])
    rng, x, m = np.random.default_rng(1), np.ones((4, 1)), 40_000
    variances = v * (size - 1) / rng.chisquare(size - 1, (m, 4))
    tau2 = plain_tau2(y, variances, x, rng.chisquare(3, m))
    mean, variance, q = plain_fits(y, x, 1 / (variances + tau2))
    found = three(estimates("gen-t-adj", batch(y, v, size=size), draws=1_000_000)["beta0"])[0]
    given = stats.t.cdf((found[:, None] - mean) / np.sqrt(variance * q / 3), 3)
    wanted = np.array([0.025, 0.5, 0.975])
    error = np.sqrt(stats.sem(given, axis=1) ** 2 + wanted * (1 - wanted) / 1_000_000)
    assert (abs(given.mean(1) - wanted) < 4 * error).all()


@pytest.mark.parametrize("name", ["gen-exact", "gen-t-adj"])
def test_answers_depend_on_neither_scale_nor_batch_nor_other_levels(name):
    data = batch([Y, Y[::-1], 0 * Y], V, X, size=20)
    found = outcome(name, data, levels=(0.8, 0.95))
    assert not found.errors and not found.warnings
    upper = found.estimates["beta1"].upper[:, 1:]
    assert estimates(name, take(data, slice(1, 2)))["beta1"].upper == upper[1]
    for scale in (1e-8, 1e8):
        scaled = estimates(name, batch(data.y * scale, V * scale**2, X, size=20))
        np.testing.assert_allclose(scaled["beta1"].upper / scale, upper, rtol=1e-6)
