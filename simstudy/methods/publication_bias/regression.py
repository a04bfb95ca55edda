"""Regressions of the estimates on their precision, against publication bias."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data, Fit, shared
from simstudy.core.decorators import method
from simstudy.core.outcome import Estimate, Estimates
from simstudy.core.parameters import Parameter
from simstudy.methods.fitting import fit_with_weights, fixed_effect_fit, weighted_fit
from simstudy.methods.fixed_effects.common import number_option, word_option
from simstudy.methods.rules.intervals import knapp_hartung

NEEDS = ("k-p>=2", "unequal-variances")
MEAN_NEEDS = ("intercept-only", *NEEDS)


def sign_of(side: str) -> int:
    """For the option that says which effects are favoured."""
    return 1 if word_option("side", side, ("positive", "negative")) == "positive" else -1


def _fit_on_variance(data: Data, power: float) -> Fit:
    """With v^power as a last moderator, and the weights 1 / v."""

    def compute() -> Fit:
        x = np.concatenate([data.x, data.v[..., None] ** power], axis=-1)
        return weighted_fit(replace(data, x=x))

    return shared(data, power, compute)


def regression_on_variance(data: Data, power: float) -> tuple[Array, Array]:
    """Coefficients and their SEs. The residual variance is estimated as a factor, as in ordinary
    weighted least squares."""
    fit = _fit_on_variance(data, power)
    return fit.beta, fit.se * np.sqrt(fit.q / (data.residual_df - 1))[:, None]


def _intercept(data: Data, beta: Array, se: Array, levels: Array) -> Estimates:
    return {"beta0": Estimate.symmetric(beta[:, 0], se[:, 0], levels, df=data.k - 2)}


@method("pet", batched=True, needs=MEAN_NEEDS, equivariant=True)
def pet(data: Data, levels: Array) -> Estimates:
    """The effect predicted for an infinitely large trial (Stanley and Doucouliagos 2014).

    It is the intercept of `egger`'s regression, with a t interval on k - 2 degrees of freedom.
    """
    return _intercept(data, *regression_on_variance(data, 0.5), levels)


@method("peese", batched=True, needs=MEAN_NEEDS, equivariant=True)
def peese(data: Data, levels: Array) -> Estimates:
    """As `pet`, but from a regression on the variances (Stanley and Doucouliagos 2014)."""
    return _intercept(data, *regression_on_variance(data, 1.0), levels)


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
    first, second = regression_on_variance(data, 0.5), regression_on_variance(data, 1.0)
    t = first[0][:, :1] / first[1][:, :1]
    found = directed(t) > special.stdtrit(data.k - 2, 1 - alpha)
    beta, se = np.where(found, second, first)
    return _intercept(data, beta, se, levels)


@method("wls", batched=True, equivariant=True)
def unrestricted(data: Data, levels: Array) -> Estimates:
    """The fixed-effect estimate, with errors from the residuals (Stanley and Doucouliagos 2015).

    It gives small trials less weight than random effects do. It is the same as `fe+kh`.
    """
    return knapp_hartung(data, fixed_effect_fit(data), levels)


@method("waap", batched=True, needs="intercept-only")
def adequately_powered(data: Data, levels: Array) -> Estimates:
    """`wls` of the trials that have 80% power at its own estimate (Ioannidis et al. 2017).

    Those are the trials whose standard error is at most that estimate over 2.8. It fails if there
    are fewer than two, as is usual without an effect. A variant with `fallback = "wls"` is
    WAAP-WLS.
    """
    is_powered = np.sqrt(data.v) <= np.abs(fixed_effect_fit(data).beta) / 2.8
    is_few = is_powered.sum(axis=-1) < 2
    used = is_powered | is_few[:, None]
    fit, df = fit_with_weights(data, used / data.v), used.sum(axis=-1) - 1
    found = Estimate.symmetric(fit.beta[:, 0], fit.se[:, 0] * np.sqrt(fit.q / df), levels, df=df)
    found.cause = np.where(is_few, "fewer than two trials have adequate power", "")
    return {"beta0": found}


@method("kink", batched=True, needs=MEAN_NEEDS)
def endogenous_kink(data: Data, levels: Array, side: str = "positive") -> Estimates:
    """`pet` with a line that is flat for the precise trials (Bom and Rachinger 2019).

    Those would be significant in any case, so they are not selected. The line bends at the standard
    error (m² - 1.96² s²) / (3.92 m), or at 0 if m < 1.96 s. Here m is the estimate of `pet-peese`,
    which chooses at a two-sided 5%, and s² is k (q / (k - 2) - 1) / sum(1 / v) for its regression.
    A bend below all trials gives `pet`, and one above them `wls`.
    """
    first, second = _fit_on_variance(data, 0.5), _fit_on_variance(data, 1.0)
    (beta, se), df, errors = regression_on_variance(data, 0.5), data.k - 2, np.sqrt(data.v)
    is_found = np.abs(beta[:, 0]) > special.stdtrit(df, 0.975) * se[:, 0]
    mean = sign_of(side) * np.where(is_found, second.beta[:, 0], first.beta[:, 0])
    excess = np.maximum(0, np.where(is_found, second.q, first.q) / df - 1)
    spread = 1.96 * np.sqrt(data.k * excess / first.weights.sum(axis=-1))
    bend = (mean**2 - spread**2) / (3.92 * np.where(mean > spread, mean, np.inf))
    is_flat = bend >= errors.max(axis=-1)
    bend = np.where(is_flat | (bend <= errors.min(axis=-1)), 0, bend)
    x = np.stack([data.x[..., 0], np.maximum(0, errors - bend[:, None])], axis=-1)
    bent, flat = weighted_fit(replace(data, x=x)), fixed_effect_fit(data)
    value, se, q = np.where(is_flat, *([f.beta[:, 0], f.se[:, 0], f.q] for f in (flat, bent)))
    return {
        "beta0": Estimate.symmetric(
            value, se * np.sqrt(q / (df + is_flat)), levels, df=df + is_flat
        )
    }
