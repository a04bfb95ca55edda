import numpy as np
import pytest
from scipy import special, stats

from simstudy.kernels.distributions import noncentrality


@pytest.mark.parametrize("df", [1, 2, 14, 999])
@pytest.mark.parametrize("probability", [1e-4, 0.025, 0.5, 0.975, 0.9999])
def test_each_q_is_the_quantile_at_its_noncentrality(df, probability):
    central = special.chdtri(df, 1 - probability)
    q = np.geomspace(central * (1 + 1e-9), 2e4, 200)
    found = noncentrality(q, df, probability)
    assert stats.ncx2.cdf(q, df, found) == pytest.approx(probability, rel=1e-7)
    assert found[77] == noncentrality(q[77:78], df, probability)[0]  # alone as among others


def test_a_small_q_has_none_and_nan_stays():
    found = noncentrality(np.array([0, 0.4, np.nan, np.inf]), 4, 0.025)
    np.testing.assert_array_equal(found, [0, 0, np.nan, np.inf])
