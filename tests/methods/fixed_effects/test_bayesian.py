import numpy as np
import pytest
from scipy import integrate, stats
from support import batch, estimates, outcome

from simstudy.core.data import take
from simstudy.core.streams import replicate_keys
from simstudy.kernels.posterior import posterior_draws

Y = np.array([-3.1, -2.0, 0.5, -1.4, 4.0, -2.9])
V = np.array([0.2, 0.15, 0.4, 0.3, 3.0, 0.25])
PHI = (1 / V).sum()
SHARES = 1 / V / PHI
AVERAGE = SHARES @ Y
SPREAD = np.diag(SHARES) - np.outer(SHARES, SHARES)  # eq. 3.1

# Table B.1's priors, as the log density of tau2 with its support.
PRIORS = {
    "uniform": (lambda t: 0 * t, 1e-14, 1000),
    "gamma": (stats.invgamma(0.001, scale=0.001).logpdf, 1e-6, 1e26),
    "log-uniform": (lambda t: -np.log(t), np.exp(-10), np.exp(10)),
    "uniform-precision": (lambda t: -2 * np.log(t), 0.001, 1000),
    "pareto": (lambda t: stats.pareto.logpdf(1 / t, 1, scale=0.001) - 2 * np.log(t), 1e-14, 999.99),
    "uniform-sd": (lambda t: -np.log(t) / 2, 1e-24, 1e4),
    "half-normal": (lambda t: stats.halfnorm.logpdf(t**0.5, scale=10) - np.log(t) / 2, 1e-24, 1e4),
}


def matrix_posterior(nu, psi2, tau2):
    """Eq. 3.2 for the effects and, last, mu."""
    prior = np.linalg.inv(np.diag([tau2] * 6 + [0]) + psi2)
    covariance = np.linalg.inv(np.diag([*1 / V, 0]) + prior)
    return covariance @ (np.append(Y / V, 0) + prior @ np.full(7, nu)), covariance


def mean_and_variance(estimand, **options):
    found = estimates("bayes-normal", batch(Y, V), draws=2, **options)[estimand]
    return found.value[0], found.se[0] ** 2


@pytest.mark.parametrize(("nu", "psi2", "tau2"), [(0, 0.1, 0.25), (2, 1, 1), (-1, 1000, 25)])
def test_closed_forms_match_the_matrix_form(nu, psi2, tau2):
    options = {"nu": nu, "psi2": psi2, "tau2": tau2}
    mean, covariance = matrix_posterior(**options)
    found = estimates("bayes-normal", batch(Y, V), **options)
    for estimand, contrast in (("beta_f", np.append(SHARES, 0)), ("beta0", np.eye(7)[6])):
        law, own = (
            stats.norm(contrast @ mean, np.sqrt(contrast @ covariance @ contrast)),
            found[estimand],
        )
        np.testing.assert_allclose([own.value[0], own.se[0]], [law.mean(), law.std()])
        np.testing.assert_allclose([own.lower[0, 0], own.upper[0, 0]], law.interval(0.95))
    zeta2 = mean[:6] @ SPREAD @ mean[:6] + np.trace(SPREAD @ covariance[:6, :6])
    np.testing.assert_allclose(found["zeta2"].value, zeta2)


def test_the_limits_of_table_3_2():
    nu, psi2, tau2 = 1.5, 0.4, 0.7
    w, common = (
        1 / (V + tau2),
        ((PHI * AVERAGE + nu / psi2) / (PHI + 1 / psi2), 1 / (PHI + 1 / psi2)),
    )
    informed = SHARES @ ((tau2 * Y + V * nu) * w), SHARES @ (tau2 * w) / PHI
    for name, values, beta_f, mu in [
        ("tau2", (1e-12, 0), common, common),
        ("tau2", (1e12, 1e60), (AVERAGE, 1 / PHI), (nu, psi2)),
        ("psi2", (1e-12, 0), informed, (nu, 0)),
        ("psi2", (1e12, np.inf), (AVERAGE, 1 / PHI), (w @ Y / w.sum(), 1 / w.sum())),
    ]:
        for value in values:
            options = {"nu": nu, "psi2": psi2, "tau2": tau2, name: value}
            np.testing.assert_allclose(mean_and_variance("beta_f", **options), beta_f, atol=1e-10)
            np.testing.assert_allclose(mean_and_variance("beta0", **options), mu, atol=1e-10)


def test_the_kernel_draws_from_the_matrix_form():
    n = 40_001
    found = posterior_draws(Y, V, 2.0, 0.3, np.full(n, 0.5), replicate_keys(1, "posterior")[0])
    drawn = np.random.default_rng(0).multivariate_normal(*matrix_posterior(2, 0.3, 0.5), n)
    theta = drawn[:, :6]
    twins = theta @ SHARES, (theta @ SPREAD * theta).sum(axis=1), drawn[:, 6]
    for own, twin in zip(found, twins, strict=True):
        assert stats.ks_2samp(own, twin).pvalue > 1e-3


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(
    ("y", "v"), [(Y, V), (Y / 10, V), (Y[:2], V[:2])], ids=["far", "near", "two"]
)
def test_quadrature_matches_a_fine_grid_over_the_matrix_form(prior, y, v):
    log_prior, low, high = PRIORS[prior]
    u = np.linspace(np.log(low), np.log(high), 8001)[1:-1]
    u = np.concatenate([[np.log(low) + 1e-9], u, [np.log(high) - 1e-9]])
    tau2, k, shares = np.exp(u), len(y), 1 / v / (1 / v).sum()
    effects = tau2[:, None, None] * np.eye(k) + 4
    inverse = np.linalg.inv(effects + np.diag(v))
    scores = inverse @ (y - 1)
    log_density = log_prior(tau2) + u + (np.linalg.slogdet(inverse)[1] - scores @ (y - 1)) / 2
    density = np.exp(log_density - log_density.max())
    cdf = integrate.cumulative_simpson(density, x=u, initial=0)
    means = y - v * scores
    covariances = np.diag(v) - np.outer(v, v) * inverse
    spread = np.diag(shares) - np.outer(shares, shares)
    given_tau2 = {
        "beta_f": means @ shares,
        "beta0": 1 + 4 * scores.sum(axis=1),
        "zeta2": (means @ spread * means).sum(axis=1) + (spread * covariances).sum(axis=(1, 2)),
    }

    found = estimates("bayes-hierarchical", batch(y, v), prior=prior, nu=1, psi2=4, draws=2)
    for estimand, values in given_tau2.items():
        mean = integrate.simpson(values * density, x=u) / cdf[-1]
        np.testing.assert_allclose(found[estimand].value, mean, rtol=1e-3, atol=1e-4)
    own = found["tau2"]
    reached = np.interp(np.log([own.lower[0, 0], own.value[0], own.upper[0, 0]]), u, cdf / cdf[-1])
    np.testing.assert_allclose(reached, [0.025, 0.5, 0.975], atol=1e-4)


