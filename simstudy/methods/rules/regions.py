"""Joint confidence regions for the coefficients."""

from __future__ import annotations

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data, Fit
from simstudy.core.decorators import interval, method
from simstudy.core.errors import ContractError
from simstudy.core.outcome import Estimate, Estimates
from simstudy.kernels.vector.quantiles import quantiles
from simstudy.methods.fitting import orthogonal_columns
from simstudy.methods.generalised import pivots


def _volume(radius2: Array, scales: Array) -> Array:
    """Of balls with squared radii (n, L), stretched along p directions by `scales` (n, p)."""
    p = scales.shape[-1]
    log_unit = p / 2 * np.log(np.pi) - special.gammaln(p / 2 + 1) + np.log(scales).sum(axis=-1)
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(np.exp(log_unit[:, None] + p / 2 * np.log(radius2)))


def _around_fit(data: Data, fit: Fit, radius2: Array) -> Estimates:
    """The ellipsoids (beta - b)' X'WX (beta - b) <= radius2. A negative one leaves nothing."""
    radius2 = np.broadcast_to(radius2, (len(data.y), radius2.shape[-1]))

    def contains(beta: Array) -> Array:
        shift = np.einsum("nkp,np->nk", data.x, beta - fit.beta)
        return (fit.weights * shift**2).sum(axis=-1)[:, None] <= radius2

    scales = 1 / np.linalg.norm(orthogonal_columns(data, fit), axis=-1)
    volume = _volume(np.maximum(0, radius2), scales)
    return {"beta": Estimate(contains=contains, volume=volume, empty=radius2 < 0)}


@interval("ellipsoid", batched=True)
def ellipsoid(data: Data, fit: Fit, levels: Array) -> Estimates:
    """A region for all coefficients at once, taking tau2 as known (Möbius 2014, eq. 5.22).

    It is the Wald ellipsoid for `beta`, from chi-squared on p degrees of freedom.
    """
    return _around_fit(data, fit, special.chdtri(data.p, 1 - levels))


@interval("ellipsoid-full", batched=True)
def full_ellipsoid(data: Data, fit: Fit, levels: Array) -> Estimates:
    """A region of all the coefficients that fit the trials well enough (Möbius 2014, eq. 5.21).

    It holds each `beta` whose weighted squared errors pass as chi-squared on k degrees of freedom.
    It is empty where q alone exceeds the quantile.
    """
    return _around_fit(data, fit, special.chdtri(data.k, 1 - levels) - fit.q[:, None])


def _whiten(centred: Array) -> tuple[Array, Array]:
    """Uncorrelated draws (n, p, m) of unit variance, and the triangular matrices that make them.

    This is Gram-Schmidt, since the covariance itself is nearly singular where a moderator lies
    far from zero.
    """
    n, p, m = centred.shape
    matrix = np.tile(np.eye(p), (n, 1, 1))
    for a in range(p):
        for b in range(a):
            slope = np.vecdot(centred[:, a], centred[:, b])[:, None] / m
            centred[:, a] -= slope * centred[:, b]
            matrix[:, a] -= slope * matrix[:, b]
        inverse_sd = np.sqrt(m / np.vecdot(centred[:, a], centred[:, a]))[:, None]
        centred[:, a] *= inverse_sd
        matrix[:, a] *= inverse_sd
    return centred, matrix


@method("gen-ellipsoid", batched=True)
def generalised_ellipsoid(data: Data, levels: Array, draws: int) -> Estimates:
    """An ellipsoid for all coefficients that holds most draws of R (Möbius 2014, Algorithm 5.9).

    Its shape is the covariance of the draws of `gen-r`. Its centre is their mean, where the
    printed eq. 5.64 has zero. R has no variance for k - p below 3, and the shape then stays
    erratic however many the draws.
    """
    n, p = len(data.y), data.p
    if draws < p + 2:
        raise ContractError(f"an ellipsoid for {p} coefficients needs at least {p + 2} draws")
    centre, matrix, radius2 = np.empty((n, p)), np.empty((n, p, p)), np.empty((n, len(levels)))
    for rows, drawn in pivots(data, draws):
        r = drawn[:, 1 + p :]
        centre[rows] = r.mean(axis=-1)
        white, matrix[rows] = _whiten(r - centre[rows, :, None])
        distances = np.einsum("npm,npm->nm", white, white)
        radius2[rows] = quantiles(distances, levels)

    def contains(beta: Array) -> Array:
        white = np.einsum("nab,nb->na", matrix, beta - centre)
        return np.asarray((white**2).sum(axis=-1)[:, None] <= radius2)

    volume = _volume(radius2, 1 / np.diagonal(matrix, axis1=1, axis2=2))
    return {"beta": Estimate(contains=contains, volume=volume)}


@method("gen-bonferroni", batched=True)
def generalised_box(data: Data, levels: Array, draws: int) -> Estimates:
    """A region for all coefficients: the box of their `gen-r` intervals (Möbius 2014, eq. 5.59).

    Each side has the level 1 - (1 - level) / p.
    """
    tail = (1 - levels) / (2 * data.p)
    probabilities = np.concatenate([tail, 1 - tail])
    bounds = np.empty((len(data.y), data.p, len(probabilities)))
    for rows, drawn in pivots(data, draws):
        bounds[rows] = quantiles(drawn[:, 1 + data.p :], probabilities)
    lower, upper = np.split(bounds, 2, axis=-1)

    def contains(beta: Array) -> Array:
        return np.asarray(((lower <= beta[..., None]) & (beta[..., None] <= upper)).all(axis=1))

    return {"beta": Estimate(contains=contains, volume=(upper - lower).prod(axis=1))}
