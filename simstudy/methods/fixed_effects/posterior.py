"""The normal hierarchical model given tau2 (Domínguez Islas 2015, Table 3.1), the priors on
tau2, and its posterior by quadrature in u = log(tau2).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import ContractError
from simstudy.core.parameters import Parameter
from simstudy.methods.fixed_effects.common import number_option, word_option

_CHUNK_NUMBERS = 50_000
_ZERO_UP, _POSITIVE = Parameter(at_least=0), Parameter(above=0)
_LOGARITHM = Parameter(at_least=-130, at_most=130)

# Each prior's hyperparameters, with their bounds and their values in Table B.1.
_HYPERPARAMETERS: dict[str, dict[str, tuple[Parameter, float]]] = {
    "uniform": {"min": (_ZERO_UP, 0), "max": (_POSITIVE, 1000)},
    "gamma": {"shape": (_POSITIVE, 0.001), "rate": (_POSITIVE, 0.001)},
    "log-uniform": {"min": (_LOGARITHM, -10), "max": (_LOGARITHM, 10)},
    "uniform-precision": {"min": (_POSITIVE, 0.001), "max": (_POSITIVE, 1000)},
    "pareto": {"shape": (Parameter(at_least=0.1), 1), "min": (_POSITIVE, 0.001)},
    "uniform-sd": {"min": (_ZERO_UP, 0), "max": (_POSITIVE, 100)},
    "half-normal": {"variance": (_POSITIVE, 100)},
}

_FIRST_CELLS, _ROUNDS, _SPLITS = 64, 16, 24
_NEGLIGIBLE = 30.0  # a fall in the log density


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

    def effects(self, row: int, tau2: Array) -> tuple[Array, Array]:
        """The posterior means and variances of one replicate's effects, (m, k), given tau2 (m,)."""
        y, v, tau2 = self.y[row], self.v[row], tau2[:, None]
        _, _, mu, _, mu_variance = self._moments(y, v, self.nu[row], tau2)
        shrunk = v / (v + tau2)
        return y + shrunk * (mu - y), shrunk * (tau2 + shrunk * mu_variance)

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


@dataclass(frozen=True)
class Prior:
    """The log density power u - decay exp(u) - rate exp(-u), for u from `low` to `high`."""

    power: float
    decay: float = 0.0
    rate: float = 0.0
    low: float = -math.inf
    high: float = math.inf

    def log_density(self, u: Array) -> Array:
        density = self.power * u - self.decay * np.exp(u)
        return density - self.rate * np.exp(-u) if self.rate else density


def named_prior(name: object, hyperparameters: object) -> Prior:
    """The prior that the options of `bayes-hierarchical` describe."""
    known = _HYPERPARAMETERS[word_option("prior", name, _HYPERPARAMETERS)]
    if not isinstance(hyperparameters, list | tuple) or len(hyperparameters) not in (0, len(known)):
        raise ContractError(
            f'the option "hyperparameters" of the prior "{name}" must be the list '
            f"[{', '.join(known)}], not {hyperparameters!r}"
        )
    given = hyperparameters or [default for _, default in known.values()]
    values = [
        number_option(f"hyperparameters: {key}", value, bounds)
        for (key, (bounds, _)), value in zip(known.items(), given, strict=True)
    ]
    first, second = values[0], values[-1]
    if "max" in known and first >= second:
        raise ContractError(f'the min of the prior "{name}" must be below its max, not {given!r}')
    if name == "log-uniform":
        return Prior(0, low=first, high=second)
    log_first, log_second = math.log(first) if first else -math.inf, math.log(second)
    return {
        "uniform": Prior(1, low=log_first, high=log_second),
        "gamma": Prior(-first, rate=second),
        "uniform-precision": Prior(-1, low=-log_second, high=-log_first),
        "pareto": Prior(first, high=-log_second),
        "uniform-sd": Prior(0.5, low=2 * log_first, high=2 * log_second),
        "half-normal": Prior(0.5, decay=0.5 / second),
    }[str(name)]


