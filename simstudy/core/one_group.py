"""Effect sizes and their variances from studies of a single group, simulated or real."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array, Data
from simstudy.core.errors import InputError, listing

ONE_GROUP_MEASURES = ("zcor", "logit")
PROPORTION_ZERO_RULES = ("add", "add-all", "one", "none")


def fisher_z(correlation: Array, size: Array) -> Data:
    """Fisher's z of a sample correlation, with the variance 1 / (size - 3)."""
    with np.errstate(all="ignore"):
        return _where_finite(np.arctanh(correlation), 1 / (size - 3.0), size, "zcor")


def log_odds(events: Array, size: Array, *, zero_cells: str = "add") -> Data:
    """The log odds of a proportion. The rules for zero cells are those of `effect_sizes`."""
    if zero_cells not in PROPORTION_ZERO_RULES:
        raise InputError(
            f'"zero_cells" cannot be "{zero_cells}" for the measure "logit". '
            f"It can be: {listing(PROPORTION_ZERO_RULES)}."
        )
    a, b = 1.0 * events, 1.0 * (size - events)
    if zero_cells == "one":
        shift = 1.0 * (a == 0) - (b == 0)
        a, b = a + shift, b - shift
    elif zero_cells != "none":
        added = 0.5 * ((a == 0) | (b == 0) | (zero_cells == "add-all"))
        a, b = a + added, b + added
    with np.errstate(all="ignore"):
        return _where_finite(np.log(a / b), 1 / a + 1 / b, size, "logit")


def _where_finite(y: Array, v: Array, size: Array, measure: str) -> Data:
    exists = np.isfinite(y) & np.isfinite(v) & (v > 0)
    y, v = np.where(exists, y, np.nan), np.where(exists, v, np.nan)
    return Data(y, v, size=size, measure=measure)
