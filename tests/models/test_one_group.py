import numpy as np
import pytest
from scipy import special, stats
from support import sample


@pytest.mark.parametrize("size", [4, 25])
def test_correlations_are_those_of_bivariate_normal_samples(size):
    data = sample("correlation", 5000, k=2, beta=[0.9], tau2=0, size=size).data
    first, noise = np.random.default_rng(1).normal(size=(2, 10_000, size))
    r = stats.pearsonr(first, np.tanh(0.9) * first + noise / np.cosh(0.9), axis=1).statistic
    assert stats.ks_2samp(data.y.ravel(), np.arctanh(r)).pvalue > 0.001
    assert (data.v == 1 / (size - 3)).all() and data.measure == "zcor"


def test_proportions_are_binomial_with_half_an_event_added_at_the_ends():
    data = sample("proportion", 5000, k=2, beta=[-1.5], tau2=0, size=6).data
    events = np.array([0.5, 1, 2, 3, 4, 5, 6.5])
    rest = events[::-1]
    found = np.abs(data.y.ravel()[:, None] - np.log(events / rest)).argmin(axis=1)
    np.testing.assert_allclose(data.v.ravel(), (1 / events + 1 / rest)[found])
    expected = stats.binom.pmf(range(7), 6, special.expit(-1.5)) * found.size
    assert (np.abs(np.bincount(found, minlength=7) - expected) < 4 * np.sqrt(expected) + 1).all()