@pytest.mark.parametrize("k", [3, 5000])
def test_equal_variances_give_an_inverse_gamma_posterior(k):
    y = np.random.default_rng(k).normal(0, 1, k)
    options = {"prior": "gamma", "hyperparameters": [2, 3], "psi2": np.inf, "draws": 2}
    found = estimates("bayes-hierarchical", batch(y, 1e-20), **options)["tau2"]
    law = stats.invgamma(2 + (k - 1) / 2, scale=3 + k * y.var() / 2)
    reached = law.cdf([found.lower[0, 0], found.value[0], found.upper[0, 0]])
    np.testing.assert_allclose(reached, [0.025, 0.5, 0.975], atol=1e-4)


@pytest.mark.parametrize(
    ("method", "options", "draw_tau2"),
    [
        ("bayes-normal", {"tau2": 0.3}, lambda rng, n: np.full(n, 0.3)),
        ("bayes-hierarchical", {"hyperparameters": [0, 2]}, lambda rng, n: rng.uniform(0, 2, n)),
        (
            "bayes-hierarchical",
            {"prior": "half-normal", "hyperparameters": [0.5]},
            lambda rng, n: 0.5 * rng.normal(size=n) ** 2,
        ),
    ],
)
def test_intervals_cover_at_their_level_under_the_prior(method, options, draw_tau2):
    n, levels, rng, v = 2500, np.array([0.5, 0.95]), np.random.default_rng(2015), V[:3]
    tau2, mu = draw_tau2(rng, n), rng.normal(1, np.sqrt(0.5), n)
    theta = rng.normal(mu[:, None], np.sqrt(tau2)[:, None], (n, 3))
    beta_f = np.average(theta, weights=1 / v, axis=1)
    zeta2 = np.average((theta - beta_f[:, None]) ** 2, weights=1 / v, axis=1)
    truth = {"beta_f": beta_f, "zeta2": zeta2, "beta0": mu, "tau2": tau2, "theta": theta}
    data = batch(rng.normal(theta, np.sqrt(v)), v)
    for name, found in estimates(method, data, levels=levels, nu=1, psi2=0.5, **options).items():
        true = truth[name][..., None]
        coverage = ((found.lower <= true) & (true <= found.upper)).mean(axis=0)
        assert (np.abs(coverage - levels) < 3.5 * np.sqrt(levels * (1 - levels) / n)).all(), name


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_equivariance_when_the_prior_moves_with_the_data(scale):
    def fit(c, shift):
        prior = {"nu": (1 + shift) * c, "psi2": 4 * c**2, "hyperparameters": [0, 50 * c**2]}
        return estimates("bayes-hierarchical", batch((Y + shift) * c, V * c**2), **prior)

    usual, moved = fit(1, 0), fit(scale, 9)
    for name in usual:
        for part in ("value", "lower", "upper"):
            one = getattr(usual[name], part)
            wanted = (one + 9) * scale if name.startswith(("beta", "theta")) else one * scale**2
            np.testing.assert_allclose(getattr(moved[name], part), wanted)


@pytest.mark.parametrize("prior", [None, *PRIORS])
def test_hard_data_give_answers_that_ignore_the_batch(prior):
    y = [[1, 1], [0, 1e9], [0, 1], [1e25, -1e25], [0, 1e-30], [1e8, 3e8]]
    v = [[1, 2], [1, 1], [1e-14, 1e14], [1e-50, 1e50], [1e-60, 1e-60], [1e16, 2e16]]
    method, options = ("bayes-hierarchical", {"prior": prior}) if prior else ("bayes-normal", {})
    data = batch(y, v)
    whole = outcome(method, data, **options)
    assert not whole.errors and not whole.warnings
    for name, part in estimates(method, take(data, slice(2, 3)), **options).items():
        assert (part.value[0] == whole.estimates[name].value[2]).all()
        assert (part.upper[0] == whole.estimates[name].upper[2]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"psi2": -1}, "at least 0"),
        ({"nu": "zero"}, "must be a number"),
        ({"prior": "flat"}, "must be one of"),
        ({"hyperparameters": [1]}, "[min, max]"),
        ({"hyperparameters": [2, 1]}, "below its max"),
        ({"prior": "gamma", "hyperparameters": [0, 1]}, "above 0"),
    ],
)
def test_a_bad_option_is_refused(options, message):
    assert message in outcome("bayes-hierarchical", batch(Y, V), **options).errors[0].message
