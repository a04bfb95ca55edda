"""The normal hierarchical model given tau2 (Domínguez Islas 2015, Table 3.1)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simstudy.core.data import Array

_CHUNK_NUMBERS = 50_000


@dataclass(frozen=True)
class Conjugate:
    """Estimates `y` (n, k) with variances `v`, of effects from N(mu, tau2), and mu ~ N(nu, psi2).

    `nu` is (n,), for each replicate's data may have been moved to an origin of their own. The
    methods take m values of tau2 for each replicate, (n, m).
    """

    y: Array
    v: Array
    nu: Array
    psi2: float

    def log_likelihood(self, tau2: Array) -> Array:
        """With mu and the effects integrated out, up to a constant, (n, m)."""
        return self._in_chunks(self._log_likelihood, tau2)[..., 0]

    def moments(self, tau2: Array) -> Array:
        """The posterior mean of beta_f, zeta2 and mu, then the variance of beta_f and mu."""
        return self._in_chunks(self._moments, tau2)

    def _in_chunks(self, compute: Callable[..., list[Array]], tau2: Array) -> Array:
        """`compute` sees the trials along a third axis, so it gets only so much at a time."""
        (n, m), k = tau2.shape, self.y.shape[1]
        width, height = max(1, _CHUNK_NUMBERS // k), max(1, _CHUNK_NUMBERS // (k * m))
        bands = []
        for rows in (slice(r, r + height) for r in range(0, n, height)):
            given = self.y[rows, None], self.v[rows, None], self.nu[rows, None, None]
            parts = (compute(*given, tau2[rows, j : j + width, None]) for j in range(0, m, width))
            bands.append(np.concatenate([np.concatenate(p, axis=-1) for p in parts], axis=1))
        return np.concatenate(bands)

    def _log_likelihood(self, y: Array, v: Array, nu: Array, tau2: Array) -> list[Array]:
        w = 1 / (v + tau2)
        total = _sum(w)
        average, marginal = _sum(w * y) / total, 1 / total + self.psi2
        squares = _sum(w * (y - average) ** 2) + (average - nu) ** 2 / marginal
        return [(_sum(np.log(w)) - np.log(total) - np.log(marginal) - squares) / 2]

    def _moments(self, y: Array, v: Array, nu: Array, tau2: Array) -> list[Array]:
        w, precision = 1 / (v + tau2), _sum(1 / v)
        variance, shares = 1 / _sum(w), 1 / v / precision
        # Each share and its complement are computed apart, to be accurate at the limits.
        data_share = self.psi2 / (variance + self.psi2)
        prior_share = variance / (variance + self.psi2)
        kept, shrunk = tau2 * w, v * w
        mu = data_share * variance * _sum(w * y) + prior_share * nu  # eq. 3.8
        mu_variance = data_share * variance
        from_prior, from_data = prior_share * shrunk, data_share + prior_share * kept
        beta_f = _sum(shares * (from_data * y + from_prior * nu))  # eq. 3.7
        beta_f_variance = _sum(shares * from_data) / precision

        def spread(values: Array) -> Array:
            return _sum(shares * (values - _sum(shares * values)) ** 2)

        # Given mu, an effect is normal with mean mu + kept (y - mu) and variance kept v.
        within = _sum((1 - shares) * kept) / precision
        zeta2 = spread(kept * (y - mu)) + mu_variance * spread(kept) + within
        return [beta_f, zeta2, mu, beta_f_variance, mu_variance]


def _sum(terms: Array) -> Array:
    return np.einsum("...i->...", terms)[..., None]  # far quicker than `sum` over a short axis
