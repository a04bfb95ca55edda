"""The weighted fit and the inverse of q, which most methods stand on."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from simstudy.core.data import Array, Data, Fit, shared, take_fit
from simstudy.kernels.least_squares import least_squares
from simstudy.kernels.profile import invert_q


def weighted_fit(data: Data, tau2: ArrayLike = 0.0) -> Fit:
    """Weighted least squares with weights 1 / (v + tau2), for one replicate or a batch."""
    tau2 = np.broadcast_to(np.asarray(tau2, dtype=float), data.y.shape[:-1])
    return fit_with_weights(data, 1 / (data.v + tau2[..., None]), tau2)


def fit_with_weights(data: Data, weights: Array, tau2: Array | None = None) -> Fit:
    """Least squares under any positive weights of the shape of `data.y`."""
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


def tau2_at(data: Data, q: ArrayLike) -> Array:
    """For a batch and m values of q, the tau2 (n, m) at which q takes them; 0 above q(0)."""
    return invert_q(data.y, data.v, data.x, np.atleast_1d(np.asarray(q, dtype=float)))
