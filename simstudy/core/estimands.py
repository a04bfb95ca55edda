"""The alternative hypotheses of the tests of coefficients."""

from __future__ import annotations

import re
from typing import Any

from simstudy.core.errors import InputError, listing

TWO_SIDED = "two-sided"
ALTERNATIVES = (TWO_SIDED, "less", "greater")
_DIRECTED = re.compile(r"beta(\d+|_f)")


def checked_alternative(given: object) -> str:
    if not isinstance(given, str) or given not in ALTERNATIVES:
        raise InputError(
            f"the alternative cannot be {given!r}. It can be: {listing(ALTERNATIVES)}."
        )
    return given


def is_directed(estimand: str) -> bool:
    """Whether a one-sided alternative applies to the estimand's test."""
    return _DIRECTED.fullmatch(estimand) is not None


def tested_truths(estimand: str) -> tuple[str, ...]:
    """The true values that a test's hypothesis is about. A model need not have them all."""
    return ("tau2", "zeta2") if estimand == "homogeneity" else (estimand,)


def is_one_sided(estimand: str, alternative: str) -> bool:
    return alternative != TWO_SIDED and is_directed(estimand)


def is_null(truth: Any, estimand: str, alternative: str) -> Any:
    """Where true values belong to the null hypothesis, so that a rejection is an error."""
    if not is_one_sided(estimand, alternative):
        return truth == 0
    return truth >= 0 if alternative == "less" else truth <= 0


def one_sided_words(alternative: str) -> str:
    return f"Tests are one-sided: the alternative is that a coefficient is {alternative} than zero."
