"""The main study's kernels against their plain twins."""

import numpy as np
import oracles
import pytest
from scipy import stats

from simstudy.core.streams import replicate_keys
from simstudy.kernels.least_squares import least_squares
from simstudy.kernels.pivots.regression import pivot_chunks, pivot_quantiles
from simstudy.kernels.profile import invert_q

SHAPES = [(2, 1), (3, 2), (7, 2), (13, 2), (6, 5), (41, 5)]
LEVELS = [0.001, *np.linspace(0.05, 0.95, 19), 0.999]


def case(k, p):
    rng = np.random.default_rng([k, p])
    v = np.exp(rng.normal(-1, 1, k))
    x = oracles.design_matrix(k, rng.normal(3, 1, (k, p - 1)))
    return rng.normal(0, np.sqrt(v + 0.6)), v, x


@pytest.mark.parametrize(("k", "p"), SHAPES)
def test_least_squares_match_the_matrix_formulas(k, p):
    y, v, x = case(k, p)
    beta, cov, q, residuals, leverage = (a[0] for a in least_squares(y[None], x[None], 1 / v[None]))
    for ours, plain in zip((beta, cov, q), oracles.fit(y, v, x, 0), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-9)
    np.testing.assert_allclose(residuals, y - x @ beta, atol=1e-10)
    np.testing.assert_allclose(leverage, np.diag(x @ cov @ x.T) / v, rtol=1e-9)


@pytest.mark.parametrize(("k", "p"), SHAPES)
def test_the_inverse_of_q_matches_a_bracketing_solver(k, p):
    y, v, x = case(k, p)
    targets = stats.chi2.ppf(np.linspace(1e-6, 1 - 1e-6, 37), k - p)
    wanted = [oracles.inverse_q(y, v, x, target) for target in targets]
    np.testing.assert_allclose(invert_q(y[None], v[None], x[None], targets)[0], wanted, rtol=1e-8)


def drawn(y, v, x, df, draws):
    arrays = [None if array is None else array[None] for array in (y, v, x, df)]
    ((_, pivots),) = pivot_chunks(*arrays, replicate_keys(1, "pivots"), draws)
    return pivots[0]


@pytest.mark.parametrize(("k", "p"), SHAPES)
def test_q_at_the_pivot_t_is_exactly_chisquared(k, p):
    y, v, x = case(k, p)
    t = drawn(y, v, x, None, 400_000)[0]
    edges = np.unique([oracles.inverse_q(y, v, x, q) for q in stats.chi2.isf(LEVELS, k - p)])
    shares = np.diff([0, *(stats.chi2.sf(oracles.fit(y, v, x, e)[2], k - p) for e in edges), 1])
    counts = np.bincount(np.searchsorted(edges, t), minlength=len(shares))
    assert stats.chisquare(counts, shares * len(t)).pvalue > 1e-4


@pytest.mark.parametrize("df", [None, np.array([2.0, 3, 4, 9, 3, 30, 5])])
def test_pivots_have_the_laws_of_the_printed_algorithms(df):
    y, v, x = case(7, 3)
    t, left, right = oracles.pivots(y, v, x, 1500, np.random.default_rng(5), df)
    ours = drawn(y, v, x, df, 50_000)
    pairs = [*zip(ours, [t, *left.T, *right.T], strict=True), (ours[4:].sum(0), right.sum(1))]
    for kernels, plain in pairs:
        assert stats.ks_2samp(kernels, plain, method="asymp").pvalue > 1e-3


@pytest.mark.parametrize("draws", [2, 33, 1000])
def test_quantiles_are_numpys(draws):
    y, v, x = case(7, 2)
    shares = np.array([0.005, 0.5, 0.975])
    ours = pivot_quantiles(
        y[None], v[None], x[None], None, replicate_keys(1, "pivots"), draws, shares
    )
    wanted = np.quantile(drawn(y, v, x, None, draws), shares, axis=1).T
    np.testing.assert_allclose(ours[0], wanted, rtol=1e-12)


def test_equal_replicates_get_draws_of_their_own():
    twice = [np.stack([array, array]) for array in case(7, 2)]
    ((_, pivots),) = pivot_chunks(*twice, None, replicate_keys(2, "twins"), 1000)
    assert not np.isin(pivots[0, 1], pivots[1, 1]).any()
