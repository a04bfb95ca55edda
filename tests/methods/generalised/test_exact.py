import numpy as np
import pytest
from pivot_twins import V, X, Y, check_scales_batches_and_levels, plain_fits, plain_tau2, three
from scipy import integrate, special, stats
from support import batch, estimates

from simstudy.core.data import take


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


def test_answers_depend_on_neither_scale_nor_batch_nor_other_levels():
    check_scales_batches_and_levels("gen-exact")
