"""Inference from a mean whose weights do not depend on the variances."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from simstudy.core.data import Array, Data
from simstudy.core.decorators import heterogeneity, method
from simstudy.core.errors import ContractError
from simstudy.core.outcome import Estimate, Estimates
from simstudy.methods.fitting import chosen_weights
from simstudy.methods.tau2.estimators import dersimonian_laird

SIZE_NEEDS = ("intercept-only", "size", "k>=3", "no-majority")


def _shares(weights: Array) -> Array:
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def _multipliers(shares: Array) -> Array:
    """What each squared residual counts in the unbiased variance of the mean (eq. 3.49).

    NaN if a share is above a half. At a half, the formula's limit stands.
    """
    gap = 1 - 2 * shares
    least = gap.min(axis=-1, keepdims=True)
    terms = shares**2 * np.divide(least, gap, out=np.ones_like(gap), where=gap > abs(least))
    return np.where(least < 0, np.nan, terms / (abs(least) + terms.sum(axis=-1, keepdims=True)))


def _mean_and_variance(y: Array, shares: Array) -> tuple[Array, Array]:
    mean = (shares * y).sum(axis=-1)
    return mean, (_multipliers(shares) * (y - mean[:, None]) ** 2).sum(axis=-1)


def _matched_df(shares: Array, variances: Array) -> Array:
    """2 E² / Var of the variance estimate, for trials of the given variances (eq. 3.48)."""
    d, alpha = _multipliers(shares), _shares(variances)
    mean = (shares**2 * alpha).sum(axis=-1)
    # Two residuals have the covariance g_i + g_j, and alpha_i more if they are the same one.
    g = mean[:, None] / 2 - shares * alpha
    half_variance = (
        (d**2 * alpha * (alpha + 4 * g)).sum(axis=-1)
        + 2 * d.sum(axis=-1) * (d * g**2).sum(axis=-1)
        + 2 * (d * g).sum(axis=-1) ** 2
    )
    return np.asarray(mean**2 / half_variance)


def weighted_mean(data: Data, weights: Array, levels: Array) -> Estimates:
    """The mean under weights that are taken as fixed, with the t interval of eq. 3.51."""
    shares = _shares(weights)
    mean, variance = _mean_and_variance(data.y, shares)
    df = _matched_df(shares, data.v + dersimonian_laird(data)[:, None])
    return {"beta0": Estimate.symmetric(mean, np.sqrt(variance), levels, df=df)}


@method("weights-equal", batched=True, needs="intercept-only", equivariant=True)
def equal_weights(data: Data, levels: Array) -> Estimates:
    """The plain mean, with a t interval from the estimates' scatter (Knapp 2008, eq. 3.51).

    The interval is Hartung, Böckenhoff and Knapp's. The degrees of freedom are twice the printed
    eq. 3.48, which makes them k - 1 for equal variances. The trials' variances in them, which the
    source leaves open, are v plus `dl`.
    """
    return weighted_mean(data, np.ones_like(data.y), levels)


@method("weights-size", batched=True, needs=SIZE_NEEDS, equivariant=True)
def size_weights(data: Data, levels: Array) -> Estimates:
    """The mean weighted by study size, with the interval of `weights-equal` (Knapp 2008, eq. 3.51).

    A replicate fails if one trial has more than half of the total size: the variance estimate
    could then be negative.
    """
    assert data.size is not None
    return weighted_mean(data, data.size, levels)


@heterogeneity("heine", batched=True, needs=SIZE_NEEDS, equivariant=True)
def heine(data: Data) -> Array:
    """Heine's tau2, a quadratic form of least bias that is never negative (Knapp 2008, eq. 3.14).

    For sizes n with total N, it is N² / (1 + sum n²) times the variance estimate of
    `weights-size`. That is the printed formula, with the numerator's product taken over all
    trials but i. A replicate fails if one trial has more than half of N.
    """
    assert data.size is not None
    _, variance = _mean_and_variance(data.y, _shares(data.size))
    return np.asarray(variance * data.size.sum(axis=-1) ** 2 / (1 + (data.size**2).sum(axis=-1)))


@method("weights-fixed", batched=True, needs="intercept-only", equivariant=True)
def given_weights(data: Data, levels: Array, weights: str | Sequence[float] = "equal") -> Estimates:
    """The mean under any weights, with the interval of `weights-equal` (Knapp 2008, eq. 3.51).

    `weights` is a list of k positive numbers on any scale, of which none is more than half their
    total. They are Knapp's b², and should not depend on the estimates.

    It may also be "equal", "size", "inverse-variance" (eq. 3.42) or "inverse-se". The last two are
    fixed only if the variances are known. A replicate fails if one trial then has more than half
    of the weight.
    """
    chosen = chosen_weights(data, weights)
    if not isinstance(weights, str) and 2 * max(weights) > sum(weights):
        raise ContractError(
            f"the weight {max(weights):g} is more than half of the total, {sum(weights):g}, so "
            "that the mean has no sound estimate of its variance. Lower it."
        )
    return weighted_mean(data, chosen, levels)
