"""Weighted least squares by modified Gram-Schmidt, which never forms X'WX."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.vector.compiler import helper, kernel, plain


@helper
def orthogonalise(y: Array, x: Array, w: Array, z: Array, u: Array, norms: Array) -> None:
    """Make the columns of [X y] orthogonal under the weights.

    Row j < p of `z` (p + 1, k) becomes X u[:p, j], and row p the residual y + X u[:p, p], where
    `u` (p + 1, p + 1) is unit upper triangular. `norms` gets the rows' weighted squared lengths.
    Collinear columns give NaN.
    """
    k, p = x.shape
    for j in range(p + 1):
        for i in range(k):
            z[j, i] = x[i, j] if j < p else y[i]
        for m in range(p + 1):
            u[m, j] = 1.0 if m == j else 0.0
        for _ in range(2):  # the second sweep removes what rounding left behind
            for m in range(j):
                dot = 0.0
                for i in range(k):
                    dot += w[i] * z[m, i] * z[j, i]
                slope = dot / norms[m]
                for i in range(k):
                    z[j, i] -= slope * z[m, i]
                for n in range(m + 1):
                    u[n, j] -= slope * u[n, m]
        norm = left = whole = 0.0
        for i in range(k):
            norm += w[i] * z[j, i] ** 2
            if j < p:
                left += z[j, i] ** 2
                whole += x[i, j] ** 2
        norms[j] = norm if j == p or left > 1e-27 * whole else math.nan


@kernel
def _fit(
    y: Array,
    x: Array,
    w: Array,
    starts: Array,
    longest: int,
    beta: Array,
    cov: Array,
    q: Array,
    residuals: Array,
    hat: Array,
) -> None:
    p = x.shape[1]
    z, u, norms = np.empty((p + 1, longest)), np.empty((p + 1, p + 1)), np.empty(p + 1)
    for r in range(len(q)):
        own = slice(starts[r], starts[r + 1])
        weights, left, leverage = w[own], residuals[own], hat[own]
        orthogonalise(y[own], x[own], weights, z, u, norms)
        q[r] = norms[p]
        for i in range(len(left)):
            left[i] = z[p, i]
        for a in range(p):
            beta[r, a] = 0.0 - u[a, p]
            inverse = 1 / norms[a]
            for i in range(len(left)):
                leverage[i] += weights[i] * z[a, i] ** 2 * inverse
            for b in range(a + 1):
                for c in range(a + 1):
                    cov[r, b, c] += u[b, a] * u[c, a] * inverse


def ragged_least_squares(
    y: Array, x: Array, weights: Array, starts: Array, longest: int | None = None
) -> tuple[Array, Array, Array, Array, Array]:
    """As `least_squares`, for replicates whose rows stand end to end."""
    n, (rows, p) = len(starts) - 1, x.shape
    longest = int(np.diff(starts).max(initial=0)) if longest is None else longest
    out = np.empty((n, p)), np.zeros((n, p, p)), np.empty(n), np.empty(rows), np.zeros(rows)
    _fit(plain(y), plain(x), plain(weights), plain(starts, np.intp), longest, *out)
    return out


def least_squares(y: Array, x: Array, weights: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Coefficients, the inverse of X'WX, q, residuals and leverages of n replicates."""
    n, k, p = x.shape
    beta, cov, q, residuals, leverage = ragged_least_squares(
        y.ravel(), x.reshape(n * k, p), weights.ravel(), np.arange(n + 1) * k, k
    )
    return beta, cov, q, residuals.reshape(n, k), leverage.reshape(n, k)


class Refits(NamedTuple):
    """What is kept of m fits."""

    q: Array  # (m,)
    fall: Array  # (m,): minus the derivative of q
    log_det_variance: Array  # (m,): the sum of log(v + tau2)
    log_det_information: Array  # (m,): log det X'WX
    beta: Array  # (p, m)
    variance: Array  # (p, m): the diagonal of the inverse of X'WX


@kernel
def _refit(y: Array, v: Array, x: Array, rows: Array, tau2: Array, out: Refits) -> None:
    k, p = x.shape[1:]
    w, z, u, norms = np.empty(k), np.empty((p + 1, k)), np.empty((p + 1, p + 1)), np.empty(p + 1)
    for m in range(len(rows)):
        r, product = rows[m], 1.0
        for i in range(k):
            w[i] = 1 / (v[r, i] + tau2[m])
            product *= w[i]
            if i == k - 1 or not 1e-100 < product < 1e100:
                out.log_det_variance[m] -= math.log(product)
                product = 1.0
        orthogonalise(y[r], x[r], w, z, u, norms)
        out.q[m] = norms[p]
        for i in range(k):
            out.fall[m] += (w[i] * z[p, i]) ** 2
        for a in range(p):
            out.log_det_information[m] += math.log(norms[a])
            out.beta[a, m] = -u[a, p]
            for b in range(a, p):
                out.variance[a, m] += u[a, b] ** 2 / norms[b]


def refits(y: Array, v: Array, x: Array, rows: Array, tau2: Array) -> Refits:
    """The fit of replicate `rows[m]` at `tau2[m]`, for each m."""
    m, p = len(rows), x.shape[2]
    out = Refits(
        np.zeros(m), np.zeros(m), np.zeros(m), np.zeros(m), np.zeros((p, m)), np.zeros((p, m))
    )
    _refit(plain(y), plain(v), plain(x), plain(rows, np.intp), plain(tau2), out)
    return out
