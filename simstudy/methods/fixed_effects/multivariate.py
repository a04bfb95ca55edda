"""The Bayesian fit under any normal prior on the trials' effects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data, seeds
from simstudy.core.decorators import method
from simstudy.core.errors import ContractError
from simstudy.core.estimate import Estimate, Estimates
from simstudy.core.limits import MAX_MAGNITUDE
from simstudy.kernels.chunks import CHUNK_NUMBERS
from simstudy.kernels.quantiles import quantiles
from simstudy.methods.fixed_effects.bayesian import credible
from simstudy.methods.fixed_effects.common import tails

_ROUNDING = 1e-10  # relative to a covariance matrix's largest entry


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


@method("bayes-multivariate", batched=True, needs=("truth=beta_f", "intercept-only"))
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
