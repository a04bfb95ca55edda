"""Regressions of the estimates on their precision, against publication bias."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data, shared
from simstudy.core.decorators import method
from simstudy.core.outcome import Estimate, Estimates
from simstudy.core.parameters import Parameter
from simstudy.methods.fitting import weighted_fit
from simstudy.methods.fixed_effects.common import number_option, word_option

NEEDS = ("k-p>=2", "unequal-variances")
MEAN_NEEDS = ("intercept-only", *NEEDS)


def _regression(data: Data, power: float) -> tuple[Array, Array]:
    """Coefficients and their SEs with v^power as a last moderator. The weights are 1 / v, and the
    residual variance is estimated as a factor, as in ordinary weighted least squares."""

    def compute() -> tuple[Array, Array]:
        wider = replace(data, x=np.concatenate([data.x, data.v[..., None] ** power], axis=-1))
        fit = weighted_fit(wider)
        return fit.beta, fit.se * np.sqrt(fit.q / wider.residual_df)[:, None]

    return shared(data, power, compute)


def _intercept(data: Data, beta: Array, se: Array, levels: Array) -> Estimates:
    return {"beta0": Estimate.symmetric(beta[:, 0], se[:, 0], levels, df=data.k - 2)}


@method("egger", batched=True, needs=NEEDS)
def egger(data: Data) -> Estimates:
    """The t test of funnel plot asymmetry, on k - p - 1 df (Egger et al. 1997).

    Its value is the slope of y on its standard error, with the weights 1 / v and beside any
    moderators. Odds ratios and standardised differences are correlated with their standard errors
    even without publication bias, and then it rejects too often.
    """
    beta, se = _regression(data, 0.5)
    return {"symmetry": Estimate(value=beta[:, -1], se=se[:, -1], df=data.residual_df - 1)}


@method("pet", batched=True, needs=MEAN_NEEDS, equivariant=True)
def pet(data: Data, levels: Array) -> Estimates:
    """The intercept of `egger`'s regression, with t on k - 2 df (Stanley and Doucouliagos 2014)."""
    return _intercept(data, *_regression(data, 0.5), levels)


@method("peese", batched=True, needs=MEAN_NEEDS, equivariant=True)
def peese(data: Data, levels: Array) -> Estimates:
    """As `pet`, with the variance in place of the SE (Stanley and Doucouliagos 2014)."""
    return _intercept(data, *_regression(data, 1.0), levels)


@method("pet-peese", batched=True, needs=MEAN_NEEDS)
def pet_peese(data: Data, levels: Array, alpha: float = 0.05, sign: str = "either") -> Estimates:
    """`peese` where `pet` finds an effect, and otherwise `pet` (Stanley and Doucouliagos 2014).

    An effect is found if the one-sided p-value of `pet` is below `alpha`, in the direction `sign`:
    "positive", "negative", or "either", which makes it a two-sided test at 2 `alpha`. The interval
    is that of the chosen regression, and does not allow for the choice.
    """
    directions = {"either": np.abs, "positive": np.positive, "negative": np.negative}
    directed = directions[word_option("sign", sign, directions)]
    alpha = number_option("alpha", alpha, Parameter(above=0, below=1))
    first, second = _regression(data, 0.5), _regression(data, 1.0)
    t = first[0][:, :1] / first[1][:, :1]
    found = directed(t) > special.stdtrit(data.k - 2, 1 - alpha)
    beta, se = np.where(found, second, first)
    return _intercept(data, beta, se, levels)
