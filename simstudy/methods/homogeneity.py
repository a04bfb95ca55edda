"""Tests that all trials estimate the same effect."""

from __future__ import annotations

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data, Fit, shared
from simstudy.core.decorators import method
from simstudy.core.outcome import Estimate, Estimates
from simstudy.methods.fitting import fit_with_weights, fixed_effect_fit

NEEDS = ("intercept-only", "df")
UNBIASED_NEEDS = ("intercept-only", "df>=3")  # 1 / v has no mean with fewer


def _test(p_value: Array) -> Estimates:
    return {"homogeneity": Estimate(p_value=p_value)}


def _unbiased_fit(data: Data) -> Fit:
    """The fit whose weights are unbiased for the inverses of the true variances."""
    assert data.df is not None
    df = np.where(data.df < 3, np.nan, data.df)  # Satterthwaite's can fall short by chance
    return shared(data, "unbiased weights", lambda: fit_with_weights(data, (df - 2) / df / data.v))


def _welch(data: Data, fit: Fit) -> Estimates:
    k, shares = data.k, fit.weights / fit.weights.sum(axis=-1, keepdims=True)
    noise = ((1 - shares) ** 2 / data.df).sum(axis=-1)
    statistic = fit.q / (k - 1 + 2 * (k - 2) / (k + 1) * noise)
    return _test(special.fdtrc(k - 1, (k**2 - 1) / (3 * noise), statistic))


@method("anova-f", batched=True, needs=(*NEEDS, "size"))
def anova_f(data: Data) -> Estimates:
    """Tests for equal effects by the F of one-way analysis of variance (Knapp 2008, eq. 2.43).

    It is exact if single responses have the same variance in all trials, and not robust otherwise.
    A trial estimates that variance by n v, and the estimates are pooled by their degrees of
    freedom. Where the two arms are known, n is size_t size_c / (size_t + size_c). For mean
    differences the arms' own variances are pooled, which gives the F test for interaction.
    """
    assert data.size is not None and data.df is not None
    arms, df = data.arms, data.df
    n = data.size if arms is None else 1 / (1 / arms.size_t + 1 / arms.size_c)
    squares = df * n * data.v
    if data.measure == "md" and arms and arms.sd_t is not None and arms.sd_c is not None:
        df = arms.size_t + arms.size_c - 2
        squares = (arms.size_t - 1) * arms.sd_t**2 + (arms.size_c - 1) * arms.sd_c**2
    within_df = df.sum(axis=-1)
    within = squares.sum(axis=-1) / within_df
    between = fit_with_weights(data, n).q / (data.k - 1)
    return _test(special.fdtrc(data.k - 1, within_df, between / within))


@method("cochran", batched=True)
def cochran(data: Data) -> Estimates:
    """Tests for equal effects by Cochran's Q, with v taken as known (Knapp 2008, eq. 2.44).

    With moderators it tests for residual heterogeneity, on k - p degrees of freedom.
    """
    return _test(special.chdtrc(data.residual_df, fixed_effect_fit(data).q))


@method("cochran-adj", batched=True, needs=UNBIASED_NEEDS)
def adjusted_cochran(data: Data) -> Estimates:
    """Cochran's test with the unbiased weights (df - 2) / (df v) (Knapp 2008, eq. 2.47)."""
    return _test(special.chdtrc(data.k - 1, _unbiased_fit(data).q))


@method("welch", batched=True, needs=NEEDS)
def welch(data: Data) -> Estimates:
    """Tests for equal effects by Q, scaled to allow for estimated v (Knapp 2008, eq. 2.45)."""
    return _welch(data, fixed_effect_fit(data))


@method("welch-adj", batched=True, needs=UNBIASED_NEEDS)
def adjusted_welch(data: Data) -> Estimates:
    """Welch's test with the unbiased weights (df - 2) / (df v) (Knapp 2008, eq. 2.46)."""
    return _welch(data, _unbiased_fit(data))


@method("welch-phi", batched=True, needs=NEEDS)
def welch_phi(data: Data) -> Estimates:
    """Welch's test with the mildly corrected weights 1 / (phi v) (Knapp 2008, §2.4).

    Each trial has its own phi = (n + 2) / (n + 1); the paper misprints the numerator as n_1 + 2.
    As phi corrects for the noise in v, n is taken to be df + 1, also in two-arm trials.
    """
    assert data.df is not None
    return _welch(data, fit_with_weights(data, (data.df + 2) / (data.df + 3) / data.v))
