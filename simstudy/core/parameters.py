"""The parameters of data-generating models."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simstudy.core.errors import InputError, listing
from simstudy.core.limits import MAX_K, MAX_MAGNITUDE


@dataclass(frozen=True)
class Parameter:
    """Describes a parameter of a model, so that study files are checked before any work starts.

    Attributes:
        meaning: A few words for messages, such as "the between-study variance".
        per_study: Whether each trial has its own value.
        integer: Whether values are whole numbers.
        at_least: The least value allowed; likewise `above`, `at_most` and `below`.
        choices: The words allowed, for a parameter that is text.

    Examples:
        >>> nu = simstudy.Parameter("the degrees of freedom", above=2)
        >>> @simstudy.model("t-errors", parameters={"nu": nu})
        ... def t_errors(rng, k, x, beta, nu=5):
        ...     return simstudy.Data(x @ beta + rng.standard_t(nu, k), np.full(k, nu / (nu - 2)))
    """

    meaning: str = ""
    per_study: bool = False
    integer: bool = False
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None
    below: float | None = None
    choices: tuple[str, ...] = ()


# A model's argument of one of these names needs no description of its own.
STANDARD = {
    "k": Parameter("the number of trials", integer=True, at_least=2, at_most=MAX_K),
    "moderators": Parameter("the moderators, without the intercept"),
    "beta": Parameter("the coefficients, intercept first"),
    "tau2": Parameter("the between-study variance", at_least=0),
    "delta": Parameter("the within-study variance", per_study=True, above=0),
    "sigma2": Parameter("the variance of one response", per_study=True, above=0),
    "size": Parameter("the study size", per_study=True, integer=True, at_least=2),
}


def check_number(name: str, parameter: Parameter, value: object) -> float:
    """The value as a float, if the parameter may take it."""
    subject = f'"{name}", {parameter.meaning},' if parameter.meaning else f'"{name}"'
    if parameter.choices:
        raise InputError(f"{subject} must be one of {listing(parameter.choices)}, not {value!r}")
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{subject} must be a number, not {value!r}")
    if not abs(value) <= MAX_MAGNITUDE:
        raise InputError(f"{subject} must be a finite number below {MAX_MAGNITUDE:g}, not {value}")
    if parameter.integer and value % 1:
        raise InputError(f"{subject} must be a whole number, not {value}")
    for words, bound, holds in (
        ("at least", parameter.at_least, np.greater_equal),
        ("above", parameter.above, np.greater),
        ("at most", parameter.at_most, np.less_equal),
        ("below", parameter.below, np.less),
    ):
        if bound is not None and not holds(float(value), bound):
            raise InputError(f"{subject} must be {words} {bound:,g}, not {value:g}")
    if parameter.above == 0 and value < 1 / MAX_MAGNITUDE:
        raise InputError(f"{subject} must be at least {1 / MAX_MAGNITUDE:g}, not {value:g}")
    return float(value) + 0.0  # turns -0.0 into 0.0, which hashes differently
