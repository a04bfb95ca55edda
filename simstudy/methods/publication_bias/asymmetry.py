"""Tests of whether small trials have other effects than large ones."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data
from simstudy.core.decorators import method
from simstudy.core.outcome import Estimate, Estimates
from simstudy.methods.fitting import (
    fit_with_weights,
    fixed_effect_fit,
    residual_shares,
    weighted_fit,
)
from simstudy.methods.publication_bias.regression import MEAN_NEEDS, NEEDS, regression_on_variance
from simstudy.methods.tau2.estimators import dersimonian_laird

MOST_EXACT = 170  # trials, as in R


@method("egger", batched=True, needs=NEEDS)
def egger(data: Data) -> Estimates:
    """The t test of funnel plot asymmetry, on k - p - 1 df (Egger et al. 1997).

    Its value is the slope of y on its standard error, with the weights 1 / v and beside any
    moderators. Odds ratios and standardised differences are correlated with their standard errors
    even without publication bias, and then it rejects too often.
    """
    beta, se = regression_on_variance(data, 0.5)
    return {"symmetry": Estimate(value=beta[:, -1], se=se[:, -1], df=data.residual_df - 1)}


@method("thompson-sharp", batched=True, needs=NEEDS)
def thompson_sharp(data: Data) -> Estimates:
    """Tests for asymmetry by `egger`'s slope under random effects (Thompson and Sharp 1999).

    It estimates tau2 by `dl`, and takes the statistic as normal.
    """
    wider = replace(data, x=np.concatenate([data.x, np.sqrt(data.v)[..., None]], axis=-1))
    fit = weighted_fit(wider, dersimonian_laird(wider))
    return {"symmetry": Estimate(value=fit.beta[:, -1], se=fit.se[:, -1], df=np.inf)}


@functools.lru_cache(maxsize=64)
def _inversions(k: int) -> Array:
    """The distribution function of the number of pairs out of order, in a random permutation."""
    chances = np.ones(1)
    for size in range(2, k + 1):
        chances = np.convolve(chances, np.full(size, 1 / size))
    return np.cumsum(chances)


def _ties(values: Array) -> tuple[Array, Array]:
    """The tied pairs and the tied triples of each replicate."""
    ordered, places = np.sort(values, axis=-1), np.arange(values.shape[-1])
    is_new = np.diff(ordered, axis=-1, prepend=-np.inf) > 0
    earlier = 1.0 * places - np.maximum.accumulate(places * is_new, axis=-1)
    return earlier.sum(axis=-1), (earlier * (earlier - 1) / 2).sum(axis=-1)


@method("begg", batched=True, needs=MEAN_NEEDS)
def begg(data: Data) -> Estimates:
    """Kendall's tau of the standardised estimates with their variances (Begg and Mazumdar 1994).

    The p-value is exact for up to 170 trials without ties, and otherwise normal. It takes the
    estimates as independent, which they are not, and so is conservative.
    """
    fit, k = fixed_effect_fit(data), data.k
    z = fit.residuals / np.sqrt(data.v * residual_shares(data, fit))
    score = np.zeros(len(z))
    for lag in range(1, k):
        agree = np.sign(z[:, lag:] - z[:, :-lag]) * np.sign(data.v[:, lag:] - data.v[:, :-lag])
        score += agree.sum(axis=-1)
    (pairs_z, triples_z), (pairs_v, triples_v) = _ties(z), _ties(data.v)
    pairs, triples = k * (k - 1) / 2, k * (k - 1) * (k - 2) / 6
    untied = (pairs - pairs_z) * (pairs - pairs_v)
    variance = untied / pairs + 2 / 3 * (triples - triples_z) * (triples - triples_v) / triples
    with np.errstate(all="ignore"):
        tau, p = score / np.sqrt(untied), 2 * special.ndtr(-np.abs(score) / np.sqrt(variance))
    if k <= MOST_EXACT:
        fewer = ((pairs - np.abs(score)) // 2).astype(np.intp)
        p = np.where(untied == pairs**2, np.minimum(1, 2 * _inversions(k)[fewer]), p)
    return {"symmetry": Estimate(value=tau, p_value=p)}


def _slope_test(y: Array, regressor: Array, weights: Array) -> Estimates:
    """By weighted least squares, without the trials whose weight is zero."""
    x = np.stack([np.ones(y.shape), regressor], axis=-1) * (weights > 0)[..., None]
    fit, df = fit_with_weights(Data(y, y, x), weights), (weights > 0).sum(axis=-1) - 2
    with np.errstate(all="ignore"):
        se = fit.se[:, 1] * np.sqrt(fit.q / df)
    causes = np.where(np.isnan(fit.q), "the trials are all of one size", "")
    causes = np.where(df < 1, "fewer than three trials have both events and non-events", causes)
    return {"symmetry": Estimate(value=fit.beta[:, 1], se=se, df=df, cause=causes)}


@method("peters", batched=True, needs=("counts", "intercept-only", "k>=3"))
def peters(data: Data) -> Estimates:
    """The t test of the estimates' slope on one over the trials' sizes (Peters et al. 2006).

    The weights are events times non-events over size, for both arms together. So unlike `egger` it
    does not use a variance that is correlated with the estimate.
    """
    arms: Any = data.arms
    size, events = arms.size_t + arms.size_c, arms.events_t + arms.events_c
    return _slope_test(data.y, 1 / size, events * (size - events) / size)


@method("harbord", batched=True, needs=("counts", "intercept-only", "k>=3"))
def harbord(data: Data) -> Estimates:
    """`egger` with the score of the log odds ratio and its variance (Harbord et al. 2006).

    It works from the counts as observed, and for odds ratios whatever the data's measure.
    """
    arms: Any = data.arms
    size, events = arms.size_t + arms.size_c, arms.events_t + arms.events_c
    score = arms.events_t - events * arms.size_t / size
    information = arms.size_t * arms.size_c * events * (size - events) / (size**2 * (size - 1))
    some = np.where(information > 0, information, 1.0)
    return _slope_test(score / some, 1 / np.sqrt(some), information)
