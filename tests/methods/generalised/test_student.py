import numpy as np
import pytest
from pivot_twins import X, Y, check_scales_batches_and_levels, plain_fits, plain_tau2, three
from scipy import stats
from support import batch, estimates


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


def test_answers_depend_on_neither_scale_nor_batch_nor_other_levels():
    check_scales_batches_and_levels("gen-t-adj")
