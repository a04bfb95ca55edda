"""Intervals for the between-study variance."""

from __future__ import annotations

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data
from simstudy.core.decorators import method
from simstudy.core.errors import ContractError
from simstudy.core.outcome import Estimate, Estimates
from simstudy.kernels.least_squares import refits
from simstudy.kernels.roots import hull
from simstudy.methods.fitting import (
    fixed_effect_fit,
    ordinary_fit,
    residual_shares,
    tau2_at,
    trace_of_square,
    weighted_fit,
)
from simstudy.methods.tau2.estimators import (
    maximum_likelihood,
    restricted_maximum_likelihood,
    sidik_jonkman,
)


@method("q-profile", batched=True, equivariant=True)
def q_profile(data: Data, levels: Array) -> Estimates:
    """The tau2 at which q lies between chi-squared quantiles (Möbius 2014, eq. 4.17).

    Where q(0) is below both quantiles, the interval is the single point 0.
    """
    tail = (1 - levels) / 2
    quantiles = special.chdtri(data.residual_df, np.concatenate([tail, 1 - tail]))
    lower, upper = np.split(tau2_at(data, quantiles), 2, axis=-1)
    return {"tau2": Estimate(lower=lower, upper=upper)}


def _profile(data: Data, levels: Array, tau2: Array, *, restricted: bool) -> Estimates:
    """Searches over s = log(1 + tau2 / min v), in which the likelihood has no narrow turns."""
    y, v, x = (np.ascontiguousarray(array) for array in (data.y, data.v, data.x))
    least, most = v.min(axis=-1), v.max(axis=-1)

    def deviance(s: Array, rows: Array) -> Array:
        fits = refits(y, v, x, rows, least[rows] * np.expm1(s))
        return np.asarray(fits.q + fits.log_det_variance + restricted * fits.log_det_information)

    # The score is negative where (k - p) / (tau2 + max v) exceeds S / (tau2 + min v)², for the
    # unweighted residual sum of squares S.
    square = ordinary_fit(data).q / data.residual_df
    falling = (square + np.sqrt(square * (square + 4 * (most - least)))) / 2
    best = np.log1p(tau2 / least)
    limits = deviance(best, np.arange(len(y)))[:, None] + special.chdtri(1, 1 - levels)
    ends = hull(deviance, limits, best, np.log1p(falling / least))[:2]
    lower, upper = least[:, None] * np.expm1(ends)
    return {"tau2": Estimate(value=tau2, lower=lower, upper=upper)}


@method("profile-ml", batched=True, equivariant=True)
def profile_likelihood(data: Data, levels: Array) -> Estimates:
    """The tau2 that a likelihood ratio test accepts, around `ml` (Knapp 2008, eq. 3.18).

    Where the likelihood has several modes the set may have gaps. The interval then runs from its
    least to its greatest point.
    """
    return _profile(data, levels, maximum_likelihood(data), restricted=False)


@method("profile-reml", batched=True, equivariant=True)
def profile_restricted_likelihood(data: Data, levels: Array) -> Estimates:
    """The tau2 that a restricted likelihood ratio test accepts (Knapp 2008, eq. 3.21).

    The log-likelihood is -(sum log(tau2 + v) + log det X'WX + q) / 2, not the printed eq. 3.19.
    Gaps in the set are filled, as for `profile-ml`.
    """
    return _profile(data, levels, restricted_maximum_likelihood(data), restricted=True)


def _wald(tau2: Array, variance: Array, levels: Array, truncate: bool) -> Estimates:
    if not isinstance(truncate, bool):
        raise ContractError(f"truncate must be true or false, not {truncate!r}")
    se = np.sqrt(variance)
    half = se[:, None] * special.ndtri((1 + levels) / 2)
    lower = np.maximum(tau2[:, None] - half, 0 if truncate else -np.inf)
    return {"tau2": Estimate(value=tau2, se=se, lower=lower, upper=tau2[:, None] + half)}


