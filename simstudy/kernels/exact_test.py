"""Critical values of the test of the mean and tau2 together (Michael et al. 2019)."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import special

from simstudy.core.data import Array
from simstudy.kernels.vector.compiler import kernel, plain
from simstudy.kernels.vector.variates import normals

SIMULATIONS, NODES = 8192, 20
_SETTLED = 1e3  # times the largest variance: a tau2 beyond which the statistic's law stays as it is
_SURE = 0.95  # the chance that a critical value is no lower than the true one


def likelihood_weight(k: int) -> float:
    """The weight of the likelihood ratio beside the Wald statistic, as the authors advise."""
    return 1.2 if k < 6 else 0.6 if k < 10 else 0.2 if k <= 20 else 0.0


@kernel
def _simulate(z: Array, v: Array, tau2: float, trace: float, c: float, out: Array) -> None:
    """The statistic at the true values, for standard normal errors z (k, N). The loops over the
    simulations are the inner ones, so that they run in vector registers."""
    k, n = z.shape
    sums = np.zeros((7, n))
    first, second, chi, estimate, total, ratio = (
        sums[0],
        sums[1],
        sums[2],
        sums[3],
        sums[4],
        sums[5],
    )
    precision = 0.0
    for i in range(k):
        sd, w = math.sqrt(v[i] + tau2), 1 / v[i]
        precision += w
        for j in range(n):
            y = sd * z[i, j]
            first[j] += w * y
            second[j] += w * y * y
            chi[j] += z[i, j] ** 2
    for j in range(n):
        estimate[j] = max(0.0, (second[j] - first[j] ** 2 / precision - (k - 1)) / trace)
        first[j], second[j], ratio[j] = 0.0, 0.0, 1.0
    for i in range(k):
        sd, own = math.sqrt(v[i] + tau2), v[i]
        for j in range(n):
            y, w = sd * z[i, j], 1 / (own + estimate[j])
            total[j] += w
            first[j] += w * y
            second[j] += w * y * y
            ratio[j] *= (own + tau2) * w
    for j in range(n):
        wald = first[j] ** 2 / total[j]
        out[j] = wald + (c / 2 * (chi[j] - second[j] + wald + math.log(ratio[j])) if c else 0.0)


@functools.lru_cache(maxsize=2)
def _errors(k: int) -> Array:
    """The same for all data, so that a replicate's interval does not depend on its batch."""
    return plain(normals(np.column_stack([np.arange(k), np.full(k, k)]), SIMULATIONS))


@functools.lru_cache(maxsize=256)
def critical_values(variances: tuple[float, ...], levels: tuple[float, ...]) -> tuple[Array, Array]:
    """Nodes in log(1 + tau2), and the values there (NODES, L), for variances whose least is 1."""
    v, chances = np.array(variances), np.array(levels)
    nodes = np.log1p(_SETTLED * v.max()) * np.linspace(0, 1, NODES) ** 1.5
    totals = np.cumsum(1 / v)
    trace, k = 2 * (totals[:-1] / v[1:]).sum() / totals[-1], len(v)
    found = np.empty((NODES, SIMULATIONS))
    for node, out in zip(nodes, found, strict=True):
        _simulate(_errors(k), plain(v), math.expm1(node), trace, likelihood_weight(k), out)
    ranks = np.ceil(special.bdtrik(_SURE, SIMULATIONS, chances)).astype(int)
    found.sort(axis=1)
    return nodes, np.where(
        ranks < SIMULATIONS, found[:, np.minimum(ranks, SIMULATIONS - 1)], np.inf
    )
