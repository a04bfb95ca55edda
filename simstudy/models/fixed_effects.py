"""The model in which the trials' true effects are fixed and unequal."""

from __future__ import annotations

from typing import Any

import numpy as np

from simstudy.core.data import Array, Data
from simstudy.core.decorators import model
from simstudy.core.errors import InputError
from simstudy.core.parameters import Parameter

_PARAMETERS = {
    "size": Parameter("the study size, both arms", per_study=True, integer=True, at_least=3),
    "zeta2": Parameter("the weighted spread of the true effects", at_least=0),
    "clusters": Parameter("the number of distinct true effects", integer=True, at_least=1),
    "beta_f": Parameter("the weighted average of the true effects"),
}


@model("fixed-effects", batched=True, parameters=_PARAMETERS)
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
    groups = np.full(len(size), float(k)) if clusters is None else clusters
    if (groups > k).any():
        raise InputError(f'"clusters" is {groups.max():g}, but must be at most k = {k}')
    if ((groups == 1) & (zeta2 > 0)).any():
        raise InputError('one cluster has no spread: set "zeta2" to 0, or "clusters" to 2 or more')
    variance, df = 4 * sigma2 / size, size - 2
    shares = 1 / variance / (1 / variance).sum(axis=-1, keepdims=True)
    steps = np.arange(k) * groups[:, None] // k
    for _ in range(2):  # the second pass removes rounding, which a dominant weight would magnify
        steps = steps - (shares * steps).sum(axis=-1, keepdims=True)
    spread = np.where(groups > 1, (shares * steps**2).sum(axis=-1), 1.0)
    theta = beta_f[:, None] + steps * np.sqrt(zeta2 / spread)[:, None]
    y = rng.normal(theta, np.sqrt(variance))
    truth = {
        "beta_f": beta_f,
        "beta0": beta_f,
        "zeta2": zeta2,
        "theta": theta,
        "clusters": np.where(zeta2 > 0, groups, 1.0),
    }
    return Data(y=y, v=variance * rng.chisquare(df) / df, size=size, df=df), truth