@method("wald-ml", batched=True, equivariant=True)
def wald_likelihood(data: Data, levels: Array, truncate: bool = False) -> Estimates:
    """The tau2 of `ml`, plus or minus a multiple of its standard error (Knapp 2008, eq. 3.24).

    The variance is 2 / sum w²; the printed eq. 3.22 lacks the square. The lower bound may be
    negative unless `truncate` is set, which changes the width and not the coverage.
    """
    tau2 = maximum_likelihood(data)
    return _wald(tau2, 2 / (1 / (data.v + tau2[:, None]) ** 2).sum(axis=-1), levels, truncate)


@method("wald-reml", batched=True, equivariant=True)
def wald_restricted_likelihood(data: Data, levels: Array, truncate: bool = False) -> Estimates:
    """The tau2 of `reml`, plus or minus a multiple of its standard error (Knapp 2008, eq. 3.25).

    The variance is 2 / tr(P²) with P = W - W X (X'WX)^-1 X'W, which without moderators is
    eq. 3.23. `truncate` is as for `wald-ml`.
    """
    tau2 = restricted_maximum_likelihood(data)
    return _wald(tau2, 2 / trace_of_square(data, weighted_fit(data, tau2)), levels, truncate)


@method("sj-chisq", batched=True)
def sidik_jonkman_chi_squared(data: Data, levels: Array) -> Estimates:
    """An interval for tau2 that takes (k - p) `sj` / tau2 as chi-squared (Knapp 2008, eq. 3.27).

    It never holds zero, unless all the trials lie on the fit.
    """
    tau2, df, tail = sidik_jonkman(data), data.residual_df, (1 - levels) / 2
    lower, upper = (df * tau2[:, None] / special.chdtri(df, above) for above in (tail, 1 - tail))
    return {"tau2": Estimate(value=tau2, lower=lower, upper=upper)}


@method("biggerstaff-tweedie", batched=True, equivariant=True)
def biggerstaff_tweedie(data: Data, levels: Array) -> Estimates:
    """The tau2 that a gamma approximation to Cochran's Q accepts (Knapp 2008, eq. 3.28).

    Q = q(0) has the mean k - p + tr(P) tau2 and the variance 2(k - p) + 4 tr(P) tau2 +
    2 tr(P²) tau2², with P as in `wald-reml` but at tau2 = 0. The observed Q is used, and so the
    `dl` estimate before its truncation.

    The gamma's lower tail need not shrink as tau2 grows, so the upper bound is the greatest
    solution. The lower bound is zero unless Q is too large for tau2 = 0. Where Q is too small for
    every tau2 the set is empty, whereas `q-profile` gives the point 0.
    """
    fit, df = fixed_effect_fit(data), data.residual_df
    trace = (fit.weights * residual_shares(data, fit)).sum(axis=-1)
    imbalance = trace_of_square(data, fit) / trace**2
    unit = np.sqrt(df)  # of tr(P) tau2: the scale on which the tails first move

    def distance(s: Array, rows: Array) -> Array:
        """The square of the lowest level that accepts tr(P) tau2 = unit (exp(s) - 1)."""
        excess = unit * np.expm1(s)
        rate = (df + excess) / (2 * df + 4 * excess + 2 * imbalance[rows] * excess**2)
        return np.asarray((2 * special.gammainc((df + excess) * rate, fit.q[rows] * rate) - 1) ** 2)

    excess = np.maximum(0, fit.q - df)
    # A hundred times further out, the gamma's shape has settled and only its scale grows.
    end = np.log1p(100 * (df + excess) / unit)
    limits = np.broadcast_to(levels**2, (len(excess), len(levels)))
    first, last, empty = hull(distance, limits, np.log1p(excess / unit), end)
    first[special.chdtr(df, fit.q)[:, None] <= (1 + levels) / 2] = 0
    lower, upper = np.where(empty, 0, unit * np.expm1([first, last]) / trace[:, None])
    return {"tau2": Estimate(value=excess / trace, lower=lower, upper=upper, empty=empty)}
