"""Generalised least squares for studies of several rows, with cluster-robust errors (CR2).

A study's working covariance is V = diag(d) + c c' + u u'. The columns of X are made orthonormal
under the inverse of V, so that the study's residuals have the covariance S = V - X X'. CR2
multiplies them by the symmetric A for which A S A = V, and needs only

    A V⁻¹ X = (V S)^(-1/2) X = (2 / π) ∫ (V S + t²)⁻¹ X dt,  from 0 to ∞.

V S + t² is V² + t² less a term of rank p, and (V - it)⁻¹ = (V + it) (V² + t²)⁻¹. So each node of
the integral costs in proportion to the study's rows, where a matrix root would cost their cube.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.dependent.components import Studies
from simstudy.kernels.optimise import cholesky, solve, solve_lower
from simstudy.kernels.vector.compiler import helper, kernel

MOST_TESTED = 40  # slopes in one test, whose work grows with their fourth power
# The trapezoid rule in log t errs by about exp(-π² / step), and its tails by exp(-3 margin).
_STEP, _MARGIN = 0.55, 5.5
# Where one study alone determines a coefficient, S is singular. The integral then diverges, but
# only in a direction in which the residuals are zero. The ridge guards against rounding.
_SINGULAR, _RIDGE = 1e-10, 1e-14


class ClusterFit(NamedTuple):
    """For n replicates. The last three are NaN unless robust errors were asked for."""

    beta: Array  # (n, p)
    cov: Array  # (n, p, p), under the working model
    robust: Array  # (n, p, p)
    expected: Array  # (n, p): the mean of its diagonal, under the working model
    df: Array  # (n, p + 1): Satterthwaite's for each coefficient, and last Hotelling's for slopes


@helper
def _inverse(z: complex) -> complex:
    return z.conjugate() * (1 / (z.real**2 + z.imag**2))


@helper
def _shifted_solve(
    d: Array, c: Array, u: Array, t: float, z: Array, columns: range, first: int, out: Array
) -> None:
    """(V - it)⁻¹ times some columns of z, for the study whose rows start at `first`. The last row
    of `out` is for scratch."""
    w, cc, cu, uu = out[len(out) - 1], 1 + 0j, 0j, 1 + 0j
    for i in range(len(d)):
        w[i] = _inverse(complex(d[i], -t))
        cc, cu, uu = cc + w[i] * c[i] ** 2, cu + w[i] * (c[i] * u[i]), uu + w[i] * u[i] ** 2
    scale = _inverse(cc * uu - cu * cu)
    for j in columns:
        cz = uz = 0j
        for i in range(len(d)):
            cz, uz = cz + w[i] * (c[i] * z[j, first + i]), uz + w[i] * (u[i] * z[j, first + i])
        by_c, by_u = (uu * cz - cu * uz) * scale, (cc * uz - cu * cz) * scale
        for i in range(len(d)):
            out[j, i] = w[i] * (z[j, first + i] - c[i] * by_c - u[i] * by_u)


@helper
def _orthonormalise(
    data: Studies, studies: range, z: Array, weighted: Array, to_beta: Array, solved: Array
) -> None:
    """Row j < p of z becomes X to_beta[:p, j], and row p the residuals, y + X to_beta[:p, p].
    `weighted` is V⁻¹ times each."""
    start, p = data.first_row[studies.start], data.x.shape[1]
    k = data.first_row[studies.stop] - start
    for j in range(p + 1):
        whole = left = norm = 0.0
        for i in range(k):
            z[j, i] = data.x[start + i, j] if j < p else data.y[start + i]
            whole += z[j, i] ** 2
        for m in range(p + 1):
            to_beta[m, j] = 1.0 if m == j else 0.0
        for sweep in range(2 * j):  # the second time removes what rounding left behind
            m, slope = sweep % j, 0.0
            for i in range(k):
                slope += weighted[m, i] * z[j, i]
            for i in range(k):
                z[j, i] -= slope * z[m, i]
            for n in range(m + 1):
                to_beta[n, j] -= slope * to_beta[n, m]
        if j == p:
            break
        for study in studies:
            own = slice(data.first_row[study], data.first_row[study + 1])
            first = own.start - start
            _shifted_solve(
                data.d[own], data.c[own], data.u[own], 0.0, z, range(j, j + 1), first, solved
            )
            for i in range(own.stop - own.start):
                weighted[j, first + i] = solved[j, i].real
        for i in range(k):
            norm, left = norm + weighted[j, i] * z[j, i], left + z[j, i] ** 2
        scale = 1 / math.sqrt(norm) if left > 1e-27 * whole else math.nan
        for i in range(k):
            z[j, i], weighted[j, i] = z[j, i] * scale, weighted[j, i] * scale
        for n in range(j + 1):
            to_beta[n, j] *= scale


@helper
def _adjust(
    d: Array,
    c: Array,
    u: Array,
    z: Array,
    weighted: Array,
    first: int,
    solved: Array,
    small: Array,
    adjusted: Array,
) -> None:
    """Puts A V⁻¹ X of one study into the rows of `adjusted`. `small` (p + 1, p) is for scratch."""
    p, rows, column = small.shape[1], len(d), small[small.shape[1]]
    for j in range(p):
        for m in range(j + 1):
            small[j, m] = 1.0 + _RIDGE if j == m else 0.0
            for i in range(first, first + rows):
                small[j, m] -= z[j, i] * weighted[m, i]
    cholesky(small, p)
    root, is_singular = 1.0, False  # of a determinant that bounds the least eigenvalue of V⁻¹ S
    for j in range(p):
        if small[j, j] ** 2 > _SINGULAR:
            root = max(root * small[j, j], math.sqrt(_SINGULAR))
        else:
            is_singular = True
    least, most, rank_two = math.inf, 0.0, 0.0
    for i in range(rows):
        least, most, rank_two = min(least, d[i]), max(most, d[i]), rank_two + c[i] ** 2 + u[i] ** 2
        for j in range(p):
            adjusted[j, i] = weighted[j, first] / root if rows == 1 and not is_singular else 0.0
    if rows == 1:
        return
    t = least * root * math.exp(-_MARGIN)
    nodes = int((math.log((most + rank_two) / t) + _MARGIN) / _STEP) + 2
    for node in range(nodes):
        _shifted_solve(d, c, u, t, z, range(p), first, solved)
        for j in range(p):
            for m in range(j + 1):
                small[j, m] = 1.0 + _RIDGE if j == m else 0.0
                for i in range(rows):
                    small[j, m] -= z[j, first + i] * solved[m, i].real
        cholesky(small, p)
        weight = 2 / math.pi * _STEP
        if node == 0 or node == nodes - 1:  # the nodes beyond would add a geometric series
            weight /= 1 - math.exp(-_STEP)
        for j in range(p):
            for m in range(p):
                column[m] = 0.0
                for i in range(rows):
                    column[m] += z[m, first + i] * solved[j, i].imag
            solve(small, p, column)
            for i in range(rows):
                term = solved[j, i].imag
                for m in range(p):
                    term += solved[m, i].real * column[m]
                adjusted[j, i] += weight * term
        t *= math.exp(_STEP)


@helper
def _degrees_of_freedom(
    own: Array, fitted: Array, first: int, count: int, small: Array, turned: Array, earlier: Array
) -> float:
    """Of the Wishart matrix that has the total variance of the robust covariance of `count`
    coefficients (Tipton and Pustejovsky 2015). For one, these are Satterthwaite's.

    The scores of studies g and h have the covariance `own[g]` if they are the same, and otherwise
    minus `fitted[g]` times the transpose of `fitted[h]`.
    """
    p, total = own.shape[1], 0.0
    for s in range(count):
        for t in range(s + 1):
            small[s, t] = 0.0
            for study in range(len(own)):
                small[s, t] += own[study, first + s, first + t]
    cholesky(small, count)
    for a in range(count * p):
        for b in range(count * p):
            earlier[a, b] = 0.0
    square, f, half = turned[0], turned[1], turned[2]
    for study in range(len(own)):
        for s in range(count):
            for t in range(count):
                half[s, t] = own[study, first + s, first + t]
            solve_lower(small, count, half[s])
        trace = 0.0
        for s in range(count):
            for t in range(count):
                square[s, t] = half[t, s]
            solve_lower(small, count, square[s])
            trace += square[s, s]
            for t in range(count):
                total += square[s, t] ** 2
        total += trace**2
        for a in range(p):
            for s in range(count):
                f[a, s] = fitted[study, first + s, a]
            solve_lower(small, count, f[a])
        for is_adding in (False, True):  # pairs with the earlier studies, and then joins them
            for a in range(p):
                for s in range(count):
                    for b in range(p):
                        for t in range(count):
                            pair, at = f[a, s] * f[b, t], (a * count + s, b * count + t)
                            if is_adding:
                                earlier[at] += pair
                            else:
                                crossed = earlier[a * count + t, b * count + s]
                                total += 2 * pair * (earlier[at] + crossed)
    return count * (count + 1) / total


@kernel
def _fit(
    data: Studies, longest: int, most_studies: int, slopes: int, is_robust: bool, out: ClusterFit
) -> None:
    p, tested = data.x.shape[1], max(1, slopes)
    z, weighted = np.empty((p + 1, longest)), np.empty((p, longest))
    adjusted, solved = np.empty((p, longest)), np.empty((p + 1, longest), np.complex128)
    to_beta, small, scores = np.empty((p + 1, p + 1)), np.empty((p + 1, p)), np.empty((3, p))
    own, fitted = np.empty((most_studies, p, p)), np.empty((most_studies, p, p))
    turned, earlier = np.empty((3, p, p)), np.empty((tested * p, tested * p))
    for r in range(len(out.beta)):
        studies = range(data.first_study[r], data.first_study[r + 1])
        _orthonormalise(data, studies, z, weighted, to_beta, solved)
        for a in range(p):
            out.beta[r, a] = 0.0 - to_beta[a, p]
            for b in range(p):
                for m in range(max(a, b), p):
                    out.cov[r, a, b] += to_beta[a, m] * to_beta[b, m]
        if not is_robust or math.isnan(to_beta[0, p]):
            continue
        for at in range(len(studies)):
            rows = slice(data.first_row[studies.start + at], data.first_row[studies.start + at + 1])
            d, c, u = data.d[rows], data.c[rows], data.u[rows]
            first = rows.start - data.first_row[studies.start]
            _adjust(d, c, u, z, weighted, first, solved, small, adjusted)
            for a in range(p):  # in place, to the coefficients of X itself
                scores[0, a] = scores[1, a] = scores[2, a] = 0.0
                for m in range(p):
                    fitted[at, a, m] = 0.0
                for i in range(len(d)):
                    entry = 0.0
                    for m in range(a, p):
                        entry += to_beta[a, m] * adjusted[m, i]
                    adjusted[a, i] = entry
                    scores[0, a] += entry * z[p, first + i]
                    scores[1, a] += entry * c[i]
                    scores[2, a] += entry * u[i]
                    for m in range(p):
                        fitted[at, a, m] += entry * z[m, first + i]
            for a in range(p):
                for b in range(p):
                    variance = scores[1, a] * scores[1, b] + scores[2, a] * scores[2, b]
                    for i in range(len(d)):
                        variance += adjusted[a, i] * d[i] * adjusted[b, i]
                    for m in range(p):
                        variance -= fitted[at, a, m] * fitted[at, b, m]
                    own[at, a, b] = variance
                    out.robust[r, a, b] += scores[0, a] * scores[0, b]
                out.expected[r, a] += own[at, a, a]
        for a in range(p + (slopes > 0)):
            first, count = (a, 1) if a < p else (p - slopes, slopes)
            out.df[r, a] = _degrees_of_freedom(
                own[: len(studies)], fitted, first, count, small, turned, earlier
            )


def cluster_fit(data: Studies, *, robust: bool, slopes: int = 0) -> ClusterFit:
    """`slopes` counts the last coefficients, which are also tested together."""
    rows, p = np.diff(data.first_row[data.first_study]), data.x.shape[1]
    n, most = len(rows), int(np.diff(data.first_study).max()) if robust else 0
    sums = (np.full((n, *shape), 0.0 if robust else np.nan) for shape in ((p, p), (p,)))
    out = ClusterFit(np.empty((n, p)), np.zeros((n, p, p)), *sums, np.full((n, p + 1), np.nan))  # type: ignore[call-arg]
    _fit(data.for_kernels(), int(rows.max()), most, slopes, robust, out)
    return out
