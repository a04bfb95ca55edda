"""Log-scale tails against direct integration of the densities."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from simstudy.kernels.distributions import chisquare_score, log_t_density, log_t_tail, normal_score

FAR_OUT = [(3, 1e80), (200, 300), (1500, 39), (1500, 60), (1e5, 32), (1e5, 45), (1e5, 2000)]


def test_the_t_density_is_scipys():
    df, t = np.meshgrid([0.5, 1, 4, 30.5, 1e4], [0, 0.3, 4, 1e3])
    np.testing.assert_allclose(log_t_density(df, t), stats.t.logpdf(t, df), rtol=1e-10)


@pytest.mark.parametrize(("df", "t"), FAR_OUT)
def test_far_t_tails_are_the_integral_of_the_density(df, t):
    def log_density(x):
        return -(df + 1) / 2 * np.log1p(x * x / df)

    scale = (df + t * t) / (df * t)
    area, _ = integrate.quad(
        lambda u: np.exp(log_density(t + scale * u) - log_density(t)), 0, np.inf
    )
    expected = stats.t.logpdf(t, df) + np.log(scale * area)
    assert log_t_tail(np.array([df], float), np.array([t], float)) == pytest.approx(expected, 1e-9)


def test_the_cauchy_tail_is_accurate_near_zero():
    t = np.geomspace(1e-10, 0.1, 40)
    expected = np.log(0.5 - np.arctan(t) / np.pi)
    np.testing.assert_allclose(log_t_tail(np.ones_like(t), t), expected, rtol=1e-13)


def test_scores_are_quantiles_at_the_t_distribution_function():
    df, t = np.meshgrid([1.0, 6, 500], [-4, -0.5, 0, 1e-3, 3])
    u = stats.t.cdf(t, df)
    np.testing.assert_allclose(normal_score(df, t), stats.norm.ppf(u), rtol=1e-9, atol=1e-15)
    np.testing.assert_allclose(chisquare_score(df, t, df + 1), stats.chi2.ppf(u, df + 1), 1e-9)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("df", "t"), [(200, 300), (1500, 60), (1e5, 32), (1e5, 45), (1e5, 2000)])
def test_far_chisquare_scores_have_the_tail_of_t(df, t, side):
    df, t = np.array([df], float), np.array([t], float)
    x, shape = chisquare_score(df, side * t, df + 1)[0] / 2, (df[0] + 1) / 2

    def log_density(u):  # of log(x / 2)
        return shape * u - np.exp(u) - special.gammaln(shape)

    top, rate = log_density(np.log(x)), abs(shape - x)
    area, _ = integrate.quad(
        lambda u: np.exp(log_density(np.log(x) + side * u / rate) - top), 0, 50
    )
    assert top + np.log(area / rate) == pytest.approx(log_t_tail(df, t)[0], rel=1e-9)
