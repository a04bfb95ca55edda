"""Models of studies of a single group."""

from __future__ import annotations

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data
from simstudy.core.decorators import model
from simstudy.core.effect_sizes import PROPORTION_ZERO_RULES, fisher_z, log_odds
from simstudy.core.parameters import Parameter
from simstudy.models.random_effects import DISTRIBUTION, mean_effects, true_effects, true_variances


def _size(least: int) -> dict[str, Parameter]:
    size = Parameter("the study size", per_study=True, integer=True, at_least=least, at_most=1e15)
    return {"size": size}


@model(
    "correlation",
    batched=True,
    parameters=_size(4) | DISTRIBUTION,
    independent=True,
    random_effects=True,
)
def correlation(
    rng: np.random.Generator,
    x: Array,
    beta: Array,
    tau2: Array,
    size: Array,
    distribution: str = "normal",
    shape: Array | None = None,
) -> Data:
    """Correlations of bivariate normal samples. The effects are Fisher's z ("zcor").

    Each correlation r has its exact distribution, by Bartlett's decomposition of the sums of
    squares and products.
    """
    slope = np.sinh(true_effects(rng, x, beta, tau2, distribution, shape))  # rho / sqrt(1 - rho^2)
    explained = rng.normal(slope * np.sqrt(rng.chisquare(size - 1)))
    return fisher_z(explained / np.sqrt(explained**2 + rng.chisquare(size - 2)), size)


_ZERO_CELLS = {"zero_cells": Parameter("the rule for zero cells", choices=PROPORTION_ZERO_RULES)}


@model(
    "proportion",
    batched=True,
    parameters=_size(1) | _ZERO_CELLS | DISTRIBUTION,
    independent=True,
    random_effects=True,
)
def proportion(
    rng: np.random.Generator,
    x: Array,
    beta: Array,
    tau2: Array,
    size: Array,
    zero_cells: str = "add",
    distribution: str = "normal",
    shape: Array | None = None,
) -> Data:
    """Binomial event counts in one group. The effects are log odds ("logit")."""
    risk = special.expit(true_effects(rng, x, beta, tau2, distribution, shape))
    return log_odds(rng.binomial(size.astype(np.int64), risk), size, zero_cells=zero_cells)


@true_variances("correlation")
def _correlation_variances(size: Array) -> Array:
    return 1 / (size - 3)


@true_variances("proportion")
def _proportion_variances(x: Array, beta: Array, size: Array) -> Array:
    """The large-sample variances at the expected counts of studies with the mean effect."""
    return log_odds(size * special.expit(mean_effects(x, beta)), size, zero_cells="none").v
