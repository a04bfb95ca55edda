import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from support import estimates, outcome, sample

from simstudy.kernels.counts.risks import fit_clipped_binomial, profile_likelihoods

NODES, WEIGHTS = np.polynomial.legendre.leggauss(200)
BOTH = pytest.mark.parametrize("log", [True, False], ids=["rr", "rd"])


def arm(events, rest, linear, log):
    risk = np.clip(np.exp(np.minimum(linear, 0)) if log else linear, 0, 1)
    return special.xlogy(events, risk) + special.xlog1py(rest, -risk)


def plain_log_likelihood(cells, mu, eta, tau, log):
    """Knapp (2008, eqs. 5.33 and 5.34): the risks between 0 and 1, and the masses at both."""
    (a, b, c, d), mean = cells.T, mu + eta
    low, high = (np.clip((end - mean) / tau, -9, 9) for end in ((-np.inf, 0) if log else (0, 1)))
    z = low + (high - low) * (1 + NODES[:, None]) / 2
    between = WEIGHTS @ np.exp(arm(a, b, mean + tau * z, log) - z**2 / 2) * (high - low) / 2
    ends = (a == 0) * special.ndtr(low) + (b == 0) * special.ndtr(-high)
    return (np.log(between / np.sqrt(2 * np.pi) + ends) + arm(c, d, mu, log)).sum()


@BOTH
@pytest.mark.parametrize("tau", [0.02, 0.7])
@pytest.mark.parametrize(
    "table", [(4, 119, 11, 128), (0, 100, 3, 97), (12, 0, 0, 9), (5, 2, 8, 0), (9, 0, 9, 0)]
)
def test_the_profile_and_its_derivatives_match_adaptive_quadrature(table, tau, log):
    (a, b, c, d), eta, ends = table, 0.05, (-9, 0) if log else (0, 1)

    def plain(mu):
        corners = np.clip((np.array(ends) - mu - eta) / tau, -30, 30)
        mass, _ = integrate.quad(
            lambda z: np.exp(arm(a, b, mu + eta + tau * z, log) - z**2 / 2),
            *(-31, 31),
            points=[*corners, 0],
            epsabs=0,
        )
        return np.log(mass / np.sqrt(2 * np.pi)) + arm(c, d, mu, log)

    def kernel(eta, tau):
        return profile_likelihoods([table], [-1 if log else 0.5], [eta], [tau], log)[:, 0]

    mu, value, *derivatives = kernel(eta, tau)
    assert value == pytest.approx(plain(mu), abs=1e-7)
    assert all(plain(np.clip(mu + step, *ends)) <= value + 1e-7 for step in (-1e-3, 1e-3))
    by_eta = (kernel(eta + 1e-5, tau) - kernel(eta - 1e-5, tau)) / 2e-5
    by_tau = (kernel(eta, tau + 1e-5) - kernel(eta, tau - 1e-5)) / 2e-5
    wanted = by_eta[1], by_tau[1], -by_eta[2], -by_tau[2], -by_tau[3]
    assert_allclose(derivatives, wanted, rtol=1e-3, atol=1e-4)


def five_trials(events_t):
    a, c = np.array(events_t, dtype=float), np.array([6.0, 10, 30, 20, 7])
    size_t, size_c = np.array([40, 60, 25, 300, 12]), np.array([50, 45, 110, 70, 9])
    return np.column_stack([a, size_t - a, c, size_c - c]), np.vander([0, 1, 2, 1, 3.0], 2, True)


def plain_peak(cells, x, log, taus):
    """The loss, and its least point with tau in a range: baselines, coefficients and tau."""

    def loss(at):
        with np.errstate(divide="ignore"):
            return min(
                1e4, -plain_log_likelihood(cells, at[:5], x @ at[5:7], abs(at[7]) + 1e-9, log)
            )

    risks = cells[:, 2] / cells[:, 2:].sum(axis=1)
    start = [*(np.log(risks) if log else risks), 0, 0, np.mean(taus)]
    bounds = [(-9, -0.01) if log else (0.01, 0.99)] * 5 + [(-3, 3)] * 2 + [taus]
    return loss, optimize.minimize(loss, start, method="SLSQP", bounds=bounds, tol=1e-12).x


def test_the_higher_of_two_peaks_is_found():
    cells, x = five_trials([0, 30, 9, 200, 12])
    (loss, low), (_, high) = (plain_peak(cells, x, True, taus) for taus in ((0, 0), (0.4, 1)))
    assert 0.5 < high[7] < 0.9 and loss(low) < loss(high)
    tau2, beta, _ = fit_clipped_binomial(cells[None], x[None], True)
    assert_allclose([*tau2, *beta[0]], [0, *low[5:7]], atol=1e-3)


@BOTH
@pytest.mark.parametrize("events_t", [[0, 40, 1, 200, 12], [5, 14, 7, 95, 10]])
def test_the_fit_matches_a_general_optimiser_and_its_numerical_information(events_t, log):
    cells, x = five_trials(events_t)
    loss, best = plain_peak(cells, x, log, (0, 3 if log else 1))
    steps = 1e-3 * np.eye(8)
    hessian = [
        [sum(s * t * loss(best + s * u + t * w) for s in (-1, 1) for t in (-1, 1)) for u in steps]
        for w in steps
    ]
    se = np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-6)))[5:7]
    found = fit_clipped_binomial(cells[None], x[None], log)
    assert_allclose([*found[0], *found[1][0]], [best[7] ** 2, *best[5:7]], atol=2e-4)
    assert_allclose(found[2][0], se, rtol=0.002)


@pytest.mark.parametrize("measure", ["rr", "rd"])
def test_huge_trials_give_the_normal_likelihoods_fit(measure):
    given = {"k": 6, "size_t": 10**7, "size_c": 3 * 10**7, "control_risk": 0.4, "beta": [0.1]}
    for tau2 in (0, 0.003):
        data = sample("binomial", 8, measure=measure, tau2=tau2, **given).data
        found, normal = estimates("glmm", data)["beta0"], estimates("ml+wald", data)["beta0"]
        assert (abs(found.value - normal.value) < 0.01 * normal.se).all()
        assert_allclose(np.median(found.se / normal.se), 1, rtol=0.05)


def test_a_difference_held_at_zero_by_trials_without_events_keeps_its_standard_error():
    cells = np.array([[[3, 97, 2, 98], [2, 98, 2, 98], [0, 500, 0, 500]]], dtype=float)
    tau2, beta, se = fit_clipped_binomial(cells, np.ones((1, 3, 1)), False)
    assert tau2 == 0 and abs(beta) < 1e-4
    assert se == pytest.approx(stats.binom.std(1, 0.0225) / 10, rel=0.05)


@pytest.mark.parametrize("measure", ["rr", "rd"])
def test_rare_events_fail_only_where_the_likelihood_has_no_single_maximum(measure):
    given = {"k": 4, "size_t": [10, 25, 60, 15], "size_c": 30, "control_risk": 0.03}
    data = sample("binomial", 60, measure=measure, beta=[0], tau2=0.0004, **given).data
    found = outcome("glmm", data)
    hopeless = data.arms.events_t.sum(axis=1) == 0
    hopeless |= (data.arms.events_c.sum(axis=1) == 0) & (measure == "rr")
    assert list(found.errors) == list(np.flatnonzero(hopeless)) and not found.warnings
