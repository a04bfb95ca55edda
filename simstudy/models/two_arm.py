"""Models of trials with a treated arm and a control arm."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from simstudy.core.data import Arms, Array, Data
from simstudy.core.decorators import model
from simstudy.core.effect_sizes import (
    BIAS_CORRECTIONS,
    COUNT_MEASURES,
    COUNT_VARIANCES,
    MEAN_MEASURES,
    ODDS_RATIOS,
    SMD_VARIANCES,
    ZERO_CELL_RULES,
    effect_sizes,
    pooled_sd,
    says_nothing,
)
from simstudy.core.errors import InputError
from simstudy.core.parameters import Parameter
from simstudy.core.ragged import as_ragged, rearranged
from simstudy.models.random_effects import DISTRIBUTION, mean_effects, true_effects, true_variances


def _arm_sizes(least: int) -> dict[str, Parameter]:
    return {
        name: Parameter(meaning, per_study=True, integer=True, at_least=least, at_most=1e15)
        for name, meaning in (
            ("size_t", "the size of the treated arm"),
            ("size_c", "the size of the control arm"),
        )
    }


_BINOMIAL = {
    "control_risk": Parameter("the risk in the control arm", per_study=True, above=0, below=1),
    "measure": Parameter("the effect size", choices=COUNT_MEASURES),
    **_arm_sizes(least=1),
    "size": Parameter(
        "the size of both arms together", per_study=True, integer=True, at_least=2, at_most=1e15
    ),
    "balance": Parameter("(size_t - size_c) / size", per_study=True, above=-1, below=1),
    "split": Parameter(
        "the share of a random effect that moves the control arm", at_least=0, at_most=1
    ),
    "baseline_sd": Parameter("the SD of the control arms on the scale of the effect", at_least=0),
    "zero_cells": Parameter("the rule for zero cells", choices=ZERO_CELL_RULES),
    "variance": Parameter("the estimator of a trial's variance", choices=COUNT_VARIANCES),
    **DISTRIBUTION,
}


@model("binomial", batched=True, parameters=_BINOMIAL, independent=True, random_effects=True)
def binomial(
    rng: np.random.Generator,
    x: Array,
    beta: Array,
    tau2: Array,
    control_risk: Array,
    measure: str = "rr",
    size_t: Array | None = None,
    size_c: Array | None = None,
    size: Array | None = None,
    balance: Array | None = None,
    zero_cells: str = "add",
    variance: str = "large-sample",
    distribution: str = "normal",
    shape: Array | None = None,
    split: Array = 0.0,  # type: ignore[assignment]  # a number arrives as an array
    baseline_sd: Array = 0.0,  # type: ignore[assignment]
) -> Data:
    """Binomial event counts in two arms (Möbius 2014, §2.14; Knapp 2008, eq. 5.32 to 5.34).

    The true effects are log risk ratios ("rr"), log odds ratios ("or" and "peto") or risk
    differences ("rd"). Give `size_t` and `size_c`; or `size_t` alone, for two arms of that one size
    even if it is drawn; or the total `size`, of which the share (1 + `balance`) / 2 is treated.

    A treated risk outside [0, 1] is set to the nearer end, as Knapp has it. The true values stay
    `beta` and `tau2`, so where that is common it shows as bias in every method.
    """
    size_t, size_c = _split(size_t, size_c, size, balance)
    effects = true_effects(rng, x, beta, tau2, distribution, shape)
    control, treated = control_risk, _risk(control_risk, effects, measure)
    if np.any(split) or np.any(baseline_sd):
        shift = np.reshape(baseline_sd, (-1, 1)) * rng.standard_normal(effects.shape)
        shift -= np.reshape(split, (-1, 1)) * (effects - mean_effects(x, beta))
        control, treated = (_risk(control_risk, by, measure) for by in (shift, shift + effects))
    arms = Arms(
        size_t=size_t,
        size_c=size_c,
        events_t=rng.binomial(size_t.astype(np.int64), treated),
        events_c=rng.binomial(size_c.astype(np.int64), control),
    )
    data = effect_sizes(arms, measure, zero_cells=zero_cells, variance=variance)
    if zero_cells != "drop":
        return data
    kept = ~says_nothing(arms)
    return rearranged(as_ragged(replace(data, x=x)), np.flatnonzero(kept), kept.sum(axis=1))


@true_variances("binomial")
def _binomial_variances(
    x: Array,
    beta: Array,
    control_risk: Array,
    measure: str,
    size_t: Array | None,
    size_c: Array | None,
    size: Array | None,
    balance: Array | None,
) -> Array:
    """The large-sample variances at the expected counts of trials with the mean effect."""
    size_t, size_c = _split(size_t, size_c, size, balance)
    events_t = size_t * _risk(control_risk, mean_effects(x, beta), measure)
    arms = Arms(size_t=size_t, size_c=size_c, events_t=events_t, events_c=size_c * control_risk)
    return effect_sizes(arms, measure, zero_cells="none").v


def _split(
    size_t: Array | None, size_c: Array | None, size: Array | None, balance: Array | None
) -> tuple[Array, Array]:
    if size_t is not None and size is None and balance is None:
        return size_t, size_t if size_c is None else size_c
    if size is not None and size_t is None and size_c is None:
        share = 0.5 if balance is None else (1 + balance) / 2
        treated = np.clip(np.rint(size * share), 1, size - 1)
        return treated, size - treated
    raise InputError(
        'give either "size_t" (with "size_c" if the arms differ), '
        'or the total "size" (with "balance" if they differ)'
    )


def _risk(control_risk: Array, effects: Array, measure: str) -> Array:
    """The control risk, moved by effects on the scale of the measure."""
    if measure in ODDS_RATIOS:
        return special.expit(special.logit(control_risk) + effects)
    if measure == "rr":
        return np.exp(np.minimum(np.log(control_risk) + effects, 0))
    return np.clip(control_risk + effects, 0, 1)


_NORMAL = {
    **_arm_sizes(least=2),
    "measure": Parameter("the effect size", choices=MEAN_MEASURES),
    "sd_t": Parameter("the SD of a response in the treated arm", per_study=True, above=0),
    "sd_c": Parameter("the SD of a response in the control arm", per_study=True, above=0),
    "control_mean": Parameter("the mean response in the control arm", per_study=True),
    "variance": Parameter(
        "the estimator of a trial's variance", choices=(*SMD_VARIANCES, "unequal")
    ),
    "bias_correction": Parameter("the factor on Hedges' g", choices=BIAS_CORRECTIONS),
    **DISTRIBUTION,
}


@model("two-arm-normal", batched=True, parameters=_NORMAL, independent=True, random_effects=True)
def two_arm_normal(
    rng: np.random.Generator,
    x: Array,
    beta: Array,
    tau2: Array,
    size_t: Array,
    size_c: Array | None = None,
    measure: str = "md",
    sd_t: Array = 1.0,  # type: ignore[assignment]  # a number arrives as an array
    sd_c: Array | None = None,
    control_mean: Array | None = None,
    variance: str = "large-sample",
    bias_correction: str = "exact",
    distribution: str = "normal",
    shape: Array | None = None,
) -> Data:
    """Sample means and SDs of normal responses in two arms (Knapp 2008, eq. 4.1 and 4.2).

    The true effects are differences of means ("md"), those differences in units of the pooled
    true SD ("smd") or of `sd_c` ("glass"), or log ratios of means ("rom"). Left out, `size_c` and
    `sd_c` are those of the treated arm, even if they are drawn. Only "rom" depends on
    `control_mean`, and needs it.
    """
    effects = true_effects(rng, x, beta, tau2, distribution, shape)
    true: Any = _true_arms(effects, size_t, size_c, measure, sd_t, sd_c, control_mean)
    arms = replace(
        true,
        mean_t=rng.normal(true.mean_t, true.sd_t / np.sqrt(true.size_t)),
        mean_c=rng.normal(true.mean_c, true.sd_c / np.sqrt(true.size_c)),
        sd_t=true.sd_t * np.sqrt(rng.chisquare(true.size_t - 1) / (true.size_t - 1)),
        sd_c=true.sd_c * np.sqrt(rng.chisquare(true.size_c - 1) / (true.size_c - 1)),
    )
    return effect_sizes(arms, measure, variance=variance, bias_correction=bias_correction)


def _true_arms(
    effects: Array,
    size_t: Array,
    size_c: Array | None,
    measure: str,
    sd_t: Array,
    sd_c: Array | None,
    control_mean: Array | None,
) -> Arms:
    size_c = size_t if size_c is None else size_c
    sd_c = sd_t if sd_c is None else sd_c
    mean_c = np.zeros_like(sd_c) if control_mean is None else control_mean
    if measure == "rom":
        if not mean_c.all():
            raise InputError('the measure "rom" needs a "control_mean" other than zero')
        mean_t = mean_c * np.exp(effects)
    elif measure == "glass":
        mean_t = mean_c + sd_c * effects
    else:
        unit = pooled_sd(size_t, size_c, sd_t, sd_c) if measure == "smd" else 1.0
        mean_t = mean_c + unit * effects
    return Arms(size_t=size_t, size_c=size_c, mean_t=mean_t, mean_c=mean_c, sd_t=sd_t, sd_c=sd_c)


@true_variances("two-arm-normal", "md", normal=True)
def _difference_variances(
    size_t: Array, size_c: Array | None, sd_t: Array, sd_c: Array | None
) -> Array:
    of_control = (sd_t if sd_c is None else sd_c) ** 2 / (size_t if size_c is None else size_c)
    return np.asarray(sd_t**2 / size_t + of_control)


@true_variances("two-arm-normal")
def _normal_variances(
    x: Array,
    beta: Array,
    size_t: Array,
    size_c: Array | None,
    measure: str,
    sd_t: Array,
    sd_c: Array | None,
    control_mean: Array | None,
) -> Array:
    """The large-sample variances at the true means and SDs of trials with the mean effect."""
    effects = mean_effects(x, beta)
    true: Any = _true_arms(effects, size_t, size_c, measure, sd_t, sd_c, control_mean)
    if measure not in ("smd", "glass"):
        return effect_sizes(true, measure).v
    # The usual estimates of these variances take the arms' SDs as equal.
    of_difference = _difference_variances(size_t, size_c, sd_t, sd_c)
    if measure == "glass":
        return np.asarray(of_difference / true.sd_c**2 + effects**2 / (2 * true.size_c))
    unit = pooled_sd(true.size_t, true.size_c, true.sd_t, true.sd_c)
    size = true.size_t + true.size_c
    of_unit = (true.size_t * true.sd_t**4 + true.size_c * true.sd_c**4) / (2 * size**2 * unit**4)
    return np.asarray(of_difference / unit**2 + effects**2 * of_unit)
