"""Parts of P = W - W X (X'WX)^-1 X'W, the matrix of the quadratic form q, without forming it.

The usual formulas subtract nearly equal numbers where one trial holds almost all the weight. So
the columns of P that belong to such trials come from regressing their indicators on X.
"""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array, Data, Fit
from simstudy.kernels.least_squares import least_squares


def _columns(data: Data, fit: Fit, rows: Array, trials: Array) -> tuple[Array, Array]:
    """Some replicates' columns of P, and their entries on the diagonal."""
    indicator = (np.arange(data.k) == trials[:, None]).astype(float)
    _, _, q, residuals, _ = least_squares(indicator, data.x[rows], fit.weights[rows])
    return fit.weights[rows] * residuals, q


def residual_shares(data: Data, fit: Fit) -> Array:
    """One minus each trial's leverage, (n, k). Times the weights, it is the diagonal of P."""
    shares = 1 - fit.leverage
    rows, trials = np.nonzero(shares < 1e-4)
    if len(rows):
        shares[rows, trials] = _columns(data, fit, rows, trials)[1] / fit.weights[rows, trials]
    return shares


def orthogonal_columns(data: Data, fit: Fit) -> Array:
    """The columns of W^(1/2) X, each less its projection on those before it, (n, p, k)."""
    x, w = data.x, fit.weights
    later = [least_squares(x[..., j], x[..., :j], w)[3] for j in range(1, data.p)]
    return np.stack([x[..., 0], *later], axis=1) * np.sqrt(w)[:, None]


def trace_of_square(data: Data, fit: Fit) -> Array:
    """tr(P²), the sum of the squared entries of P, (n,)."""
    heavy = fit.leverage > 0.5
    light_weights = np.where(heavy, 0.0, fit.weights)
    basis = orthogonal_columns(data, fit)
    basis /= np.linalg.norm(basis, axis=-1, keepdims=True)
    gram = (basis * light_weights[:, None]) @ basis.swapaxes(1, 2)
    trace = (light_weights**2 * (1 - 2 * fit.leverage)).sum(axis=-1) + (gram**2).sum(axis=(1, 2))
    rows, trials = np.nonzero(heavy)
    columns, _ = _columns(data, fit, rows, trials)
    # An entry that pairs a heavy trial with a light one also stands for its mirror image.
    np.add.at(trace, rows, (columns**2 * (2 - heavy[rows])).sum(axis=-1))
    return np.asarray(trace)
