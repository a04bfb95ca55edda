"""Bayesian fits of exchangeable effects, without Markov chains."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data, seeds
from simstudy.core.decorators import method
from simstudy.core.estimate import Estimate, Estimates
from simstudy.core.parameters import Parameter
from simstudy.kernels.posterior import posterior_draws
from simstudy.kernels.quantiles import quantiles
from simstudy.methods.fitting import fixed_effect_fit
from simstudy.methods.fixed_effects.common import number_option, tails
from simstudy.methods.fixed_effects.conjugate import Conjugate
from simstudy.methods.fixed_effects.tau2_posterior import named_prior, tau2_posterior

_VARIANCE = Parameter(at_least=0)
_FLAT = 1e200  # an infinite psi2 to double precision, for all the data that are accepted


def _centred(data: Data, nu: float, psi2: float) -> tuple[Conjugate, Array]:
    """The model with the weighted average as its origin, and that origin (n,)."""
    fit = fixed_effect_fit(data)
    nu, origin = number_option("nu", nu, Parameter()), fit.beta[:, 0]
    if psi2 == math.inf:
        return Conjugate(fit.residuals, data.v, np.zeros_like(origin), _FLAT), origin
    psi2 = number_option("psi2", psi2, _VARIANCE)
    return Conjugate(fit.residuals, data.v, nu - origin, psi2), origin


def _bounds(data: Data, model: Conjugate, levels: Array, tau2: Callable[[int], Array]) -> Array:
    """The `tails` of beta_f, zeta2 and mu, (3, n, 2L), given each row's draws of tau2."""
    probabilities, found = tails(levels), []
    for row, key in enumerate(seeds(data, "posterior")):
        y, v, nu = model.y[row], model.v[row], model.nu[row]
        drawn = posterior_draws(y, v, nu, model.psi2, tau2(row), key)
        found.append(quantiles(drawn, probabilities))
    return np.stack(found, axis=1)


def credible(value: Array, bounds: Array, se: Array | None = None) -> Estimate:
    """An estimate whose bounds are in the order of `tails`."""
    lower, upper = np.split(bounds, 2, axis=-1)
    return Estimate(value=value, se=se, lower=lower, upper=upper)


@method("bayes-normal", batched=True, needs="intercept-only")
def conjugate_normal(
    data: Data,
    levels: Array,
    draws: int,
    nu: float = 0.0,
    psi2: float = 1000.0,
    tau2: float = 1.0,
) -> Estimates:
    """Posterior means and intervals at a fixed tau2 (Domínguez Islas 2015, eqs. 3.4, 3.7, 3.8).

    A priori the effects are N(mu, `tau2`), and mu, which is `beta0`, is N(`nu`, `psi2`). These are
    in the units of the data, so set them to suit. `psi2 = inf` is a flat prior.

    Only the interval of `zeta2` comes from draws. The standard errors are posterior SDs.
    """
    model, origin = _centred(data, nu, psi2)
    tau2 = number_option("tau2", tau2, _VARIANCE)
    moments = model.moments(np.full((len(origin), 1), tau2))
    beta_f, zeta2, mu, beta_f_variance, mu_variance = moments[:, 0].T

    def normal(mean: Array, variance: Array) -> Estimate:
        sd = np.sqrt(variance)
        return credible(mean, mean[:, None] + sd[:, None] * special.ndtri(tails(levels)), sd)

    return {
        "beta_f": normal(origin + beta_f, beta_f_variance),
        "zeta2": credible(zeta2, _bounds(data, model, levels, lambda _: np.full(draws, tau2))[1]),
        "beta0": normal(origin + mu, mu_variance),
    }


@method("bayes-hierarchical", batched=True, needs="intercept-only")
def hierarchical(
    data: Data,
    levels: Array,
    draws: int,
    nu: float = 0.0,
    psi2: float = 1000.0,
    prior: str = "uniform",
    hyperparameters: Sequence[float] = (),
) -> Estimates:
    """As `bayes-normal`, with a prior on tau2 (Domínguez Islas 2015, eq. 3.9 and Table B.1).

    The estimates are posterior means, but the median for `tau2`. They and the interval of `tau2`
    come from quadrature over tau2, and the other intervals from direct draws.

    `prior` and its default `hyperparameters`, which are in the units of the data, are: "uniform"
    for tau2 on [0, 1000]; "gamma" for 1 / tau2, with shape and rate [0.001, 0.001];
    "log-uniform" for log(tau2) on [-10, 10]; "uniform-precision" for 1 / tau2 on [0.001, 1000];
    "pareto" for 1 / tau2, with shape and minimum [1, 0.001]; "uniform-sd" for tau on [0, 100];
    and "half-normal" for tau, with the normal's variance [100].
    """
    model, origin = _centred(data, nu, psi2)
    posterior = tau2_posterior(model, named_prior(prior, hyperparameters))
    moments = model.moments(np.exp(posterior.nodes))
    beta_f, zeta2, mu = ((posterior.weights * moments[..., j]).sum(axis=-1) for j in range(3))
    strata = (np.arange(draws) + 0.5) / draws  # evenly spread quantiles beat random ones
    bounds = _bounds(data, model, levels, lambda row: posterior.quantiles(row, strata))
    probabilities = np.concatenate([[0.5], tails(levels)])
    tau2 = np.array([posterior.quantiles(row, probabilities) for row in range(len(origin))])
    return {
        "beta_f": credible(origin + beta_f, origin[:, None] + bounds[0]),
        "zeta2": credible(zeta2, bounds[1]),
        "beta0": credible(origin + mu, origin[:, None] + bounds[2]),
        "tau2": credible(tau2[:, 0], tau2[:, 1:]),
    }
