"""Newton's method for a batch of likelihoods whose last parameter is a spread.

The likelihood is even in a spread, so zero needs no constraint. All parameters must be of order
one, which `standardised` sees to for the coefficients.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.tau_search import MAX_EFFECT, MAX_STEPS

# Of some replicates (m,) at their parameters (m, q): the log-likelihood, its gradient, and the
# negative of its Hessian.
Likelihood = Callable[[Array, Array], tuple[Array, Array, Array]]
_TOLERANCE = 1e-5  # of a last step, which leaves about its square
_FLAT = 1e-7  # a curvature
_LONGEST = 2.0  # step
_ROUNDING = 1e-6  # of a log-likelihood from quadrature


def standardised(x: Array) -> tuple[Array, Array]:
    """Orthogonal columns of mean square one, (n, k, p), and the matrices that turn their
    coefficients into those of x. Those are NaN where x has collinear columns."""
    basis, triangle = np.linalg.qr(x)
    diagonal, root = np.abs(np.diagonal(triangle, axis1=1, axis2=2)), np.sqrt(x.shape[1])
    is_regular = (diagonal > 1e-10 * np.linalg.norm(x, axis=1)).all(axis=1)[:, None, None]
    back = np.linalg.inv(np.where(is_regular, triangle, np.eye(x.shape[2])))
    return basis * root, np.where(is_regular, back * root, np.nan)


def _climbed(likelihood: Likelihood, rows: Array, start: Array) -> tuple[Array, Array, Array]:
    """The parameters, the log-likelihood, and the inverse information, which is NaN unless the
    climb has ended at a peak."""
    at, step, (n, q) = start.copy(), np.zeros(start.shape), start.shape
    height, cov, going = np.full(n, -np.inf), np.full((n, q, q), np.nan), np.arange(n)
    for _ in range(MAX_STEPS):
        value, gradient, information = likelihood(rows[going], at[going] + step[going])
        is_up = value >= height[going] - _ROUNDING - 1e-14 * np.abs(value)
        is_up &= np.isfinite(information).all(axis=(1, 2))
        back, on = going[~is_up], going[is_up]
        step[back] /= 3
        at[on], height[on] = at[on] + step[on], value[is_up]
        curvatures, axes = np.linalg.eigh(information[is_up])
        inverse = (axes / np.maximum(np.abs(curvatures), _FLAT)[:, None]) @ axes.swapaxes(1, 2)
        full = np.einsum("nij,nj->ni", inverse, gradient[is_up])
        length = np.abs(full).max(axis=1)
        step[on] = full * (_LONGEST / np.maximum(length, _LONGEST))[:, None]
        is_peak = (length < _TOLERANCE) & (curvatures[:, 0] > _FLAT)
        at[on[is_peak]] += full[is_peak]
        cov[on[is_peak]] = inverse[is_peak]
        is_open = np.abs(step[going]).max(axis=1) >= _TOLERANCE
        going = going[is_open & (np.abs(at[going]).max(axis=1) < MAX_EFFECT)]
        if not len(going):
            break
    return at, height, cov


def maximised(likelihood: Likelihood, start: Array) -> tuple[Array, Array]:
    """The parameters (n, q) and their covariance, or NaN where there is no finite maximum.

    A peak inside is compared with the best point at which the last parameter is zero.
    """
    with np.errstate(all="ignore"):  # a step out of bounds gives NaN, and is taken back
        at, height, cov = _climbed(likelihood, np.arange(len(start)), start)
        is_inside = np.abs(at[:, -1]) > _TOLERANCE
        at[~is_inside, -1] = 0
        if len(rows := np.flatnonzero(is_inside)):
            edge = np.where(np.isnan(cov[rows, 0]), start[rows], at[rows])
            edge[:, -1] = 0
            edge, value, its_cov = _climbed(likelihood, rows, edge)
            is_higher, edge[:, -1] = value > height[rows], 0
            at[rows[is_higher]], cov[rows[is_higher]] = edge[is_higher], its_cov[is_higher]
    return np.where(np.isnan(cov[:, 0]), np.nan, at), cov


def coefficients_of(at: Array, cov: Array, back: Array) -> tuple[Array, Array]:
    """The first p parameters and their standard errors, in the units of the original columns."""
    p = back.shape[1]
    variances = np.einsum("nij,njl,nil->ni", back, cov[:, :p, :p], back)
    return np.einsum("nij,nj->ni", back, at[:, :p]), np.sqrt(variances)


def chained(gradient: Array, information: Array, jacobian: Array) -> tuple[Array, Array]:
    """From terms' derivatives in r inner parameters, (n, k, r) and (n, k, r, r), those of their
    sum in q outer ones, on which the inner ones depend linearly, (n, k, r, q)."""
    n, q = len(jacobian), jacobian.shape[-1]
    across = jacobian.reshape(n, -1, q).swapaxes(1, 2)
    total = across @ gradient.reshape(n, -1, 1)
    return total[..., 0], across @ (information @ jacobian).reshape(n, -1, q)
