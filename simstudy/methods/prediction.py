"""Intervals for `theta_new`, the true effect of a new trial."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simstudy.core.data import Array, Data, Fit, seeds
from simstudy.core.decorators import interval, method
from simstudy.core.outcome import Estimate, Estimates
from simstudy.kernels.vector.quantiles import quantiles
from simstudy.kernels.vector.variates import normals
from simstudy.methods.generalised import from_quantiles, median_and_tails, pivots

NEEDS = ("intercept-only", "truth=theta_new")


@interval("prediction", batched=True, needs=(*NEEDS, "k>=3"))
def prediction(data: Data, fit: Fit, levels: Array) -> Estimates:
    """The t interval for a new trial's true effect (Higgins, Thompson and Spiegelhalter 2009).

    It has k - 2 degrees of freedom, and the variance tau2 + SE², with the SE of `+wald`.
    """
    sd = np.sqrt(fit.tau2 + fit.se[:, 0] ** 2)
    found = Estimate.symmetric(fit.beta[:, 0], sd, levels, df=data.k - 2)
    return {"theta_new": replace(found, df=None)}  # a prediction tests nothing


@method("gen-prediction", batched=True, needs=NEEDS)
def generalised_prediction(data: Data, levels: Array, draws: int) -> Estimates:
    """The pivot L plus a normal draw with variance T, for a new trial's true effect.

    L and T are the draws of `gen-l` and `gen`, so the interval allows for the uncertainty in tau2.
    """
    keys, found = seeds(data, "new effects"), []
    for rows, drawn in pivots(data, draws):
        effects = drawn[:, 1] + np.sqrt(drawn[:, 0]) * normals(keys[rows], draws)
        found.append(quantiles(effects, median_and_tails(levels)))
    return {"theta_new": from_quantiles(np.concatenate(found))}
