"""Estimators of the between-study variance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from simstudy.core.data import Array, Data, Fit, shared
from simstudy.core.decorators import heterogeneity
from simstudy.kernels.profile import maximise_likelihood
from simstudy.methods.fitting import (
    chosen_weights,
    fit_with_weights,
    fixed_effect_fit,
    ordinary_fit,
    residual_shares,
    tau2_at,
    weighted_fit,
)
from simstudy.methods.fixed_effects.common import word_option

MAX_STEPS = 1000
TOLERANCE = 1e-10  # relative, in q


@heterogeneity("he", batched=True, equivariant=True)
def hedges(data: Data) -> Array:
    """Hedges' tau2: the residual variance, less what sampling explains (Möbius 2014, eq. 4.4)."""
    fit = ordinary_fit(data)
    trace = (data.v * (1 - fit.leverage)).sum(axis=-1)
    return np.maximum(0, (fit.q - trace) / data.residual_df)


@heterogeneity("dl", batched=True, equivariant=True)
def dersimonian_laird(data: Data) -> Array:
    """DerSimonian and Laird's tau2, at which Cochran's Q equals its mean (Möbius 2014, eq. 4.9)."""
    fit = fixed_effect_fit(data)
    trace = (fit.weights * residual_shares(data, fit)).sum(axis=-1)
    return np.maximum(0, (fit.q - data.residual_df) / trace)


@heterogeneity("sj", batched=True)
def sidik_jonkman(data: Data, start: str = "variance") -> Array:
    """Sidik and Jonkman's tau2, a first guess times q / (k - p) there (Möbius 2014, eq. 4.14).

    The `start` is the "variance" of y with divisor k; the same of the unweighted "residuals", which
    differs only with moderators; or the estimate of "he", which stays zero where it is zero.
    """
    if word_option("start", start, ("variance", "residuals", "he")) == "variance":
        first = data.y.var(axis=-1)
    else:
        first = hedges(data) if start == "he" else ordinary_fit(data).q / data.k
    return first * weighted_fit(data, first).q / data.residual_df


@heterogeneity("mp", batched=True, equivariant=True)
def mandel_paule(data: Data) -> Array:
    """Mandel and Paule's tau2, at which q equals its mean, k - p (Möbius 2014, eq. 4.11)."""
    return tau2_at(data, data.residual_df)[:, 0]


@heterogeneity("ml", batched=True, equivariant=True)
def maximum_likelihood(data: Data) -> Array:
    """The tau2 at which the normal likelihood of the estimates is greatest (Möbius 2014, §4.4).

    It is the global maximum over tau2 >= 0. It ignores that the coefficients are fitted too, and so
    tends to be low with few trials.
    """
    return shared(data, "ml", lambda: maximise_likelihood(data.y, data.v, data.x, restricted=False))


@heterogeneity("reml", batched=True, equivariant=True)
def restricted_maximum_likelihood(data: Data) -> Array:
    """The tau2 at which the likelihood of the residuals is greatest (Möbius 2014, §4.4).

    This restricted likelihood allows for the fitted coefficients, which removes most of the bias of
    `ml`. The estimate is its global maximum over tau2 >= 0.
    """
    return shared(
        data, "reml", lambda: maximise_likelihood(data.y, data.v, data.x, restricted=True)
    )


def _expected_q(data: Data, fit: Fit) -> tuple[Array, Array]:
    """A and B of E(q) = A tau2 + B, for the fit's weights taken as fixed."""
    diagonal = fit.weights * residual_shares(data, fit)
    return diagonal.sum(axis=-1), (diagonal * data.v).sum(axis=-1)


def _moment_estimate(data: Data, fit: Fit) -> Array:
    a, b = _expected_q(data, fit)
    return np.maximum(0, (fit.q - b) / a)


def _chosen_fit(data: Data, weights: str | Sequence[float]) -> Fit:
    """The fit under the option `weights`."""
    return fit_with_weights(data, chosen_weights(data, weights))


@heterogeneity("fe", batched=True, equivariant=True)
def fixed_effect(data: Data) -> Array:
    """Takes tau2 to be zero, which gives the fixed-effect fit (Knapp 2008, ch. 2)."""
    return np.zeros(len(data.y))


@heterogeneity("hs", batched=True, equivariant=True)
def hunter_schmidt(data: Data) -> Array:
    """Hunter and Schmidt's tau2: the weighted variance of y, less the weighted mean of v.

    It is (q(0) - k) / sum(1 / v), truncated at zero.
    """
    fit = fixed_effect_fit(data)
    return np.maximum(0, (fit.q - data.k) / fit.weights.sum(axis=-1))


