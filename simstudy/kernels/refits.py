"""Weighted fits of chosen replicates at chosen values of tau2, without their residuals."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.compiler import kernel, plain
from simstudy.kernels.least_squares import orthogonalise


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
