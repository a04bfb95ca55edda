import numpy as np
import pytest
from scipy import stats
from support import sample

from simstudy.core.errors import InputError


def test_effects_are_evenly_spread_around_zero():
    truth = sample("fixed-effects", 2, k=3, size=20, zeta2=6).truth
    np.testing.assert_allclose(truth["theta"], [[-3, 0, 3]] * 2, atol=1e-14)
    assert truth["clusters"][0] == 3
    assert truth["beta_f"][0] == truth["beta0"][0] == 0


@pytest.mark.parametrize(
    ("k", "clusters", "members"), [(6, 2, [3, 3]), (6, 3, [2, 2, 2]), (7, 3, [3, 2, 2])]
)
def test_clusters_are_as_equal_as_can_be(k, clusters, members):
    truth = sample("fixed-effects", 1, k=k, size=20, zeta2=0.4, clusters=clusters).truth
    assert np.unique(truth["theta"], return_counts=True)[1].tolist() == members
    assert truth["clusters"][0] == clusters


@pytest.mark.parametrize("clusters", [1, 3])
def test_no_spread_is_one_cluster(clusters):
    truth = sample("fixed-effects", 1, k=6, size=20, zeta2=0, clusters=clusters, beta_f=2).truth
    assert (truth["theta"] == 2).all()
    assert truth["clusters"][0] == 1


def test_truths_meet_their_definitions_under_unequal_weights():
    size, sigma2 = {"draw": "integers", "min": 4, "max": 400}, [1, 1e-6, 3, 50]
    drawn = sample("fixed-effects", 20, size=size, sigma2=sigma2, k=4, zeta2=0.7, beta_f=-2)
    theta, w = drawn.truth["theta"], drawn.data.size / sigma2
    np.testing.assert_allclose(np.average(theta, weights=w, axis=1), -2)
    np.testing.assert_allclose(np.average((theta + 2) ** 2, weights=w, axis=1), 0.7)
    assert (drawn.truth["beta0"] == -2).all()


def test_estimates_are_normal_and_variances_chi_squared():
    drawn = sample("fixed-effects", 5000, k=3, size=6, zeta2=1, sigma2=3)
    z = (drawn.data.y - drawn.truth["theta"]) / np.sqrt(2)
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest((drawn.data.v * 4 / 2).ravel(), stats.chi2(4).cdf).pvalue > 1e-3
    assert (drawn.data.df == 4).all()


@pytest.mark.parametrize(("clusters", "message"), [(7, "at most k = 6"), (1, "no spread")])
def test_impossible_clusters_are_refused(clusters, message):
    with pytest.raises(InputError, match=message):
        sample("fixed-effects", 1, k=6, size=20, zeta2=1, clusters=clusters)
