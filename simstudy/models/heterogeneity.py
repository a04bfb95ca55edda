"""Heterogeneity given as `tau` or `i2`, in place of `tau2`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from simstudy.core.catalogue import Part
from simstudy.core.data import Array
from simstudy.core.parameters import Parameter

F = TypeVar("F", bound=Callable[..., Array])
Variances = tuple[Callable[..., Array], tuple[str, ...]]

HETEROGENEITY = {
    "tau": Parameter("the between-study SD", at_least=0),
    "i2": Parameter("the heterogeneity as a share, not in percent", at_least=0, below=1),
}

_VARIANCES: dict[tuple[str, str | None], Variances] = {}


def true_variances(model: str, measure: str | None = None) -> Callable[[F], F]:
    """Register the function of a model's arguments that gives its trials' variances, (n, k):
    for one measure, or for all that have none of their own."""

    def register(function: F) -> F:
        _VARIANCES[model, measure] = function, tuple(inspect.signature(function).parameters)
        return function

    return register


def _delta(delta: Any) -> Any:
    return delta


def variances_of(model: Part, values: Mapping[str, Any]) -> Variances | None:
    """The function and the names of its arguments. Without one, a `delta` is the variance."""
    if model.builtin and (model.name, None) in _VARIANCES:
        measure = values.get("measure", model.options.get("measure"))
        return _VARIANCES.get((model.name, measure), _VARIANCES[model.name, None])
    has_delta = "delta" in model.parameters and model.parameters["delta"].per_study
    return (_delta, ("delta",)) if has_delta and model.options["delta"] is not None else None


def typical_variance(variances: Array) -> Array:
    """(k - 1) sum(w) / (sum(w)² - sum(w²)), with w = 1 / v (Higgins and Thompson 2002)."""
    weights = 1 / variances
    totals = np.cumsum(weights, axis=-1)
    pairs = (weights[..., 1:] * totals[..., :-1]).sum(axis=-1)  # the difference would cancel
    return np.asarray((weights.shape[-1] - 1) * totals[..., -1] / (2 * pairs))
