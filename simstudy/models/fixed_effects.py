"""Models in which the trials' true effects are fixed and unequal."""

from __future__ import annotations

from typing import Any

import numpy as np

from simstudy.core.data import Arms, Array, Data
from simstudy.core.decorators import model
from simstudy.core.effect_sizes import MEAN_VARIANCES, effect_sizes
from simstudy.core.errors import InputError
from simstudy.core.parameters import Parameter

_EFFECTS = {
    "zeta2": Parameter("the weighted spread of the true effects", at_least=0),
    "clusters": Parameter("the number of distinct true effects", integer=True, at_least=1),
    "beta_f": Parameter("the weighted average of the true effects"),
}
_BALANCED = {
    "size": Parameter("the study size, both arms", per_study=True, integer=True, at_least=3)
}
_SDS = {
    "sd_t": Parameter("the SD of a response under treatment", per_study=True, above=0),
    "sd_c": Parameter("the SD of a response under control", per_study=True, above=0),
}
_ARMS = {
    "size_t": Parameter("the size of the treated arm", per_study=True, integer=True, at_least=2),
    "size_c": Parameter("the size of the control arm", per_study=True, integer=True, at_least=2),
    "variance": Parameter("the estimator of a trial's variance", choices=MEAN_VARIANCES),
}
_PAIRS = {
    "size": Parameter("the number of pairs", per_study=True, integer=True, at_least=2),
    "correlation": Parameter("the correlation within a pair", per_study=True, above=-1, below=1),
}


@model("fixed-effects", batched=True, parameters=_BALANCED | _EFFECTS)
def fixed_effects(
    rng: np.random.Generator,
    k: int,
    size: Array,
    zeta2: Array,
    clusters: Array | None = None,
    beta_f: Any = 0.0,
    sigma2: Any = 1.0,
) -> tuple[Data, dict[str, Array]]:
    """Mean differences around fixed, evenly spaced effects (Domínguez Islas 2015, §2.4, §4.4).

    A trial has two arms of size / 2 normal responses with variance `sigma2`. Its estimate has the
    variance 4 sigma2 / size, which the methods see estimated on size - 2 degrees of freedom.

    The trials fall in order into `clusters` groups (k by default) that are as equal in number as
    can be. The groups' effects are evenly spaced, with the precision-weighted average `beta_f`
    and the weighted spread `zeta2`. The true `beta0` is `beta_f`.
    """
    variance, df = 4 * sigma2 / size, size - 2
    truth = _truths(k, variance, beta_f, zeta2, clusters)
    y = rng.normal(truth["theta"], np.sqrt(variance))
    return Data(y=y, v=variance * rng.chisquare(df) / df, size=size, df=df), truth


@model("fixed-effects-two-arm", batched=True, parameters=_ARMS | _SDS | _EFFECTS)
def unequal_arms(
    rng: np.random.Generator,
    k: int,
    size_t: Array,
    size_c: Array,
    zeta2: Array,
    clusters: Array | None = None,
    beta_f: Any = 0.0,
    sd_t: Any = 1.0,
    sd_c: Any = 1.0,
    variance: str = "large-sample",
) -> tuple[Data, dict[str, Array]]:
    """As `fixed-effects`, with a size and an SD for each arm (Domínguez Islas 2015, §A.3.2).

    The methods see each arm's own variance, or one for both if `variance` is "pooled".
    """
    v_t, v_c = sd_t**2 / size_t, sd_c**2 / size_c
    truth = _truths(k, v_t + v_c, beta_f, zeta2, clusters)
    arms = Arms(
        size_t=size_t,
        size_c=size_c,
        mean_t=rng.normal(truth["theta"], np.sqrt(v_t)),
        mean_c=rng.normal(0, np.sqrt(v_c)),
        sd_t=sd_t * np.sqrt(rng.chisquare(size_t - 1) / (size_t - 1)),
        sd_c=sd_c * np.sqrt(rng.chisquare(size_c - 1) / (size_c - 1)),
    )
    return effect_sizes(arms, "md", variance=variance), truth


@model("matched-pairs", batched=True, parameters=_PAIRS | _SDS | _EFFECTS)
def matched_pairs(
    rng: np.random.Generator,
    k: int,
    size: Array,
    correlation: Array,
    zeta2: Array,
    clusters: Array | None = None,
    beta_f: Any = 0.0,
    sd_t: Any = 1.0,
    sd_c: Any = 1.0,
) -> tuple[Data, dict[str, Array]]:
    """As `fixed-effects`, with `size` pairs of normal responses (Domínguez Islas 2015, §A.3.3).

    A trial reports the mean difference within its pairs. That has the variance
    (sd_t² + sd_c² - 2 `correlation` sd_t sd_c) / size, which the methods see estimated on
    size - 1 degrees of freedom.
    """
    variance, df = ((sd_t - sd_c) ** 2 + 2 * (1 - correlation) * sd_t * sd_c) / size, size - 1
    truth = _truths(k, variance, beta_f, zeta2, clusters)
    y = rng.normal(truth["theta"], np.sqrt(variance))
    return Data(y=y, v=variance * rng.chisquare(df) / df, size=size, df=df), truth


def _truths(
    k: int, variance: Array, beta_f: Array, zeta2: Array, clusters: Array | None
) -> dict[str, Array]:
    """Evenly spaced effects with the given average and spread, for trials of these variances."""
    groups = np.full(len(variance), float(k)) if clusters is None else clusters
    if (groups > k).any():
        raise InputError(f'"clusters" is {groups.max():g}, but must be at most k = {k}')
    if ((groups == 1) & (zeta2 > 0)).any():
        raise InputError('one cluster has no spread: set "zeta2" to 0, or "clusters" to 2 or more')
    shares = 1 / variance / (1 / variance).sum(axis=-1, keepdims=True)
    steps = np.arange(k) * groups[:, None] // k
    for _ in range(2):  # the second pass removes rounding, which a dominant weight would magnify
        steps = steps - (shares * steps).sum(axis=-1, keepdims=True)
    spread = np.where(groups > 1, (shares * steps**2).sum(axis=-1), 1.0)
    theta = beta_f[:, None] + steps * np.sqrt(zeta2 / spread)[:, None]
    return {
        "beta_f": beta_f,
        "beta0": beta_f,
        "zeta2": zeta2,
        "theta": theta,
        "clusters": np.where(zeta2 > 0, groups, 1.0),
    }
