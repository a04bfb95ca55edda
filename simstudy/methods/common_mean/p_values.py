"""Exact confidence sets for a common mean from combinations of the trials' p-values."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data
from simstudy.core.decorators import method
from simstudy.core.errors import ContractError
from simstudy.core.outcome import Estimate, Estimates
from simstudy.kernels.distributions import chisquare_score, log_t_density, log_t_tail, normal_score
from simstudy.kernels.roots import bracketed_roots, in_chunks
from simstudy.kernels.sublevel import Penalty, PenaltySum
from simstudy.methods.common_mean.estimators import (
    NEEDS,
    Trials,
    deviance_peak,
    deviance_slope,
    standardised,
)
from simstudy.methods.fitting import chosen_weights

# Stouffer's term is infinite at t = 0. Cutting it off here drops only those pieces of the set
# that lie within so many standard errors of a trial's estimate.
_LEAST_T = 1e-9


def _log_p(df: Array, t: Array) -> Array:
    return np.log(2) + log_t_tail(df, t)


def _stouffer_slope(df: Array, t: Array, z: Array) -> Array:
    # The t density over the normal one, by way of the tail that they share: z² may be huge.
    mills = np.sqrt(np.pi / 2) * special.erfcx(z / np.sqrt(2))
    return 2 * mills * np.exp(log_t_density(df, np.maximum(t, _LEAST_T)) - special.log_ndtr(-z))


_STOUFFER = Penalty(
    value=lambda df, t: -special.ndtri_exp(_log_p(df, np.maximum(t, _LEAST_T))),
    slope=_stouffer_slope,
    peak=lambda df, near, far, slope: slope,  # the term is concave
)
_FISHER = Penalty(
    value=lambda df, t: -2 * _log_p(df, t),
    slope=lambda df, t, value: 4 * np.exp(log_t_density(df, t) + value / 2),
    # The slope is twice the hazard of t, and so rises until it meets the slope of the deviance.
    peak=lambda df, near, far, slope: np.where(
        slope > deviance_slope(df, near), deviance_peak(df, near, far), 0.0
    ),
)


def _accepted(trials: Trials, penalty: Penalty, limits: Array) -> tuple[Array, Array, Estimate]:
    """The means whose summed penalty is below each limit: the set's extremes, and the set."""
    total = PenaltySum(penalty, trials.y, trials.se, trials.df)
    n, size = len(trials.y), len(trials.y) * len(limits)
    owner, low, high = total.pieces(np.repeat(np.arange(n), len(limits)), np.tile(limits, n))
    lower, upper = np.full((2, size), np.nan)
    np.fmin.at(lower, owner, low)
    np.fmax.at(upper, owner, high)

    def contains(beta: Array) -> Array:
        mu = (beta - trials.origin) / trials.unit
        return total.at(mu[:, 0], np.arange(n))[:, None] < limits

    length = trials.unit * np.bincount(owner, high - low, size).reshape(n, -1)
    lower, upper = (trials.restore(end.reshape(n, -1)) for end in (lower, upper))
    return lower, upper, Estimate(contains=contains, volume=length)


@method("stouffer", batched=True, needs=NEEDS, equivariant=True)
def stouffer(data: Data, levels: Array) -> Estimates:
    """The exact set from Stouffer's sum of two-sided p-values' scores (Knapp 2008, eq. 2.27).

    The set is often no interval: a p-value of 1 has an infinite score, so each trial's estimate
    has a piece around it, however far off it lies. The estimand `beta` reports the set itself,
    with exact coverage and its total length as width. `beta0` reports the shortest interval that
    holds it, whose coverage is 1 - (1 - level) / 2^(k - 1). For a useful interval of this kind,
    see `inverse-normal`.
    """
    limits = np.sqrt(data.k) * special.ndtri(levels)
    lower, upper, exact = _accepted(standardised(data), _STOUFFER, limits)
    lower = np.fmin(lower, data.y.min(axis=-1, keepdims=True))
    upper = np.fmax(upper, data.y.max(axis=-1, keepdims=True))
    return {"beta0": Estimate(lower=lower, upper=upper), "beta": exact}


@method("fisher", batched=True, needs=NEEDS, equivariant=True)
def fisher(data: Data, levels: Array) -> Estimates:
    """The exact set from Fisher's product of two-sided p-values (Knapp 2008, eq. 2.28).

    The set can be empty and, if small trials disagree, can fall into pieces. The estimand `beta`
    reports the set itself, with exact coverage and its total length as width. `beta0` reports the
    shortest interval that holds it, which covers at least as often, and is mostly the same.
    """
    limits = special.chdtri(2 * data.k, 1 - levels)
    lower, upper, exact = _accepted(standardised(data), _FISHER, limits)
    exact.empty = empty = np.isnan(lower)
    return {"beta0": Estimate(lower=lower, upper=upper, empty=empty), "beta": exact}


def _tails(levels: Array) -> Array:
    """The upper tail of a statistic that falls with mu: at the lower bounds, then at the upper."""
    return np.concatenate([1 - levels, 1 + levels]) / 2


