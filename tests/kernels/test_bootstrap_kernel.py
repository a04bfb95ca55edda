import numpy as np
import pytest
from scipy import stats
from variances import in_one_piece

from simstudy.core.streams import replicate_keys
from simstudy.kernels.resampling import bootstrap, resamples

KEYS = replicate_keys(1, "bootstrap")


def all_samples(y, v, df, draws):
    return map(np.concatenate, zip(*resamples(y, v, df, KEYS[0], draws), strict=True))


def test_samples_have_the_laws_of_eqs_2_23_and_2_24():
    y, v, df = np.array([1.0, -4, 0]), np.array([0.5, 9, 2]), np.array([1, 6, np.inf])
    ys, ws = all_samples(y, *in_one_piece(v, df), 30_000)
    assert len(np.unique(ys)) == ys.size
    for i in range(3):
        assert stats.kstest(ys[:, i], stats.norm(y[i], np.sqrt(v[i])).cdf).pvalue > 1e-3
    for i in range(2):
        assert stats.kstest(df[i] / v[i] / ws[:, i], stats.chi2(df[i]).cdf).pvalue > 1e-3
    assert (ws[:, 2] == 0.5).all()


@pytest.mark.parametrize(
    ("k", "orders", "draws"), [(2, 0, 7), (5, 1, 1000), (6, 9, 300), (300, 1, 600)]
)
def test_statistics_match_their_plain_twin(k, orders, draws):
    rng = np.random.default_rng(k)
    v, size = 10 ** rng.uniform(-orders, orders, k), rng.integers(4, 50, k).astype(float)
    y = rng.normal(0, 2 * np.sqrt(v))
    y -= np.average(y, weights=1 / v)
    ys, ws = all_samples(y, *in_one_piece(v, size - 2), draws)
    total = ws.sum(axis=1)
    average = (ws * ys).sum(axis=1) / total
    squares = (ys - average[:, None]) ** 2
    eta, phi = size / size.sum(), ws / size
    lssa = (1 + (eta * squares * 2 * phi**2).sum(axis=1) / (eta * phi).sum(axis=1)) / total
    zeta2 = ((ws * squares).sum(axis=1) - (k - 1)) / total
    twins = average, average * np.sqrt(total), average / np.sqrt(lssa), zeta2

    probabilities = np.array([0.025, 0.4, 0.975])
    given = (array[None] for array in (y, *in_one_piece(v, size - 2, 2 / size)))
    for found, twin in zip(bootstrap(*given, KEYS, draws, probabilities), twins, strict=True):
        np.testing.assert_allclose(found.sd[0], twin.std(ddof=1), rtol=1e-9)
        np.testing.assert_allclose(found.quantiles[0], np.quantile(twin, probabilities), rtol=1e-9)
