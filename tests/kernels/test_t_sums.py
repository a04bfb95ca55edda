"""Quantiles of sums of t and F variables against closed forms and plain convolutions."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from simstudy.kernels.distributions import inverse_variance, sum_quantiles

UPPER = np.array([0.505, 0.75, 0.975, 0.9995, 0.999999])
ANY = np.array([0.001, 0.3, 0.95, 0.999, 0.999999])


def t_density(df, t):
    return (1 + t * t / df) ** (-(df + 1) / 2) / (np.sqrt(df) * special.beta(0.5, df / 2))


@pytest.mark.parametrize("df", [3, 3.21, 4, 5.5, 40, 1e5])
def test_one_t_variable_has_students_quantiles(df):
    found = sum_quantiles(np.array([[df]], float), UPPER, squared=False)[0]
    np.testing.assert_allclose(stats.t.cdf(found * stats.t.var(df), df), UPPER, rtol=0, atol=1e-11)


@pytest.mark.parametrize("df", [5, 5.21, 6, 40.5, 1e5])
def test_one_squared_t_variable_has_the_quantiles_of_f(df):
    found, f = sum_quantiles(np.array([[df]], float), ANY[1:], squared=True)[0], stats.f(1, df)
    assert inverse_variance(df, squared=True) == pytest.approx(1 / f.var())
    np.testing.assert_allclose(f.cdf(found * f.var()), ANY[1:], rtol=0, atol=1e-11)


@pytest.mark.parametrize("df", [(3, 3), (4, 25)])
def test_two_t_variables_by_convolution(df):
    a, b = 1 / stats.t.var(df)
    for p, x in zip(UPPER, sum_quantiles(np.array([df], float), UPPER, False)[0], strict=True):
        below, _ = integrate.quad(
            lambda t, x=x: t_density(df[1], t) * special.stdtr(df[0], (x - b * t) / a),
            -1e4,
            1e4,
            points=[-100, -5, 0, 5, x / b, 2 * x / b + 100],
            epsabs=1e-12,
            epsrel=1e-12,
        )
        assert below == pytest.approx(p, abs=1e-10)


@pytest.mark.parametrize("df", [(5, 5), (6, 25)])
def test_two_squared_t_variables_by_convolution(df):
    a, b = 1 / stats.f.var(1, df)
    for p, x in zip(ANY, sum_quantiles(np.array([df], float), ANY, True)[0], strict=True):
        below, _ = integrate.quad(
            lambda t, x=x: 2 * t_density(df[1], t) * special.fdtr(1, df[0], (x - b * t * t) / a),
            0,
            np.sqrt(x / b),
            epsabs=1e-12,
            epsrel=1e-12,
        )
        assert below == pytest.approx(p, abs=1e-10)


@pytest.mark.parametrize("k", [2, 30, 20_000])
def test_sums_are_normal_and_chisquared_in_the_limit(k):
    df = np.full((1, k), 1e14)
    normal, chisquare = sum_quantiles(df, UPPER, False)[0], sum_quantiles(df, ANY, True)[0]
    np.testing.assert_allclose(stats.norm.cdf(normal / np.sqrt(k)), UPPER, rtol=0, atol=1e-10)
    error = np.abs(stats.chi2.cdf(2 * chisquare, k) - ANY)
    assert (error < np.where(ANY < 0.1, 1e-7, 1e-10)).all()