def _inverted(
    trials: Trials,
    statistic: Callable[[Array, Array], Array],
    targets: Array,
    even_tails: Callable[[Array, Array], Array],
) -> Estimates:
    """The means at which `statistic(t, rows)` takes its targets (n, 2L).

    `even_tails(target, rows)` gives upper tails for the trials' t at which the statistic would
    take the target. The means at which each trial has its tail then bracket the root.
    """
    n, k = trials.y.shape
    rows, target = np.repeat(np.arange(n), targets.shape[1]), targets.ravel()

    def bracket(target: Array, rows: Array) -> Array:
        t = -special.stdtrit(trials.df[rows], even_tails(target, rows))
        mu, margin = trials.y[rows] - t * trials.se[rows], 1e-3 * trials.se[rows]
        margin += 1e-12 * np.abs(mu)
        return np.column_stack([(mu - margin).min(axis=-1), (mu + margin).max(axis=-1)])

    def excess(mu: Array, target: Array, rows: Array) -> Array:
        return statistic((trials.y[rows] - mu[:, None]) / trials.se[rows], rows) - target

    low, high = in_chunks(bracket, k, target, rows).T
    bounds = bracketed_roots(excess, low, high, target, rows, width=k).reshape(n, -1)
    ends = np.split(trials.restore(bounds), 2, axis=-1)  # which rounding can swap, if all but equal
    return {"beta0": Estimate(lower=np.minimum(*ends), upper=np.maximum(*ends))}


def _inverse_normal(data: Data, levels: Array, gamma: Array) -> Estimates:
    trials = standardised(data)
    weights = np.sqrt(gamma / gamma.sum(axis=-1, keepdims=True))
    total = weights.sum(axis=-1)
    return _inverted(
        trials,
        lambda t, rows: (weights[rows] * normal_score(trials.df[rows], t)).sum(axis=-1),
        np.tile(-special.ndtri(_tails(levels)), (len(gamma), 1)),
        lambda target, rows: special.ndtr(-target / total[rows])[:, None],
    )


def _inverse_chisquare(
    data: Data, levels: Array, gamma: Array, score: Callable[[Array, Array, Array], Array]
) -> Estimates:
    trials, total = standardised(data), gamma.sum(axis=-1)
    distinct, places = np.unique(total, return_inverse=True)
    return _inverted(
        trials,
        lambda t, rows: score(trials.df[rows], t, gamma[rows]).sum(axis=-1),
        special.chdtri(distinct[:, None], _tails(levels))[places],
        lambda target, rows: special.chdtrc(
            gamma[rows], gamma[rows] * (target / total[rows])[:, None]
        ),
    )


def _fixed_weights(data: Data, weights: str | Sequence[float]) -> Array:
    """Weights from the variances would depend on the data, and the interval would not be exact."""
    if isinstance(weights, str) and weights not in ("equal", "size"):
        raise ContractError(
            f'weights must be "equal", "size" or a list of k numbers, not {weights!r}'
        )
    return chosen_weights(data, weights)


def _exponential_score(df: Array, t: Array, gamma: Array) -> Array:
    """`chisquare_score` in closed form, for gamma = 2."""
    log_tail = log_t_tail(df, np.abs(t))
    return -2 * np.where(t > 0, log_tail, np.log1p(-np.exp(log_tail)))


@method("inverse-normal", batched=True, needs=NEEDS, equivariant=True)
def inverse_normal(
    data: Data, levels: Array, weights: str | Sequence[float] = "equal"
) -> Estimates:
    """Hartung and Knapp's exact interval from the sum of normal scores (Knapp 2008, eq. 2.30).

    `weights` is "equal", "size" or a list of k positive numbers that do not depend on the data.
    """
    return _inverse_normal(data, levels, _fixed_weights(data, weights))


@method("inverse-normal-n", batched=True, needs=(*NEEDS, "size"), equivariant=True)
def inverse_normal_by_size(data: Data, levels: Array) -> Estimates:
    """The inverse normal interval with the study sizes as weights (Knapp 2008, eq. 2.30)."""
    assert data.size is not None
    return _inverse_normal(data, levels, data.size)


@method("inverse-chisq", batched=True, needs=NEEDS, equivariant=True)
def inverse_chisquare(
    data: Data, levels: Array, weights: str | Sequence[float] = "equal"
) -> Estimates:
    """Hartung and Knapp's exact interval from one-sided p-values' product (Knapp 2008, eq. 2.32).

    Each trial's chi-squared score has 2 degrees of freedom, unless `weights` is "size" or a list
    of k others. The scores are skewed, so changing the sign of the data does not mirror the
    interval.
    """
    if not isinstance(weights, str) or weights != "equal":
        return _inverse_chisquare(data, levels, _fixed_weights(data, weights), chisquare_score)
    return _inverse_chisquare(data, levels, np.full(data.y.shape, 2.0), _exponential_score)


@method("inverse-chisq-n", batched=True, needs=(*NEEDS, "size"), equivariant=True)
def inverse_chisquare_by_size(data: Data, levels: Array) -> Estimates:
    """The inverse chi-squared interval with the study sizes as weights (Knapp 2008, eq. 2.32).

    Each trial's chi-squared score has its size as degrees of freedom. The scores are skewed, so
    changing the sign of the data does not mirror the interval.
    """
    assert data.size is not None
    return _inverse_chisquare(data, levels, data.size, chisquare_score)
