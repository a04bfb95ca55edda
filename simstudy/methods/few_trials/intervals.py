"""Frequentist intervals for the mean of few trials."""

from __future__ import annotations

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data, Fit
from simstudy.core.decorators import interval, method
from simstudy.core.outcome import Estimate, Estimates
from simstudy.kernels.distributions import uniform_sum_below, uniform_sum_quantile
from simstudy.kernels.exact_test import critical_values, likelihood_weight
from simstudy.kernels.normal_mixtures import normal_mixture_quantiles
from simstudy.methods.fitting import trace_of_square, weighted_fit
from simstudy.methods.generalised import from_quantiles, median_and_tails
from simstudy.methods.tau2.estimators import dersimonian_laird

_TRIED = np.linspace(0, 1, 400)  # the values of tau2, on a logarithmic scale
_LEAST_DF = 0.05  # with fewer, a t quantile is beyond 1e25


@interval("kenward-roger", batched=True, equivariant=True)
def kenward_roger(data: Data, fit: Fit, levels: Array) -> Estimates:
    """A t interval whose variance and degrees of freedom allow for the error of `reml`'s tau2.

    It is Kenward and Roger's (1997) correction with the expected information, and is derived for
    `reml` alone. As in Partlett and Riley (2017), the degrees of freedom take the corrected
    variance. With a few unequal trials they can be far below 1, and the interval vast or infinite.
    """
    information, w = trace_of_square(data, fit)[:, None] / 2, fit.weights[:, None]
    influence = (fit.cov @ data.x.swapaxes(1, 2)) * w
    drift = (influence**2).sum(axis=-1)  # of the variances, with tau2
    left = influence - (influence * w) @ data.x @ fit.cov @ data.x.swapaxes(1, 2)
    variance = fit.se**2 + 2 * (left**2 * w).sum(axis=-1) / information
    df = 2 * information * (fit.se**4 / (variance * drift)) ** 2
    found = {}
    for j, name in enumerate(data.coefficient_names):
        e = Estimate.symmetric(fit.beta[:, j], np.sqrt(variance[:, j]), levels, df=df[:, j])
        is_open = df[:, j, None] < _LEAST_DF
        e.lower, e.upper = np.where(is_open, -np.inf, e.lower), np.where(is_open, np.inf, e.upper)  # type: ignore[arg-type]
        found[name] = e
    return found


@interval("edgington", batched=True, needs="intercept-only", equivariant=True)
def edgington(data: Data, fit: Fit, levels: Array) -> Estimates:
    """The means at which the sum of the trials' one-sided p-values is not extreme.

    Each p-value takes the variance v + tau2, and the sum has its exact distribution (Held, Hofmann
    and Pawel 2025). The estimate is the mean at which the sum is k / 2. The interval need not be
    symmetric, and follows skewed data.
    """
    shares = np.array([uniform_sum_quantile(data.k, p) for p in median_and_tails(levels)]) / data.k
    even, sd = np.full(data.y.shape, 1 / data.k), fit.weights**-0.5
    found = from_quantiles(
        normal_mixture_quantiles(even, data.y[..., None], sd[..., None], shares)[:, 0]
    )
    least = np.minimum(*(special.ndtr(sign * data.y / sd).sum(axis=-1) for sign in (1, -1)))
    found.p_value = np.minimum(1, 2 * uniform_sum_below(data.k, least))
    return {"beta0": found}


@method("exact", batched=True, needs="intercept-only", slow=True, equivariant=True)
def exact(data: Data, levels: Array) -> Estimates:
    """Every mean that a simulated test accepts at some tau2, so that it holds for any k.

    The test is of the mean and tau2 together, and adds a likelihood ratio to the Wald statistic of
    `dl` (Michael et al. 2019). It takes the variances as known, and the effects as normal. Unlike
    the source, it tries all values of tau2, and not only those in an interval.

    The critical values come from 8,192 fixed simulations at 20 values of tau2, and err on the safe
    side. Replicates with the same variances share them. The estimate is that of `dl`.
    """
    fit, half_c = weighted_fit(data, dersimonian_laird(data)), likelihood_weight(data.k) / 2
    lower, upper = np.full((2, len(data.y), len(levels)), np.nan)
    for row in np.flatnonzero(np.isfinite(fit.q)):
        unit = data.v[row].min()
        r, v, fitted = (
            fit.residuals[row] / np.sqrt(unit),
            data.v[row] / unit,
            fit.weights[row] * unit,
        )
        nodes, values = critical_values(tuple(v), tuple(levels))
        tried = np.log1p(1e4 * (r @ r + v.max())) * _TRIED
        critical = np.array([np.interp(tried, nodes, own) for own in values.T])
        # At each tau2 the statistic is a parabola in the distance of the mean from its estimate.
        w = 1 / (v + np.expm1(tried)[:, None])
        bend = fitted.sum() + half_c * w.sum(axis=1)
        centre = half_c * (w @ r) / bend
        at_estimate = half_c * (w @ r**2 - fit.q[row] + np.log(fitted / w).sum(axis=1))
        square = centre**2 + (critical - at_estimate) / bend
        half = np.sqrt(np.where(square < 0, np.nan, square))
        lower[row] = fit.beta[row] + np.sqrt(unit) * np.fmin.reduce(centre - half, axis=1)
        upper[row] = fit.beta[row] + np.sqrt(unit) * np.fmax.reduce(centre + half, axis=1)
    return {
        "beta0": Estimate(value=fit.beta[:, 0], lower=lower, upper=upper, empty=np.isnan(lower))
    }
