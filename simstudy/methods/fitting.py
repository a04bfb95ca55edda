"""The weighted fit, the inverse of q and the matrix of q, which most methods stand on.

The usual formulas subtract nearly equal numbers where one trial holds almost all the weight. So
the columns of P that belong to such trials come from regressing their indicators on X.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from simstudy.core.data import Array, Data, Fit, completed, shared, take_fit
from simstudy.core.errors import ContractError
from simstudy.core.ragged import Ragged
from simstudy.kernels.least_squares import least_squares, ragged_least_squares
from simstudy.kernels.profile import invert_q


def weighted_fit(data: Data, tau2: ArrayLike = 0.0) -> Fit:
    """Weighted least squares with weights 1 / (v + tau2), for one replicate or a batch.

    Examples:
        >>> data = simstudy.Data(y=[0.0, 1.0, 2.0], v=[0.5, 0.5, 0.5])
        >>> fit = simstudy.weighted_fit(data, tau2=0.5)
        >>> print(fit.beta.round(4), fit.se.round(4), fit.q.round(4))
        [1.] [0.5774] 2.0
    """
    data = completed(data)
    if isinstance(data, Ragged):
        tau2 = np.broadcast_to(np.asarray(tau2, dtype=float), len(data.k))
        return fit_with_weights(data, 1 / (data.v + tau2[data.replicate]), tau2)
    tau2 = np.broadcast_to(np.asarray(tau2, dtype=float), data.y.shape[:-1])
    return fit_with_weights(data, 1 / (data.v + tau2[..., None]), tau2)


def fit_with_weights(data: Data, weights: Array, tau2: Array | None = None) -> Fit:
    """Least squares under any positive weights of the shape of `data.y`."""
    if isinstance(data, Ragged):
        beta, cov, q, *by_row = ragged_least_squares(data.y, data.x, weights, data.starts)
        return Fit(
            np.full(len(q), np.nan) if tau2 is None else tau2, beta, cov, q, weights, *by_row
        )
    y, w = np.atleast_2d(data.y, weights)
    beta, cov, q, residuals, leverage = least_squares(y, data.x.reshape(-1, data.k, data.p), w)
    tau2 = np.full(len(y), np.nan) if tau2 is None else np.atleast_1d(tau2)
    fit = Fit(tau2, beta, cov, q, w, residuals, leverage)
    return fit if data.y.ndim == 2 else take_fit(fit, 0)


def fixed_effect_fit(data: Data) -> Fit:
    """The fit at tau2 = 0, computed once for all methods."""
    return shared(data, "fixed-effect fit", lambda: weighted_fit(data))


def ordinary_fit(data: Data) -> Fit:
    """The unweighted fit, computed once for all methods."""
    return shared(data, "ordinary fit", lambda: fit_with_weights(data, np.ones_like(data.v)))


def chosen_weights(data: Data, weights: str | Sequence[float]) -> Array:
    """The trials' weights that a method's option `weights` names or lists."""
    match weights.tolist() if isinstance(weights, np.ndarray) else weights:
        case "inverse-variance":
            return 1 / data.v
        case "inverse-se":
            return 1 / np.sqrt(data.v)
        case "equal":
            return np.ones_like(data.v)
        case "size":
            if data.size is None:
                raise ContractError('weights = "size" needs study sizes, and these data have none')
            return data.size
        case [*numbers] if len(numbers) == data.k and all(map(_is_weight, numbers)):
            return np.broadcast_to(np.array(numbers, float), data.y.shape)
    raise ContractError(
        'weights must be "inverse-variance", "inverse-se", "equal", "size" or a list of '
        f"k = {data.k} positive numbers, not {weights!r:.60}"
    )


def _is_weight(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf


def tau2_at(data: Data, q: ArrayLike) -> Array:
    """For a batch and m values of q, the tau2 (n, m) at which q takes them; 0 above q(0)."""
    return invert_q(data.y, data.v, data.x, np.atleast_1d(np.asarray(q, dtype=float)))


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
