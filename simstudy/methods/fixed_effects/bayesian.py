"""Bayesian fits of the trials' effects, without Markov chains."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data, seeds
from simstudy.core.decorators import method
from simstudy.core.errors import ContractError
from simstudy.core.limits import MAX_MAGNITUDE
from simstudy.core.outcome import Estimate, Estimates
from simstudy.core.parameters import Parameter
from simstudy.kernels.normal_mixtures import normal_mixture_quantiles
from simstudy.kernels.posterior import posterior_draws
from simstudy.kernels.vector.quantiles import quantiles
from simstudy.kernels.vector.simd import CHUNK_NUMBERS
from simstudy.methods.fitting import fixed_effect_fit
from simstudy.methods.fixed_effects.common import number_option, tails
from simstudy.methods.fixed_effects.posterior import Conjugate, named_prior, tau2_posterior
from simstudy.methods.generalised import from_quantiles

STRATA = 64  # of tau2, over which the trials' effects are averaged
_VARIANCE = Parameter(at_least=0)
_FLAT = 1e200  # an infinite psi2 to double precision, for all the data that are accepted
_ROUNDING = 1e-10  # relative to a covariance matrix's largest entry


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


def _effects(model: Conjugate, origin: Array, tau2: Array, levels: Array) -> Estimate:
    """The posterior means and intervals of theta, where the values of tau2 (n, m) are as likely."""
    found = []
    for row, own in enumerate(tau2):
        means, variances = model.effects(row, own)
        even = np.full((1, len(own)), 1 / len(own))
        sds = np.sqrt(np.maximum(variances, 1e-30 * model.v[row]))  # a prior may leave no doubt
        bounds = normal_mixture_quantiles(even, means[None], sds[None], tails(levels))[0]
        found.append(origin[row] + np.column_stack([means.mean(axis=0), bounds]))
    return from_quantiles(np.array(found))


def credible(value: Array, bounds: Array, se: Array | None = None) -> Estimate:
    """An estimate whose bounds are in the order of `tails`."""
    lower, upper = np.split(bounds, 2, axis=-1)
    return Estimate(value=value, se=se, lower=lower, upper=upper)


@method("bayes-normal", batched=True, needs="intercept-only", bayesian=True, version=2)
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

    It also gives each trial's `theta`. Only the interval of `zeta2` comes from draws. The standard
    errors are posterior SDs.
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
        "theta": _effects(model, origin, np.full((len(origin), 1), tau2), levels),
    }


@method("bayes-hierarchical", batched=True, needs="intercept-only", bayesian=True, version=2)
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
    come from quadrature over tau2, as do those of `theta`, and the other intervals from direct
    draws.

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
    probabilities = np.concatenate([[0.5], tails(levels), (np.arange(STRATA) + 0.5) / STRATA])
    tau2 = np.array([posterior.quantiles(row, probabilities) for row in range(len(origin))])
    return {
        "beta_f": credible(origin + beta_f, origin[:, None] + bounds[0]),
        "zeta2": credible(zeta2, bounds[1]),
        "beta0": credible(origin + mu, origin[:, None] + bounds[2]),
        "tau2": credible(tau2[:, 0], tau2[:, 1:-STRATA]),
        "theta": _effects(model, origin, tau2[:, -STRATA:], levels),
    }


def _numbers(name: str, given: object, k: int, most_axes: int) -> Array:
    """An option as a vector (k,) or a matrix (k, k). One number stands for k equal ones."""
    try:
        array = np.asarray(given)
    except ValueError:  # rows of unequal length
        array = np.array(None)
    fits = array.dtype.kind in "fiu" and array.ndim <= most_axes and set(array.shape) <= {k}
    if not fits or not (np.abs(array) <= MAX_MAGNITUDE).all():
        forms = f"a number or a list of k = {k}" + ", or k such lists" * (most_axes > 1)
        raise ContractError(f'the option "{name}" must be {forms}, not {given!r:.60}')
    return array.astype(float) if array.ndim else np.full(k, float(array))


def _prior_root(covariance: Array) -> Array:
    """A matrix L with L L' = covariance. A vector stands for a diagonal matrix, here and below."""
    slack = _ROUNDING * np.abs(covariance).max() if covariance.ndim == 2 else 0
    values, vectors = np.linalg.eigh(covariance) if covariance.ndim == 2 else (covariance, 1.0)
    if np.abs(covariance - covariance.T).max() > slack or values.min() < -slack:
        raise ContractError(
            'the option "covariance" must be symmetric, and give no sum of effects a negative '
            "variance"
        )
    return np.asarray(vectors * np.sqrt(np.maximum(0, values)))


