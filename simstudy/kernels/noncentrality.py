"""The non-centrality at which a chi-squared variate has a given quantile.

SciPy searches for each root afresh. For given degrees of freedom and probability, the root is a
smooth function of the quantile, so it is interpolated between a few of SciPy's, to about 1e-11.
"""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from simstudy.core.data import Array

DEGREE = 24  # of each polynomial, which serves while the quantile doubles


def noncentrality(q: Array, df: int, probability: float) -> Array:
    """For each q, where P(X <= q) is the probability, or 0 if even the central law has less."""
    found = np.where(np.isnan(q), np.nan, 0.0)
    # The series behind chndtrinc is slow for a large q, whose root is by then normal with mean
    # sqrt(noncentrality + df - 1) and variance 1. That errs by under 1e-4 standard deviations.
    large = q > 2e4 * (df + 50)
    found[large] = (np.sqrt(q[large]) - special.ndtri(probability)) ** 2 - (df - 1)
    central = special.chdtri(df, 1 - probability)
    if (solved := ~large & (q > central)).any():
        fraction, doublings = np.frexp(q[solved] / central)
        pieces, piece = np.unique(doublings, return_inverse=True)
        series = np.array([_series(df, probability, central * 2.0**n) for n in pieces])
        found[solved] = chebyshev.chebval(4 * fraction - 3, series[piece].T, tensor=False)
    return np.maximum(0, found)


@functools.lru_cache(maxsize=4096)
def _series(df: int, probability: float, top: float) -> Array:
    """Chebyshev coefficients for quantiles between half of `top` and `top`."""
    return chebyshev.chebinterpolate(
        lambda x: special.chndtrinc(top * (x + 3) / 4, df, probability), DEGREE
    )
