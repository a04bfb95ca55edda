import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import batch, estimates, outcome

Y, V = np.array([-3.1, -2.0, 0.5, 4.0]), np.array([0.02, 0.15, 0.9, 30.0])
SHARES = 1 / V / (1 / V).sum()
NU = [0.5, -1.0, 0.0, 2.0]
ROOT = np.array([[1, 0, 0, 0], [0.8, 0.3, 0, 0], [-0.5, 1, 0.2, 0], [0, 2, 1, 3]])


def fitted(draws=100, **options):
    return estimates("bayes-multivariate", batch(Y, V), levels=(0.8,), draws=draws, **options)


@pytest.mark.parametrize("covariance", [(ROOT @ ROOT.T).tolist(), [0.1, 2, 0.5, 9], 0.3])
def test_the_posterior_is_that_of_eqs_3_2_to_3_4(covariance):
    prior = np.array(covariance) if np.ndim(covariance) == 2 else np.eye(4) * covariance
    cov = np.linalg.inv(np.diag(1 / V) + np.linalg.inv(prior))
    mean = cov @ (Y / V + np.linalg.solve(prior, NU))
    form, draws = np.diag(SHARES) - np.outer(SHARES, SHARES), 40_000
    found = fitted(draws, nu=NU, covariance=covariance)
    assert_allclose(found["theta"].value[0], mean)
    assert found["beta_f"].value == pytest.approx(SHARES @ mean)
    assert found["beta_f"].se ** 2 == pytest.approx(SHARES @ cov @ SHARES)
    assert found["zeta2"].value == pytest.approx(mean @ form @ mean + np.trace(form @ cov))
    effects = np.random.default_rng(0).multivariate_normal(mean, cov, draws)
    spreads = ((effects @ form) * effects).sum(axis=1)
    below = [(spreads < end[0]).mean() for end in (found["zeta2"].lower, found["zeta2"].upper)]
    assert_allclose(below, [0.1, 0.9], atol=3.5 * np.sqrt(2 * 0.09 / draws))


@pytest.mark.parametrize(("tau2", "psi2"), [(0.3, 2.0), (0.0, 5.0), (1.0, 1e6)])
def test_an_exchangeable_prior_gives_bayes_normal(tau2, psi2):
    found = fitted(nu=0.4, covariance=(psi2 + tau2 * np.eye(4)).tolist())
    twin = estimates("bayes-normal", batch(Y, V), levels=(0.8,), nu=0.4, psi2=psi2, tau2=tau2)
    for field in ("value", "se", "lower", "upper"):
        assert_allclose(getattr(found["beta_f"], field), getattr(twin["beta_f"], field))
    assert_allclose(found["zeta2"].value, twin["zeta2"].value, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"nu": [0, 1]}, "k = 4"),
        ({"nu": "vague"}, "k = 4"),
        ({"covariance": [[1, 0], [0]]}, "k such lists"),
        ({"covariance": float("inf")}, "a number"),
        ({"covariance": -1}, "negative variance"),
        ({"covariance": ROOT.tolist()}, "symmetric"),
        ({"covariance": (2 - np.eye(4)).tolist()}, "negative variance"),
    ],
)
def test_what_is_no_prior_is_refused(options, says):
    assert says in outcome("bayes-multivariate", batch(Y, V), **options).errors[0].message