@dataclass(frozen=True)
class Posterior:
    """A density of u whose logarithm is linear between `nodes` (n, m + 1).

    Over each of the m cells the log density changes by `rise`, and it has the probability `mass`.
    """

    nodes: Array
    rise: Array
    mass: Array

    @property
    def weights(self) -> Array:
        """For integrating a smooth function from its values at the nodes."""
        size = np.maximum(np.abs(self.rise), 1e-4)
        centroid = 0.5 + np.sign(self.rise) * (0.5 / np.tanh(size / 2) - 1 / size)
        upper = self.mass * centroid
        return np.pad(self.mass - upper, ((0, 0), (0, 1))) + np.pad(upper, ((0, 0), (1, 0)))

    def quantiles(self, row: int, probabilities: Array) -> Array:
        """The quantiles of tau2 in one replicate."""
        nodes, mass = self.nodes[row], self.mass[row]
        below = np.concatenate([[0.0], mass.cumsum()])
        wanted = np.clip(probabilities, 1e-15, 1 - 1e-15) * below[-1]
        cell = np.minimum(np.searchsorted(below, wanted) - 1, len(mass) - 1)
        part, rise = (wanted - below[cell]) / mass[cell], self.rise[row, cell]
        # The exponential's quantile is taken from the higher end, where it cannot overflow.
        fall = -np.maximum(np.abs(rise), 1e-12)
        part = np.clip(np.where(rise > 0, 1 - part, part), 0, 1 - 1e-16)
        way = np.log1p(part * np.expm1(fall)) / fall
        return np.exp(nodes[cell] + np.diff(nodes)[cell] * np.where(rise > 0, 1 - way, way))


def _range(model: Conjugate, prior: Prior) -> tuple[Array, Array]:
    """Bounds on u that leave out a negligible part of the posterior."""
    n, k = model.y.shape
    low, high = np.full(n, prior.low), np.full(n, prior.high)
    if prior.high == math.inf:  # beyond the data's scale, the likelihood falls as tau^(1 - k)
        squares = ((model.y - model.nu[:, None]) ** 2 + model.v).sum(axis=-1)
        high = np.log(squares + prior.rate) + 2 * _NEGLIGIBLE
    if prior.rate:
        low[:] = math.log(prior.rate / (_NEGLIGIBLE * (k - prior.power)))
    elif prior.low == -math.inf:  # far below the least variance, the likelihood is flat
        flat = np.minimum(-np.log(k / model.v.min(axis=-1) + prior.decay), high)
        low = flat - _NEGLIGIBLE / prior.power
    return low, high


def tau2_posterior(model: Conjugate, prior: Prior) -> Posterior:
    """Start from even cells, and halve those that matter most, a fixed number of times."""

    def log_density(u: Array) -> Array:
        return prior.log_density(u) + model.log_likelihood(np.exp(u))

    low, high = _range(model, prior)
    nodes = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, _FIRST_CELLS + 1)
    heights = log_density(nodes)
    for _ in range(_ROUNDS):
        cells = np.argpartition(_priority(nodes, heights), -_SPLITS, axis=-1)[:, -_SPLITS:]
        middles = np.take_along_axis(nodes[:, :-1] + nodes[:, 1:], cells, axis=-1) / 2
        nodes, heights = np.hstack([nodes, middles]), np.hstack([heights, log_density(middles)])
        order = nodes.argsort(axis=-1, kind="stable")
        nodes, heights = (np.take_along_axis(a, order, axis=-1) for a in (nodes, heights))
    heights -= heights.max(axis=-1, keepdims=True)
    rise = np.diff(heights)
    fall = -np.maximum(np.abs(rise), 1e-12)
    peak = np.exp(np.maximum(heights[:, :-1], heights[:, 1:]))
    mass = np.diff(nodes) * peak * np.expm1(fall) / fall
    return Posterior(nodes, rise, mass / mass.sum(axis=-1, keepdims=True))


def _priority(nodes: Array, heights: Array) -> Array:
    """A cell errs as its density times its width cubed. Before all others come the cells beside
    a sharp local maximum, for they may hide a peak of any height."""
    rise = np.diff(heights)
    width = np.maximum(np.diff(nodes), 1e-300)
    priority = np.maximum(heights[:, :-1], heights[:, 1:]) + 3 * np.log(width)
    sharp = (rise[:, :-1] > 0) & (rise[:, 1:] <= 0) & (rise[:, :-1] - rise[:, 1:] > 1)
    priority[:, :-1][sharp] = priority[:, 1:][sharp] = np.inf
    return priority
