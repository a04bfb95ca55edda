"""The trials' true effects, and their heterogeneity given as `tau2`, `tau` or `i2`."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from simstudy.core.catalogue import Part
from simstudy.core.data import Array
from simstudy.core.errors import InputError
from simstudy.core.parameters import Parameter, is_drawn
from simstudy.models.selection import MECHANISM

# Each has mean 0 and variance 1.
_STANDARDISED: dict[str, Callable[[np.random.Generator, tuple[int, ...]], Array]] = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "uniform": lambda rng, shape: rng.uniform(-math.sqrt(3), math.sqrt(3), shape),
    "laplace": lambda rng, shape: rng.laplace(0, math.sqrt(1 / 2), shape),
    "t5": lambda rng, shape: rng.standard_t(5, shape) * math.sqrt(3 / 5),
    "t3": lambda rng, shape: rng.standard_t(3, shape) * math.sqrt(1 / 3),
    "gamma": lambda rng, shape: rng.standard_gamma(4, shape) / 2 - 2,
    "gamma-left": lambda rng, shape: 2 - rng.standard_gamma(4, shape) / 2,
    "exponential": lambda rng, shape: rng.standard_exponential(shape) - 1,
    "exponential-left": lambda rng, shape: 1 - rng.standard_exponential(shape),
}

SKEW_NORMAL = "skew-normal"
DISTRIBUTION = {
    "distribution": Parameter(
        "the random effects' distribution", choices=(*_STANDARDISED, SKEW_NORMAL)
    ),
    "shape": Parameter("the shape of the skew-normal distribution"),
}
F = TypeVar("F", bound=Callable[..., Array])
Variances = tuple[Callable[..., Array], tuple[str, ...]]

HETEROGENEITY = {
    "tau": Parameter("the between-study SD", at_least=0),
    "i2": Parameter("the heterogeneity as a share, not in percent", at_least=0, below=1),
}

_NORMAL: set[Callable[..., Any]] = set()
_VARIANCES: dict[tuple[str, str | None], Variances] = {}


def mean_effects(x: Array, beta: Array) -> Array:
    """X beta, (n, k)."""
    return np.asarray((x * beta[:, None, :]).sum(axis=-1))


def true_effects(
    rng: np.random.Generator,
    x: Array,
    beta: Array,
    tau2: Array,
    distribution: str = "normal",
    shape: Array | None = None,
) -> Array:
    """X beta plus a random effect of mean 0 and variance tau2, (n, k)."""
    mean = mean_effects(x, beta)
    if distribution != SKEW_NORMAL:
        return mean + np.sqrt(tau2)[:, None] * _STANDARDISED[distribution](rng, mean.shape)
    if shape is None:
        raise InputError('the distribution "skew-normal" needs a "shape", such as 5')
    delta = (shape / np.hypot(1, shape))[:, None]
    folded, plain = rng.standard_normal((2, *mean.shape))
    skewed = delta * (np.abs(folded) - math.sqrt(2 / math.pi)) + np.sqrt(1 - delta**2) * plain
    return np.asarray(mean + np.sqrt(tau2[:, None] / (1 - 2 * delta**2 / math.pi)) * skewed)


def true_variances(
    model: str, measure: str | None = None, *, normal: bool = False
) -> Callable[[F], F]:
    """Register the function of a model's arguments that gives its trials' variances, (n, k):
    for one measure, or for all that have none of their own.

    With `normal`, the estimates are exactly normal about the true effects with these variances, and
    independent of the variances that methods see. That lets settling integrate them out.
    """

    def register(function: F) -> F:
        _VARIANCES[model, measure] = function, tuple(inspect.signature(function).parameters)
        _NORMAL.update([function] * normal)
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


def is_normal(model: Part, values: Mapping[str, Any]) -> bool:
    """Whether the estimates are jointly normal about `x @ beta`, with known variances."""
    variances = variances_of(model, values)
    is_plain = values.get("distribution", "normal") == "normal" and "selection_cuts" not in values
    is_plain &= not (is_drawn(values["k"]) or MECHANISM in values)
    return model.builtin and is_plain and variances is not None and variances[0] in _NORMAL


def typical_variance(variances: Array) -> Array:
    """(k - 1) sum(w) / (sum(w)² - sum(w²)), with w = 1 / v (Higgins and Thompson 2002)."""
    weights = 1 / variances
    totals = np.cumsum(weights, axis=-1)
    pairs = (weights[..., 1:] * totals[..., :-1]).sum(axis=-1)  # the difference would cancel
    return np.asarray((weights.shape[-1] - 1) * totals[..., -1] / (2 * pairs))
