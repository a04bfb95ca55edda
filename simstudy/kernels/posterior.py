"""Draws from the posterior of the normal hierarchical model (Domínguez Islas 2015, §3.2)."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.vector.compiler import kernel, plain
from simstudy.kernels.vector.simd import WIDTH, aligned, load, padded, spread, sqrt, store
from simstudy.kernels.vector.variates import fill_normal, new_state, seed


@kernel
def _draw(
    y: Array,
    v: Array,
    nu: float,
    psi2: float,
    tau2: Array,
    key: Array,
    state: Array,
    normal: Array,
    out: Array,
) -> None:
    k = len(y)
    seed(state, key)
    for at in range(0, len(tau2), WIDTH):
        fill_normal(state, normal)
        t = load(tau2, at)
        total, weighted = spread(0.0), spread(0.0)
        for i in range(k):
            w = 1.0 / (t + v[i])
            total, weighted = total + w, weighted + w * y[i]
        variance = 1.0 / total
        data_share, prior_share = psi2 / (variance + psi2), variance / (variance + psi2)
        mu = data_share * weighted * variance + prior_share * nu
        mu += load(normal, k * WIDTH) * sqrt(data_share * variance)
        # Running weighted moments of the effects less mu, which are exactly 0 where tau2 is.
        mean, squares, precision = spread(0.0), spread(0.0), 0.0
        for i in range(k):
            kept = t / (t + v[i])
            step = kept * (y[i] - mu) + load(normal, i * WIDTH) * sqrt(kept * v[i]) - mean
            share = 1 / v[i] / (precision + 1 / v[i])
            mean, squares = mean + step * share, squares + step * step * (precision * share)
            precision += 1 / v[i]
        store(out, (0, at), mu + mean)
        store(out, (1, at), squares * (1 / precision))
        store(out, (2, at), mu)


def posterior_draws(y: Array, v: Array, nu: float, psi2: float, tau2: Array, key: Array) -> Array:
    """For one replicate, a draw of beta_f, zeta2 and mu (3, draws) given each tau2 (draws,)."""
    draws = len(tau2)
    given, out = np.zeros(padded(draws)), aligned(3, padded(draws))
    given[:draws] = tau2
    scratch = new_state(), aligned((len(y) + 1) * WIDTH)
    _draw(plain(y), plain(v), nu, psi2, plain(given), plain(key, np.uint64), *scratch, out)
    return out[:, :draws]