def _posterior(y: Array, v: Array, nu: Array, root: Array) -> tuple[Array, Array]:
    """The mean of eq. 3.2 and a root of its covariance, without inverting the prior's."""
    se = np.sqrt(v)
    if root.ndim == 1:
        shrunk = v / (v + root**2)
        return y - shrunk * (y - nu), root * np.sqrt(shrunk)
    u, s, _ = np.linalg.svd(root / se[:, None])
    shrunk = 1 / (1 + s**2)
    mean = y - se * (u @ (shrunk * (u.T @ ((y - nu) / se))))
    return mean, se[:, None] * u * (s * np.sqrt(shrunk))


def _spread(effects: Array, shares: Array) -> Array:
    """zeta2 for each row of effects."""
    return np.asarray((effects - (effects @ shares)[..., None]) ** 2 @ shares)


def _drawn_spreads(mean: Array, root: Array, shares: Array, key: Array, draws: int) -> Array:
    rng, k = np.random.default_rng(key), len(mean)
    step, spreads = max(1, CHUNK_NUMBERS // k), []
    for first in range(0, draws, step):
        z = rng.standard_normal((min(step, draws - first), k))
        spreads.append(_spread(mean + (z * root if root.ndim == 1 else z @ root.T), shares))
    return np.concatenate(spreads)


@method("bayes-multivariate", batched=True, needs=("truth=beta_f", "intercept-only"), bayesian=True)
def multivariate_normal(
    data: Data,
    levels: Array,
    draws: int,
    nu: float | Sequence[float] = 0.0,
    covariance: float | Sequence[float] | Sequence[Sequence[float]] = 1000.0,
) -> Estimates:
    """Posterior means and intervals under any normal prior (Domínguez Islas 2015, eqs. 3.2 to 3.4).

    A priori the k effects are N(`nu`, `covariance`), in the units of the data. `nu` is one number
    or k. `covariance` is a matrix of k rows, which may be singular; or, for independent effects,
    one variance or k. With psi2 in every entry and tau2 more on the diagonal, this is
    `bayes-normal`.

    Only the interval of `zeta2` comes from draws. The standard error is the posterior SD.
    """
    prior = (
        _numbers("nu", nu, data.k, 1),
        _prior_root(_numbers("covariance", covariance, data.k, 2)),
    )
    n, keys = len(data.y), seeds(data, "posterior")
    theta, bounds = np.empty(data.y.shape), np.empty((n, 2 * len(levels)))
    beta_f, sd, zeta2 = np.empty((3, n))
    for r, (y, v) in enumerate(zip(data.y, data.v, strict=True)):
        shares = 1 / v / (1 / v).sum()
        theta[r], root = _posterior(y, v, *prior)
        if root.ndim == 1:
            loadings, noise = shares * root, (shares * (1 - shares)) @ root**2
        else:
            loadings, noise = shares @ root, _spread(root.T, shares).sum()
        beta_f[r], sd[r] = shares @ theta[r], np.linalg.norm(loadings)
        zeta2[r] = _spread(theta[r], shares) + noise
        drawn = _drawn_spreads(theta[r] - beta_f[r], root, shares, keys[r], draws)
        bounds[r] = quantiles(drawn, tails(levels))
    ends = beta_f[:, None] + sd[:, None] * special.ndtri(tails(levels))
    return {
        "beta_f": credible(beta_f, ends, sd),
        "zeta2": credible(zeta2, bounds),
        "theta": Estimate(value=theta),
    }
