"""Intervals for `theta_new`, the true effect of a new trial."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simstudy.core.data import Array, Data, Fit, seeds
from simstudy.core.decorators import interval, method
from simstudy.core.outcome import Estimate, Estimates
from simstudy.kernels.vector.simd import CHUNK_NUMBERS
from simstudy.kernels.vector.variates import normals
from simstudy.methods.fitting import fixed_effect_fit, weighted_fit
from simstudy.methods.generalised import from_quantiles, median_and_tails, pivots, summarised
from simstudy.methods.tau2.estimators import dersimonian_laird

NEEDS = ("intercept-only", "truth=theta_new")


@interval("prediction", batched=True, needs=(*NEEDS, "k>=3"))
def prediction(data: Data, fit: Fit, levels: Array) -> Estimates:
    """The t interval for a new trial's true effect (Higgins, Thompson and Spiegelhalter 2009).

    It has k - 2 degrees of freedom, and the variance tau2 + SE², with the SE of `+wald`.
    """
    return _t_interval(data, fit, fit.se[:, 0] ** 2, levels)


@interval("prediction-kh", batched=True, needs=(*NEEDS, "k>=3"))
def knapp_hartung_prediction(data: Data, fit: Fit, levels: Array) -> Estimates:
    """As `+prediction`, with the standard error of `+kh` (Partlett and Riley 2017)."""
    return _t_interval(data, fit, fit.se[:, 0] ** 2 * fit.q / data.residual_df, levels)


def _t_interval(data: Data, fit: Fit, variance: Array, levels: Array) -> Estimates:
    found = Estimate.symmetric(fit.beta[:, 0], np.sqrt(fit.tau2 + variance), levels, df=data.k - 2)
    return {"theta_new": replace(found, df=None)}  # a prediction tests nothing


@method("prediction-bootstrap", batched=True, needs=NEEDS, slow=True)
def bootstrap_prediction(data: Data, levels: Array, draws: int) -> Estimates:
    """Quantiles of a new trial's effect, with tau2 drawn from its confidence distribution.

    That comes from the exact distribution of Cochran's Q (Nagashima, Noma and Furukawa 2019). Each
    draw fits the mean at its tau2, and adds a new effect and the error of `+kh`. The estimate is
    the mean of `dl`.
    """
    k, fixed, found = data.k, fixed_effect_fit(data), []
    for row, key in enumerate(seeds(data, "bootstrap prediction")):
        rng, y, v = np.random.default_rng(key), fixed.residuals[row], data.v[row]
        shares, effects = fixed.weights[row] / fixed.weights[row].sum(), []
        for count in np.diff([*range(0, draws, max(1, CHUNK_NUMBERS // k)), draws]):
            # Q is distributed as |r|² + tau2 r'Wr, for standard normal residuals r.
            z = rng.standard_normal((count, k))
            squares = (z - np.outer(z @ np.sqrt(shares), np.sqrt(shares))) ** 2
            tau2 = np.maximum(0, fixed.q[row] - squares.sum(axis=1)) / (squares @ (1 / v))
            fit = weighted_fit(Data(np.tile(y, (count, 1)), v), tau2)
            error = fit.se[:, 0] * np.sqrt(fit.q / (k - 1)) * rng.standard_t(k - 1, count)
            effects.append(fit.beta[:, 0] + np.sqrt(tau2) * rng.standard_normal(count) - error)
        found.append(
            fixed.beta[row] + np.quantile(np.concatenate(effects), median_and_tails(levels))
        )
    mean = weighted_fit(data, dersimonian_laird(data)).beta[:, 0]
    return {"theta_new": replace(from_quantiles(np.array(found)), value=mean)}


@method("gen-prediction", batched=True, needs=NEEDS)
def generalised_prediction(
    data: Data, levels: Array, draws: int, point: str = "median"
) -> Estimates:
    """An interval for a new trial's true effect that averages over draws of tau2.

    Each draw is the pivot L of `gen-l`, plus a normal variate whose variance is T of `gen`.
    """
    keys, found = seeds(data, "new effects"), []
    for rows, drawn in pivots(data, draws):
        effects = drawn[:, 1] + np.sqrt(drawn[:, 0]) * normals(keys[rows], draws)
        found.append(summarised(effects, levels, point))
    return {"theta_new": from_quantiles(np.concatenate(found))}
