import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import sample

from simstudy.models.normal import canonical, mean_response
from simstudy.models.random_effects import DISTRIBUTION

# Each distribution in any location and scale, and the sign that it is given.
LAWS = {
    "normal": (stats.norm(), 1),
    "uniform": (stats.uniform(), 1),
    "laplace": (stats.laplace(), 1),
    "t5": (stats.t(5), 1),
    "t3": (stats.t(3), 1),
    "gamma": (stats.gamma(4), 1),
    "gamma-left": (stats.gamma(4), -1),
    "exponential": (stats.expon(), 1),
    "exponential-left": (stats.expon(), -1),
}
NOISELESS = {
    "canonical": {"delta": 1e-12},
    "mean-response": {"delta": 1e-12, "size": 5},
    "binomial": {"measure": "or", "control_risk": 0.5, "size_t": 10**12},
    "two-arm-normal": {"size_t": 10**12},
}


def distance(model, distribution, replicates):
    """Kolmogorov's statistic for the standardised effects. It exceeds 1.95 once in 1,000."""
    drawn = sample(
        model, replicates, k=10, beta=0.3, tau2=0.25, distribution=distribution, **NOISELESS[model]
    )
    law, sign = LAWS[distribution]
    standard = sign * (drawn.data.y.ravel() - 0.3) / 0.5
    return stats.ks_1samp(law.mean() + law.std() * standard, law.cdf).statistic * standard.size**0.5


@pytest.mark.parametrize(
    "distribution", sorted({*DISTRIBUTION["distribution"].choices} - {"skew-normal"})
)
def test_each_distribution_has_its_shape_with_mean_beta_and_variance_tau2(distribution):
    assert distance("canonical", distribution, 10_000) < 1.95


@pytest.mark.parametrize("model", NOISELESS)
def test_every_model_takes_the_distribution(model):
    assert distance(model, "exponential", 200) < 1.95


def test_the_default_draws_the_effects_then_the_errors_from_the_normal():
    x, beta, tau2 = np.ones((4, 3, 1)), np.full((4, 1), 2.0), np.full(4, 9.0)
    delta = np.full((4, 3), 0.25)
    effects, errors = np.random.default_rng(1).standard_normal((2, 4, 3))
    known = canonical(np.random.default_rng(1), x, beta, tau2, delta)
    estimated = mean_response(np.random.default_rng(1), x, beta, tau2, 40 * delta, delta)
    assert_allclose(known.y, 2 + 3 * effects + errors / 2, rtol=1e-14)
    assert_array_equal(estimated.y, known.y)
