"""Our samplers against the exact distributions, far into their tails."""

import numba
import numpy as np
import pytest
from scipy import stats

from simstudy.core.streams import derive, replicate_keys
from simstudy.kernels.vector import variates
from simstudy.kernels.vector.simd import WIDTH, load, store

TAILS = np.array([1e-5, 1e-4, 1e-3, 1e-2])
EDGES = np.concatenate([[0], TAILS, np.linspace(0.02, 0.98, 49), 1 - TAILS[::-1], [1]])
FALSE_ALARM = 1e-4


def assert_follows(values, law):
    counts = np.histogram(values, np.clip(law.ppf(EDGES), -1e300, 1e300))[0]
    assert counts.sum() == values.size
    expected = np.diff(EDGES) * values.size
    assert stats.chisquare(counts, expected).pvalue > FALSE_ALARM
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 4.7


def test_normals_are_normal():
    assert_follows(variates.normals(replicate_keys(4000, "normal"), 1000), stats.norm)


@pytest.mark.parametrize("df", [0.3, 1, 1.99, 2, 3, 5, 11, 47.5, 199, 1999, 1e6])
def test_chisquares_are_chisquared(df):
    values = variates.chisquares(replicate_keys(2000, "df", df), np.full((2000, 1), df), 1000)
    assert_follows(values, stats.chi2(df))


def test_the_check_would_notice_one_degree_of_freedom():
    values = variates.chisquares(replicate_keys(2000, "off"), np.full((2000, 1), 1999.0), 1000)
    with pytest.raises(AssertionError):
        assert_follows(values, stats.chi2(2000))


def test_draws_are_independent_within_and_between_replicates_and_purposes():
    keys = replicate_keys(2000, "independence")
    z, other = (variates.normals(derive(keys, purpose), 1000) for purpose in ("one", "other"))
    pairs = [(z[:, :-lag], z[:, lag:]) for lag in (1, WIDTH, 2 * WIDTH)]
    for first, second in [*pairs, (z[:-1], z[1:]), (z, other)]:
        cells = 8 * (8 * stats.norm.cdf(first[::4])).astype(int)
        cells += (8 * stats.norm.cdf(second[::4])).astype(int)
        assert stats.chisquare(np.bincount(cells.ravel())).pvalue > FALSE_ALARM


def test_each_lane_is_numpys_sfc64():
    @numba.njit
    def fill(state, out):
        lanes = variates.load_state(state)
        for row in range(len(out)):
            words, lanes = variates.random_words(lanes)
            store(out, row, words)

    state, words = variates.new_state(), np.empty((50, WIDTH), dtype=np.uint64)
    state[:] = replicate_keys(2 * WIDTH, "lanes").reshape(4, WIDTH)
    starts = state.copy()
    fill(state, words)
    for lane in range(WIDTH):
        bits = np.random.SFC64()
        bits.state = bits.state | {"state": {"state": starts[:, lane].copy()}}
        assert (bits.random_raw(50) == words[:, lane]).all()


def test_the_logarithm_has_full_precision():
    @numba.njit
    def take_logs(values):
        for row in range(len(values)):
            store(values, row, variates.log(load(values, row)))

    values = np.concatenate([np.geomspace(1e-300, 1e300, 3200), np.linspace(0.5, 2, 3200)])
    wanted = np.log(values)
    take_logs(values.reshape(-1, WIDTH))
    np.testing.assert_allclose(values, wanted, rtol=1e-15)
