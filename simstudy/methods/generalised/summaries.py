"""A pivot's median and central intervals, from its quantiles."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array, Data
from simstudy.core.estimate import Estimate, Estimates


def median_and_tails(levels: Array) -> Array:
    """The probabilities of the median, then of the lower bounds, then of the upper."""
    return np.concatenate([[0.5], (1 - levels) / 2, (1 + levels) / 2])


def from_quantiles(quantiles: Array) -> Estimate:
    """From the quantiles (n, 1 + 2L) at `median_and_tails`."""
    lower, upper = np.split(quantiles[:, 1:], 2, axis=-1)
    return Estimate(value=quantiles[:, 0], lower=lower, upper=upper)


def coefficients_from_quantiles(data: Data, quantiles: Array) -> Estimates:
    """Likewise, from (n, p, 1 + 2L)."""
    return {name: from_quantiles(quantiles[:, j]) for j, name in enumerate(data.coefficient_names)}
