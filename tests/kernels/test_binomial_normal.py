import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from simstudy.kernels.counts.odds import (
    MU,
    MU_MU,
    TAU,
    VALUE,
    fit_binomial_normal,
    table_likelihoods,
)

Z = np.linspace(-9, 9, 1801)


def plain_log_likelihood(cells, mu, eta, tau, coding):
    """Knapp (2008, eq. 5.32) for each table, summed over a fine grid of the random effect."""
    a, b, c, d = np.transpose(cells)[..., None]
    treated = np.reshape(mu + eta, (-1, 1)) + coding * tau * Z
    control = np.reshape(mu, (-1, 1)) + (coding - 1) * tau * Z
    given = a * special.log_expit(treated) + b * special.log_expit(-treated)
    given += c * special.log_expit(control) + d * special.log_expit(-control)
    return special.logsumexp(given - Z**2 / 2, axis=-1) + np.log((Z[1] - Z[0]) / np.sqrt(2 * np.pi))


@pytest.mark.parametrize("coding", [0.5, 1.0])
@pytest.mark.parametrize("tau", [0.0, 0.4, 6.0])
def test_the_quadrature_and_its_derivatives_match_a_plain_sum(tau, coding):
    cells = np.array([[4, 119, 11, 128], [0, 100, 3, 97], [12, 0, 0, 9], [1, 0, 0, 1]], dtype=float)
    at, steps = np.array([-2.0, 0.5, tau]), 1e-5 * np.eye(3)

    def kernel(point):
        return table_likelihoods(cells, *np.repeat(point[:, None], len(cells), axis=1), coding)

    def derivatives(function):
        return np.array([function(at + step) - function(at - step) for step in steps]) / 2e-5

    found = kernel(at)
    assert_allclose(found[VALUE], plain_log_likelihood(cells, *at, coding), atol=1e-9)
    gradient = derivatives(lambda point: plain_log_likelihood(cells, *point, coding))
    assert_allclose(found[MU : TAU + 1], gradient, atol=1e-6)
    hessian = derivatives(lambda point: kernel(point)[MU : TAU + 1])
    assert_allclose(found[MU_MU:], -hessian[np.triu_indices(3)], atol=1e-6)


def plain_peak(cells, tau):
    """The local maximum that a general optimiser reaches from tau: its height, beta and tau2."""
    start = [*special.logit((cells[:, 0] + cells[:, 2]) / cells.sum(axis=1)), 0, tau]
    found = optimize.minimize(
        lambda p: -plain_log_likelihood(cells, p[:-2], p[-2], p[-1], 0.5).sum(),
        start,
        jac="3-point",
    )
    return -found.fun, found.x[-2], found.x[-1] ** 2


@pytest.mark.parametrize(("outlier", "at_zero"), [(27, True), (30, False)])
def test_the_higher_of_two_peaks_is_found(outlier, at_zero):
    cells = np.array([[2000, 2000, 2000, 2000], [outlier, 40 - outlier, 15, 25]], dtype=float)
    peaks = plain_peak(cells, 0.001), plain_peak(cells, 1.0)
    assert peaks[0][2] < 1e-8 and peaks[1][2] > 0.05
    assert (peaks[0] > peaks[1]) == at_zero
    tau2, beta, _ = fit_binomial_normal(cells[None], np.ones((1, 2, 1)), 0.5)
    assert_allclose([beta.item(), tau2.item()], max(peaks)[1:], atol=1e-4)
