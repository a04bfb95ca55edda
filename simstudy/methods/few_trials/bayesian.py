"""Bayesian random-effects models with a weakly informative prior on tau, on a grid."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from simstudy.core.data import Array, Data, Fit, take
from simstudy.core.decorators import method
from simstudy.core.outcome import Estimate, Estimates
from simstudy.core.parameters import Parameter
from simstudy.kernels.counts.conditional import UniformBaselines
from simstudy.kernels.normal_mixtures import normal_mixture_quantiles
from simstudy.methods.counts import with_causes
from simstudy.methods.few_trials.posterior import NODES, TauPosterior, shortest
from simstudy.methods.fitting import weighted_fit
from simstudy.methods.fixed_effects.common import number_option, word_option
from simstudy.methods.generalised import from_quantiles, median_and_tails
from simstudy.methods.rare_events import ODDS_NEEDS, tables_of

_POSITIVE = Parameter(above=0)
_CHUNK_NUMBERS = 200_000
# The log densities, of tau (m,) in units of the scale, and of the weights times tau (m, k).
_PRIORS: dict[str, Callable[[Array, Array], Array]] = {
    "half-normal": lambda tau, _: -(tau**2) / 2,
    "half-cauchy": lambda tau, _: -np.log1p(tau**2),
    "jeffreys": lambda _, terms: np.log(np.einsum("mk,mk->m", terms, terms)) / 2,
}
# From the mode of a mean, in its widths: where its density is computed, and where interpolated.
_STEPS, _FINE_STEPS = (np.sinh(np.linspace(-3.4, 3.4, count)) for count in (27, 601))


def _fits(data: Data, rows: Array, tau: Array) -> Fit:
    """Those of some replicates at each of their values of tau, one after another."""
    rows = rows.repeat(tau.shape[1])
    return weighted_fit(Data(data.y[rows], data.v[rows], data.x[rows]), tau.ravel() ** 2)


def _normal_quantiles(data: Data, levels: Array, prior: str, scale: float, is_short: bool) -> Array:
    """At `median_and_tails`: of tau2, the coefficients, theta_new and each theta, (n, m, 1 +
    2L)."""
    n, fixed = len(data.y), weighted_fit(data)

    def log_density(rows: Array, tau: Array) -> Array:
        fit, flat = _fits(data, rows, tau), tau.ravel()
        twice = np.einsum("mk->m", np.log(fit.weights)) + np.linalg.slogdet(fit.cov)[1] - fit.q
        density = twice / 2 + _PRIORS[prior](flat / scale, fit.weights * flat[:, None])
        return np.asarray(density.reshape(tau.shape))

    unit = fixed.weights.sum(axis=-1) ** -0.5
    unit = unit if prior == "jeffreys" else np.minimum(unit, scale)
    spread = np.sqrt((fixed.residuals**2 + data.v).sum(axis=-1))
    posterior = TauPosterior.of(log_density, unit, 1e9 * spread)
    fit, weights = _fits(data, np.arange(n), posterior.tau), posterior.weights
    y, v, tau2 = data.y.repeat(NODES, axis=0), data.v.repeat(NODES, axis=0), fit.tau2[:, None]
    shrunk = v * fit.weights
    means = np.hstack([fit.beta, fit.beta[:, :1], y - shrunk * fit.residuals])
    variances = [fit.se**2, fit.cov[:, 0, :1] + tau2, shrunk * (tau2 + v * fit.leverage)]
    components = means.reshape(n, NODES, -1), np.sqrt(np.hstack(variances)).reshape(n, NODES, -1)

    def of_effects(probabilities: Array) -> Array:
        return normal_mixture_quantiles(weights, *components, probabilities)

    def wanted(tails: Array) -> Array:
        return np.concatenate([0.5 + 0 * tails[..., :1], tails, tails + levels], axis=-1)

    of_tau = of_others = median_and_tails(levels)
    if is_short:
        tails = shortest(posterior.quantiles, levels, (n,))
        of_tau = wanted(np.where(tails < 1e-3 * (1 - levels), 0.0, tails))  # it starts at zero
        of_others = wanted(shortest(of_effects, levels, (n, means.shape[1])))
    return np.hstack([posterior.quantiles(of_tau)[:, None] ** 2, of_effects(of_others)])


@method("bayes", batched=True, bayesian=True)
def normal_model(
    data: Data,
    levels: Array,
    prior: str = "half-normal",
    scale: float = 0.5,
    interval: str = "central",
) -> Estimates:
    """Posterior medians and intervals in the normal random-effects model (Röver 2020).

    The prior is flat on the coefficients. That on tau, the between-study SD, is "half-normal" or
    "half-cauchy" with the given `scale`, or "jeffreys", which has none. The scale is in the units
    of the data: 0.5 suits log odds ratios. It gives the coefficients, `tau2`, each trial's `theta`
    and, without moderators, `theta_new`.

    An `interval` is "central", or the "shortest". For `tau2` that is the shortest for tau, and
    often starts at zero, which a central one never holds.
    """
    options = word_option("prior", prior, _PRIORS), number_option("scale", scale, _POSITIVE)
    is_short = word_option("interval", interval, ("central", "shortest")) == "shortest"
    step = max(1, _CHUNK_NUMBERS // (NODES * data.k))
    chunks = (take(data, slice(at, at + step)) for at in range(0, len(data.y), step))
    found = np.concatenate([_normal_quantiles(c, levels, *options, is_short) for c in chunks])
    names = ["tau2", *data.coefficient_names] + ([] if data.moderator_count else ["theta_new"])
    numbers = {name: from_quantiles(found[:, at]) for at, name in enumerate(names)}
    return numbers | {"theta": from_quantiles(found[:, -data.k :])}


def _binomial_quantiles(cells: Array, probabilities: Array, psi2: float, tau_max: float) -> Array:
    """Those of the mean and of tau2 in one replicate. Given tau, the mean's density is
    log-concave."""
    from scipy.interpolate import CubicHermiteSpline  # slow to import

    likelihood = UniformBaselines(cells)

    def density(mean: Array, tau: Array) -> tuple[Array, Array, Array]:
        value, slope, curvature = likelihood(mean, tau)
        return value - mean**2 / (2 * psi2), slope - mean / psi2, np.abs(curvature) + 1 / psi2

    peaks: list[Array] = []  # the modes and widths at the last values of tau

    def laplace(rows: Array, tau: Array) -> Array:
        weights = 1 / (likelihood.v + tau.T**2)
        mean = (weights @ likelihood.y) / (weights.sum(axis=1) + 1 / psi2)
        for _ in range(100):
            value, slope, curvature = density(mean, tau[0])
            step = slope / curvature
            if not (step * slope).max() > 1e-3:
                break
            mean = mean + np.sign(step) * np.log1p(np.abs(step))
        peaks[:] = mean, curvature**-0.5
        return np.asarray(value - np.log(curvature) / 2)[None]

    unit = np.array([min(tau_max, (1 / likelihood.v).sum() ** -0.5)])
    rough = TauPosterior.of(laplace, unit, np.array([tau_max]))
    modes, widths = peaks
    heights, slopes, _ = density(modes + widths * _STEPS[:, None], rough.tau)
    heights -= heights[len(_STEPS) // 2]
    steps = _FINE_STEPS
    fine = np.exp(CubicHermiteSpline(_STEPS, heights, slopes * widths)(steps))
    below = ((fine[1:] + fine[:-1]) * np.diff(steps)[:, None]).cumsum(axis=0)
    posterior = TauPosterior(unit, rough.w, rough.heights + np.log(below[-1]))
    means, below = modes + widths * steps[1:, None], below / below[-1] * posterior.weights
    grid = np.sort(means.ravel())[::4]
    total = sum(np.interp(grid, *own) for own in zip(means.T, below.T, strict=True))
    tau = posterior.quantiles(probabilities)[0]
    return np.array([np.interp(probabilities, total, grid), tau**2])


@method(
    "bayes-binomial", batched=True, needs=(*ODDS_NEEDS, "intercept-only"), bayesian=True, slow=True
)
def binomial_model(
    data: Data, levels: Array, psi2: float = 10.0, tau_max: float = 2.0
) -> Estimates:
    """Posterior medians and intervals of the mean log odds ratio and tau2, from the counts.

    The model is that of Knapp (2008, §5.4): binomial arms, and normal effects on the treated. A
    priori each control risk is uniform, the mean is N(0, `psi2`), and tau is uniform up to
    `tau_max`. So there is an answer even if an arm has no event at all.

    The uniform prior adds about one event to each control arm. Where events are rare, that biases
    the ratio downwards, and more trials do not mend it.
    """
    psi2 = psi2 if psi2 == math.inf else number_option("psi2", psi2, _POSITIVE)
    prior, tables = (psi2, number_option("tau_max", tau_max, _POSITIVE)), tables_of(data)
    found = np.full((len(tables), 2, 1 + 2 * len(levels)), np.nan)
    for row in np.flatnonzero((tables[..., :2].sum(axis=1) > 0).all(axis=1) | (psi2 < math.inf)):
        found[row] = _binomial_quantiles(tables[row], median_and_tails(levels), *prior)
    answer: dict[str, Estimate] = {"beta0": from_quantiles(found[:, 0])}
    return with_causes(answer | {"tau2": from_quantiles(found[:, 1])}, data)
