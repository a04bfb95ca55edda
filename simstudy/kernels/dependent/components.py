"""Restricted maximum likelihood for the variances between and within studies.

A study's covariance is diag(d + omega2) + c c' + tau2 u u'. At a given omega2, its rows reduce to
one weighted mean with a variance, and to sums of squares within. So the search over tau2, which is
inside that over omega2, costs as much as for one row a study.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.least_squares import orthogonalise
from simstudy.kernels.optimise import cholesky, minimiser
from simstudy.kernels.vector.compiler import helper, kernel, plain

_STEP = 0.7  # in log(1 + variance / its scale)


class Studies(NamedTuple):
    """The rows of many replicates end to end, with each study's together."""

    y: Array
    x: Array
    d: Array
    c: Array
    u: Array
    first_row: Array  # of each study, and last the number of rows
    first_study: Array  # of each replicate, and last the number of studies

    def for_kernels(self) -> Studies:
        return Studies(*map(plain, self[:5]), *(plain(own, np.intp) for own in self[5:]))


class _Work(NamedTuple):
    """Of one replicate."""

    z: Array  # (p + 1, rows): the columns of [X y], made orthogonal, which keeps their digits
    d: Array
    c: Array
    u: Array
    edges: Array  # of its studies, among its rows
    w: Array
    means: Array  # (studies, p + 1)
    variances: Array  # of those means, without tau2
    within: Array  # (p + 1, p + 1)
    total: Array
    along_c: Array  # (p + 1,)
    state: Array


_REACH, _OMEGA2_SCALE, _TAU2_SCALE, _TAU2 = range(4)


@helper
def _with_logarithm(logs: float, product: float, factor: float) -> tuple[float, float]:
    """A sum of logarithms, of which few are taken."""
    product *= factor
    return (logs + math.log(product), 1.0) if product > 1e100 else (logs, product)


@helper
def _deviance_between(t: float, work: _Work) -> float:
    tau2, size, total = work.state[_TAU2_SCALE] * math.expm1(t), len(work.total), work.total
    logs, product = 0.0, 1.0
    for j in range(size):
        for m in range(j + 1):
            total[j, m] = work.within[j, m]
    for study in range(len(work.edges) - 1):
        logs, product = _with_logarithm(logs, product, 1 + tau2 / work.variances[study])
        weight = 1 / (work.variances[study] + tau2)
        for j in range(size):
            weighted = weight * work.means[study, j]
            for m in range(j + 1):
                total[j, m] += weighted * work.means[study, m]
    cholesky(total, size - 1)
    q = total[size - 1, size - 1]
    for j in range(size - 1):
        for m in range(j):
            total[size - 1, j] -= total[size - 1, m] * total[j, m]
        total[size - 1, j] /= total[j, j]
        q -= total[size - 1, j] ** 2
        logs += 2 * math.log(total[j, j])
    return float(logs + math.log(product) + q)


_best_tau2 = minimiser(_deviance_between, _STEP)


@helper
def _deviance(t: float, work: _Work) -> float:
    """At an omega2 and its best tau2, which is left in the state."""
    z, c, u, w, along_c = work.z, work.c, work.u, work.w, work.along_c
    omega2, size = work.state[_OMEGA2_SCALE] * math.expm1(t), len(work.total)
    logs, product, least = 0.0, 1.0, math.inf
    for j in range(size):
        for m in range(j + 1):
            work.within[j, m] = 0.0
    for study in range(len(work.edges) - 1):
        rows, mean = range(work.edges[study], work.edges[study + 1]), work.means[study]
        cc, cu, uu = 1.0, 0.0, 0.0
        for i in rows:
            w[i] = 1 / (work.d[i] + omega2)
            logs, product = _with_logarithm(logs, product, 1 + omega2 / work.d[i])
            cc, cu, uu = cc + w[i] * c[i] ** 2, cu + w[i] * c[i] * u[i], uu + w[i] * u[i] ** 2
        logs, product = _with_logarithm(logs, product, cc)
        variance = work.variances[study] = 1 / (uu - cu * cu / cc)
        least = min(least, variance)
        for j in range(size):
            cz = uz = 0.0
            for i in rows:
                cz, uz = cz + w[i] * c[i] * z[j, i], uz + w[i] * u[i] * z[j, i]
            mean[j] = (uz - cu * cz / cc) * variance
            along_c[j] = cz - cu * mean[j]
            for m in range(j + 1 if len(rows) > 1 else 0):
                products = -along_c[j] * along_c[m] / cc
                for i in rows:
                    products += w[i] * (z[j, i] - u[i] * mean[j]) * (z[m, i] - u[i] * mean[m])
                work.within[j, m] += products
    work.state[_TAU2_SCALE] = least
    best, lowest = _best_tau2(math.log1p(work.state[_REACH] / least), work)
    work.state[_TAU2] = least * math.expm1(best)
    return float(logs + math.log(product) + lowest)


_best_omega2 = minimiser(_deviance, _STEP)


@kernel
def _components(data: Studies, longest: int, tau2: Array, omega2: Array) -> None:
    size = data.x.shape[1] + 1
    z, w, means = np.empty((size, longest)), np.empty(longest), np.empty((longest, size))
    within, total, along_c = np.empty((size, size)), np.empty((size, size)), np.empty(size)
    variances, edges, state = np.empty(longest), np.empty(longest + 1, np.intp), np.empty(4)
    for r in range(len(tau2)):
        first, count = data.first_study[r], data.first_study[r + 1] - data.first_study[r]
        for study in range(count + 1):
            edges[study] = data.first_row[first + study] - data.first_row[first]
        own = slice(data.first_row[first], data.first_row[first + count])
        d, c, u = data.d[own], data.c[own], data.u[own]
        for i in range(len(d)):
            w[i] = 1 / (d[i] + c[i] ** 2)
        orthogonalise(data.y[own], data.x[own], w, z, total, along_c)
        state[_REACH], state[_OMEGA2_SCALE] = 0.0, math.inf
        for i in range(len(d)):
            state[_REACH] = max(state[_REACH], z[size - 1, i] ** 2)
            state[_OMEGA2_SCALE] = min(state[_OMEGA2_SCALE], d[i])
        work = _Work(
            z, d, c, u, edges[: count + 1], w, means, variances, within, total, along_c, state
        )
        t = math.nan if math.isnan(along_c[size - 2]) else 0.0  # collinear columns
        if count < len(d) and t == 0:  # with one row a study, only the sum of the two is known
            t = _best_omega2(math.log1p(state[_REACH] / state[_OMEGA2_SCALE]), work)[0]
        _deviance(t, work)
        tau2[r], omega2[r] = state[_TAU2], state[_OMEGA2_SCALE] * math.expm1(t)


def variance_components(data: Studies) -> tuple[Array, Array]:
    """The global maximum over tau2 >= 0 and omega2 >= 0, for each replicate."""
    rows = np.diff(data.first_row[data.first_study])
    tau2, omega2 = np.empty(len(rows)), np.empty(len(rows))
    _components(data.for_kernels(), int(rows.max()), tau2, omega2)
    return tau2, omega2
