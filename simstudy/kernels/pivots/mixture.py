"""Quantiles of the pivots L and R without simulation.

Given the pivot T for tau2, a coefficient's pivot is normal around the fit at T. T is zero with
the probability that chi-squared exceeds q(0), and otherwise has the density f(q(T)) |q'(T)|.
Quadrature turns this into a finite mixture of normals.

The quadrature runs over s = log(1 + T / min v), in which the fit has no narrow turns however
unequal the variances. The density does, for large k, so its quantiles cut the range into panels.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from simstudy.core.data import Array
from simstudy.kernels.least_squares import refits
from simstudy.kernels.normal_mixtures import ragged_quantiles
from simstudy.kernels.profile import invert_q
from simstudy.kernels.vector.compiler import plain

NODES = 6  # in a panel
MAX_PANEL = 1.5  # in s
MAX_DRIFT = 2.0  # of a coefficient within a panel, in its standard errors
MAX_LOST_MASS = 1e-6
CHUNK_NUMBERS = 1_000_000
_CUTS = np.array([7.0, 5.0, 3.2, 1.6, 0.0, -1.6, -3.2, -5.0, -7.0])  # normal scores of q
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(NODES)


def _nodes(cuts: Array, q: Array) -> tuple[Array, Array, Array]:
    """The replicate, s and weight of each node, for cuts (n, m) in s at which q is as given."""
    widths = np.diff(cuts)
    # By Cauchy and Schwarz, the square of a coefficient's drift is at most the fall in q times
    # the rise in s.
    drift = np.sqrt(np.abs(np.diff(q) * widths))
    counts = np.ceil(np.maximum(widths / MAX_PANEL, drift / MAX_DRIFT))
    counts = np.where(np.isfinite(counts), counts, 0).astype(np.intp).ravel()
    gap = np.repeat(np.arange(counts.size), counts)
    place = np.arange(len(gap)) - (counts.cumsum() - counts)[gap]
    width = (widths.ravel()[gap] / counts[gap])[:, None]
    s = cuts[:, :-1].ravel()[gap, None] + width * (place[:, None] + (1 + _POINTS) / 2)
    return np.repeat(gap // widths.shape[1], NODES), s.ravel(), (width * _WEIGHTS / 2).ravel()


def _mixtures(y: Array, v: Array, x: Array) -> tuple[Array, Array, Array, Array]:
    """Where each replicate's components start, and their weights, means (p, m) and SDs (p, m)."""
    n, k, p = x.shape
    shape, least, replicates = (k - p) / 2, v.min(axis=1), np.arange(n)
    below, above = special.ndtr(_CUTS), special.ndtr(-_CUTS)
    targets = 2 * np.where(
        _CUTS < 0, special.gammaincinv(shape, below), special.gammainccinv(shape, above)
    )
    q0 = refits(y, v, x, replicates, np.zeros(n)).q
    cuts = np.log1p(invert_q(y, v, x, targets) / least[:, None])
    rows, s, weights = _nodes(cuts, np.minimum(targets, q0[:, None]))

    starts = np.searchsorted(rows, replicates)
    rows, s = np.insert(rows, starts, replicates), np.insert(s, starts, 0.0)
    weights = np.insert(weights, starts, 0.0)
    starts += replicates  # each replicate now opens with its component at T = 0
    fits = refits(y, v, x, rows, least[rows] * np.expm1(s))
    half_q = np.where(weights > 0, fits.q / 2, 1.0)
    density = np.exp(special.xlogy(shape - 1, half_q) - half_q - special.gammaln(shape)) / 2
    weights *= density * fits.fall * least[rows] * np.exp(s)
    weights[starts] = special.gammaincc(shape, q0 / 2)
    mass = np.add.reduceat(weights, starts)
    weights /= np.where(np.abs(mass - 1) < MAX_LOST_MASS, mass, np.nan)[rows]
    return np.append(starts, len(rows)), weights, fits.beta, np.sqrt(fits.variance)


def mixture_quantiles(y: Array, v: Array, x: Array, probabilities: Array) -> Array:
    """The quantiles of each coefficient's pivot, (n, p, probabilities)."""
    n, _, p = x.shape
    out = np.empty((n, p, len(probabilities)))
    step = max(1, CHUNK_NUMBERS // (p * 20 * NODES))
    for first in range(0, n, step):
        rows = slice(first, first + step)
        mixtures = _mixtures(plain(y[rows]), plain(v[rows]), plain(x[rows]))
        out[rows] = ragged_quantiles(*mixtures, probabilities)
    return out