@heterogeneity("dl2", batched=True, equivariant=True)
def two_step(data: Data) -> Array:
    """A second moment estimate of tau2, under the weights that `dl` gives (Möbius 2014, §4.2).

    It is `gmm` with the weights 1 / (v + tau2), where tau2 is the `dl` estimate. The second step
    solves the moment equation of its own weights: new weights in eq. 4.9 as it stands, with
    k - p for B, would give an inconsistent estimator.
    """
    first = _moment_estimate(data, fixed_effect_fit(data))
    return _moment_estimate(data, weighted_fit(data, first))


@heterogeneity("mp2", batched=True, equivariant=True)
def two_step_from_hedges(data: Data) -> Array:
    """A second moment estimate of tau2, under the weights of `he` (DerSimonian and Kacker 2007)."""
    return _moment_estimate(data, weighted_fit(data, hedges(data)))


@heterogeneity("dl-iter", batched=True, equivariant=True)
def iterated_dersimonian_laird(data: Data) -> Array:
    """The tau2 at which repeating the step from `dl` to `dl2` settles (Möbius 2014, §4.2).

    A limit solves q = k - p or is zero, and so equals `mp`. But the sequence may cycle for ever.
    A replicate fails if it does, or if it has not settled after 1,000 steps.
    """
    limit = np.full(len(data.y), np.nan)
    rows, tau2, before = np.arange(len(limit)), np.zeros_like(limit), limit.copy()
    for _ in range(MAX_STEPS):
        rest = Data(data.y[rows], data.v[rows], data.x[rows])
        fit = weighted_fit(rest, tau2)
        after = _moment_estimate(rest, fit)
        excess = fit.q / data.residual_df - 1
        settled = (np.abs(excess) <= TOLERANCE) | ((tau2 == 0) & (excess < 0))
        limit[rows[settled]] = after[settled]
        # Back at the weights of two steps ago, with a swing that has hardly shrunk.
        scale = np.minimum(np.abs(after - tau2), after + rest.v.min(axis=-1))
        cycling = np.abs(after - before) <= 1e-6 * scale
        going = ~settled & ~cycling & np.isfinite(after)
        if not going.any():
            break
        rows, tau2, before = rows[going], after[going], tau2[going]
    return limit


@heterogeneity("sj-iter", batched=True, equivariant=True)
def iterated_sidik_jonkman(data: Data) -> Array:
    """The tau2 at which repeating the step of `sj` settles (Panityakul et al. 2013, eq. 10).

    The sequence is monotone, and its limit is `mp` (their Lemma 1). It can be arbitrarily slow
    and never reaches zero, so the limit is found directly, as the root of q = k - p.
    """
    return tau2_at(data, data.residual_df)[:, 0]


@heterogeneity("gmm", batched=True, equivariant=True)
def general_moments(data: Data, weights: str | Sequence[float] = "inverse-se") -> Array:
    """The tau2 at which a weighted residual sum of squares equals its mean (Knapp 2008, eq. 3.8).

    With weights a, leverages h and the weighted residual sum of squares q, it is (q - B) / A,
    truncated at zero, where A = sum a (1 - h) and B = sum a (1 - h) v.

    `weights` is "inverse-se", "inverse-variance" (which gives `dl`), "equal" (which gives `he`),
    "size", or a list of k positive numbers. They serve the estimate of tau2 alone.
    """
    return _moment_estimate(data, _chosen_fit(data, weights))


@heterogeneity("hm", batched=True, equivariant=True)
def hartung_makambi(data: Data, weights: str | Sequence[float] = "inverse-variance") -> Array:
    """Hartung and Makambi's tau2, a moment estimate that stays positive (Knapp 2008, eq. 3.11).

    It is q² / (A (q + 2B)), with q, A, B and `weights` as in `gmm`. The printed denominator has
    2B for 2B / A, which would make the estimate depend on the scale of the weights.
    """
    fit = _chosen_fit(data, weights)
    a, b = _expected_q(data, fit)
    return np.asarray(fit.q / a * fit.q / (fit.q + 2 * b))


@heterogeneity("amm", batched=True, equivariant=True)
def approximate_moments(data: Data) -> Array:
    """Raudenbush's tau2, which is `he` without regard to leverages (Knapp 2008, eq. 6.10).

    It is the unweighted residual mean square less the mean of v, truncated at zero. Without
    moderators it equals `he`.
    """
    return np.maximum(0, ordinary_fit(data).q / data.residual_df - data.v.mean(axis=-1))


@heterogeneity("reml-approx", batched=True, equivariant=True)
def approximate_reml(data: Data) -> Array:
    """The tau2 of `ml`, with the squared residuals times k / (k - p) (Knapp 2008, eq. 6.30).

    The equation is the likelihood equation of y times sqrt(k / (k - p)). It may have several
    roots, and iterating it may cycle, so the estimate is the global maximum of that likelihood.
    """
    inflated = data.y * np.sqrt(data.k / data.residual_df)
    return maximise_likelihood(inflated, data.v, data.x, restricted=False)
