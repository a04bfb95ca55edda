"""Models of how a trial's p-value decides whether it is seen."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data
from simstudy.core.decorators import method
from simstudy.core.errors import ContractError
from simstudy.core.outcome import Estimate, Estimates, coefficients
from simstudy.core.parameters import Parameter
from simstudy.kernels.distributions import uniform_sum_quantile
from simstudy.kernels.roots import bracketed_roots
from simstudy.kernels.selection.conditional import fit_conditional
from simstudy.kernels.selection.steps import fit_step_selection
from simstudy.methods.fixed_effects.common import number_option, tails, word_option
from simstudy.methods.publication_bias.regression import sign_of

_P_VALUE = Parameter(above=0, below=1)
_REACH = 11.0  # of a root of `p-uniform`, as the area sine of a number of standard errors


@method("step-selection", batched=True, needs="k-p>=2")
def step_selection(
    data: Data, levels: Array, cuts: Sequence[float] | float = (0.025,), side: str = "positive"
) -> Estimates:
    """Maximum likelihood with selection by steps of the p-value (Vevea and Hedges 1995).

    A trial's chance to be seen changes at each of the one-sided p-values `cuts`, by factors that
    are estimated beside the coefficients and `tau2`. The intervals are normal ones, from the
    observed information. A `tau2` of zero is taken as known. The fit fails if no trial's p-value
    lies between two cuts, or beyond the outer ones.
    """
    given = [number_option("cuts", cut, _P_VALUE) for cut in np.ravel(cuts).tolist()]
    if not given or given != sorted(set(given)):
        raise ContractError('the option "cuts" must ascend, as in [0.025, 0.5]')
    sign, z_cuts = sign_of(side), -special.ndtri(given)
    y = sign * data.y
    interval = np.searchsorted(-z_cuts, -y / np.sqrt(data.v))
    causes = np.full(len(y), "", dtype=object)
    for j, (low, high) in enumerate(itertools.pairwise([0, *given, 1])):
        words = f"no trial has a one-sided p-value between {low:g} and {high:g}"
        causes[~(interval == j).any(axis=-1)] = words
    tau2, beta, se = np.full(len(y), np.nan), *np.full((2, len(y), data.p), np.nan)
    if (ok := causes == "").any():
        found = fit_step_selection(y[ok], data.v[ok], data.x[ok], interval[ok], z_cuts)
        tau2[ok], beta[ok], se[ok] = found
    return coefficients(data, sign * beta, se, levels) | {
        "tau2": Estimate(value=tau2, cause=causes)
    }


@method("p-uniform", batched=True, needs="intercept-only")
def p_uniform(
    data: Data,
    levels: Array,
    alpha: float = 0.025,
    side: str = "positive",
    statistic: str = "irwin-hall",
) -> Estimates:
    """The mean at which the significant trials' p-values are uniform (van Assen et al. 2015).

    It takes only the trials that are significant at the one-sided level `alpha`, and their p-values
    given that. Their sum is set to its median and its outer quantiles ("irwin-hall"; van Aert et
    al. 2016), or the sum of their logarithms to its mean and those quantiles ("fisher"). It assumes
    a common effect, and overestimates the mean under heterogeneity.
    """
    is_sum = word_option("statistic", statistic, ("irwin-hall", "fisher")) == "irwin-hall"
    sign, se, chances = sign_of(side), np.sqrt(data.v), tails(levels)
    z, critical = sign * data.y / se, -special.ndtri(number_option("alpha", alpha, _P_VALUE))
    counts = (z >= critical).sum(axis=-1)
    weights = (z >= critical) / data.v + 1e-300
    centre = np.average(sign * data.y, axis=-1, weights=weights)
    unit = np.average(se, axis=-1, weights=weights)

    def excess(s: Array, row: Array, target: Array) -> Array:
        at = row.astype(np.intp)
        which, trial = np.nonzero(z[at] >= critical)
        shift = (centre[at] + unit[at] * np.sinh(s))[which] / se[at[which], trial]
        logs = special.log_ndtr(shift - z[at[which], trial]) - special.log_ndtr(shift - critical)
        return np.bincount(which, np.exp(logs) if is_sum else logs, len(at)) - target

    rows = np.flatnonzero(counts)
    if is_sum:
        targets = [[m / 2, *(uniform_sum_quantile(m, c) for c in chances)] for m in counts[rows]]
    else:
        targets = [[-m, *-special.gammainccinv(m, chances)] for m in counts[rows]]
    roots, row = np.full((len(z), 1 + len(chances)), np.nan), np.repeat(rows, 1 + len(chances))
    ends = np.full(len(row), _REACH)
    s = bracketed_roots(excess, -ends, ends, 1.0 * row, np.ravel(targets), width=data.k)
    s = np.where(np.isnan(s), -np.inf, s)  # trials that are only just significant fit any mean
    roots[rows] = (centre[row] + unit[row] * np.sinh(s)).reshape(-1, 1 + len(chances))
    lower, upper = np.split(sign * roots[:, 1:], 2, axis=-1)[::sign]
    causes = np.where(counts, "", f"no trial is significant and {side}")
    return {"beta0": Estimate(value=sign * roots[:, 0], lower=lower, upper=upper, cause=causes)}


@method("p-uniform-star", batched=True, needs=("intercept-only", "k>=3"))
def p_uniform_star(
    data: Data, levels: Array, alpha: float = 0.025, side: str = "positive"
) -> Estimates:
    """Maximum likelihood, given which trials are significant (van Aert and van Assen 2018).

    Unlike `p-uniform` it uses all trials and estimates `tau2`, and unlike `step-selection` it needs
    no trial on the other side of `alpha`. The interval holds the means that the profile likelihood
    does not reject. If all trials are on one side, a limit or the estimate may be infinite.
    """
    sign, critical = sign_of(side), -special.ndtri(number_option("alpha", alpha, _P_VALUE))
    drops = special.chdtri(1, 1 - levels) / 2
    mean, tau2, limits = fit_conditional(sign * data.y, data.v, critical, drops)
    lower, upper = (sign * limits).swapaxes(0, 1)[::sign]
    causes = np.where(np.isnan(mean), "the likelihood is highest at an infinite mean", "")
    return {
        "beta0": Estimate(value=sign * mean, lower=lower, upper=upper, cause=causes),
        "tau2": Estimate(value=tau2),
    }
