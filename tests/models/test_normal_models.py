import numpy as np
from scipy import stats
from support import sample

DELTA = np.array([0.1, 0.5, 2.0])
COMMON = {"k": 3, "moderators": "index", "beta": [0.05, -0.5], "tau2": 0.3, "delta": list(DELTA)}


def standardised(data):
    return (data.y - (0.05 - 0.5 * np.arange(1, 4))) / np.sqrt(0.3 + DELTA)


def test_canonical_estimates_are_normal_with_known_variances():
    data = sample("canonical", 20_000, **COMMON).data
    assert (data.v == DELTA).all()
    assert stats.kstest(standardised(data).ravel(), "norm").pvalue > 1e-3


def test_mean_responses_have_the_true_variance_and_an_independent_estimate_of_it():
    data = sample("mean-response", 20_000, **COMMON, size=4).data
    assert stats.kstest(standardised(data).ravel(), "norm").pvalue > 1e-3
    assert stats.kstest((3 * data.v / DELTA).ravel(), stats.chi2(3).cdf).pvalue > 1e-3
    assert stats.spearmanr(standardised(data)[:, 2] ** 2, data.v[:, 2]).pvalue > 1e-3
