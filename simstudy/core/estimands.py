"""What each estimand is like, and what its test is about."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from simstudy.core.errors import InputError, listing

TWO_SIDED = "two-sided"
ALTERNATIVES = (TWO_SIDED, "less", "greater")
UNSELECTED = "selection"  # stands for a true value that is zero where every trial is seen
SLOPES = "slopes"  # stands for the coefficients other than the intercept
# A configuration's mark: a hypothesis is true there, true with room to spare, false, or not known.
TRUE, INSIDE, FALSE, UNKNOWN = "0", "<", "1", "-"
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_POWERS = {"effect": 1, "slope": 1, "variance": 2, "none": 0}


@dataclass(frozen=True)
class Estimand:
    """One row of the table.

    Attributes:
        label: A few words, for a title or an axis.
        symbol: What can stand for it alone.
        meaning: For the report's list of estimands.
        unit: That of an effect, of an effect for each unit of a moderator, or of a variance.
        range: The least and the greatest value that it can have.
        shape: What its value is. A hypothesis has none of its own.
        null: Its value under the usual null hypothesis, if there is one.
        tested: The true values that this hypothesis is about, if not the estimand's own.
        truth: Its true value, from the model's arguments that this function names. Otherwise the
            model returns it.
        place: In a report, 0 comes before the coefficients, and 2 after them.
        incidental: A glob such as "dl+*" brings it along, so it is never taken as the one meant.
    """

    label: str = ""
    symbol: str = ""
    meaning: str = ""
    unit: Literal["effect", "slope", "variance", "none"] = "none"
    range: tuple[float, float] = (-math.inf, math.inf)
    shape: Literal["number", "per trial", "per coefficient", "any"] = "number"
    null: float | None = None
    tested: tuple[str, ...] = ()
    truth: Callable[..., Any] | None = None
    place: int = 2
    incidental: bool = False

    @property
    def power(self) -> int:
        """Effects that are c times as large make it c to this power times as large."""
        return _POWERS[self.unit]

    @property
    def is_directed(self) -> bool:
        """Whether a one-sided alternative applies to its test."""
        return self.null is not None and self.power == 1 and self.range[0] < self.null


ESTIMANDS = {
    "beta0": Estimand(
        "mean effect",
        "β₀",
        "the intercept: without moderators, the mean effect",
        unit="effect",
        null=0,
        place=1,
    ),
    "beta": Estimand(
        "coefficients",
        "β",
        "all coefficients together",
        shape="per coefficient",
        null=0,
        truth=lambda beta: beta,
    ),
    "beta_f": Estimand(
        "precision-weighted average effect",
        meaning="the precision-weighted average of the trials' true effects",
        unit="effect",
        null=0,
        place=0,
    ),
    "tau2": Estimand(
        "between-study variance",
        "τ²",
        "the between-study variance",
        unit="variance",
        range=(0, math.inf),
        null=0,
        truth=lambda tau2: tau2,
        place=0,
    ),
    "omega2": Estimand(
        "within-study variance of effects",
        "ω²",
        "the variance between the true effects of one study",
        unit="variance",
        range=(0, math.inf),
    ),
    "r2": Estimand(
        "share of heterogeneity explained",
        "R²",
        "the share of the between-study variance that the moderators explain",
        range=(0, 1),
        incidental=True,
    ),
    "zeta2": Estimand(
        "spread of the effects",
        "ζ²",
        "the weighted spread of the trials' true effects",
        unit="variance",
        range=(0, math.inf),
        null=0,
    ),
    "theta": Estimand(
        "trials' true effects",
        "θ",
        "the trials' true effects; their MSE is the mean over trials",
        unit="effect",
        shape="per trial",
        place=0,
    ),
    "theta_new": Estimand(
        "true effect of a new trial",
        meaning="the true effect of a new trial, which is drawn anew for each replicate",
        unit="effect",
        incidental=True,
    ),
    "clusters": Estimand(
        "number of distinct effects",
        meaning="the number of distinct true effects",
        range=(1, math.inf),
    ),
    "homogeneity": Estimand(
        "hypothesis of homogeneity",
        meaning="the hypothesis that the trials' true effects are equal",
        shape="any",
        null=0,
        tested=("tau2", "omega2", "zeta2"),
        place=0,
    ),
    "moderators": Estimand(
        "moderators",
        meaning="the hypothesis that all slopes are zero",
        shape="any",
        tested=(SLOPES,),
        incidental=True,
    ),
    "symmetry": Estimand(
        "hypothesis of funnel-plot symmetry",
        meaning="the hypothesis that small and large trials estimate the same effect",
        shape="any",
        tested=("symmetry", UNSELECTED),
        incidental=True,
    ),
}
_SLOPE = Estimand("slope", unit="slope", null=0, place=1)
_USERS_OWN = Estimand(shape="any")


def coefficient_index(name: str) -> int | None:
    """0 for "beta0", 1 for "beta1" and so on. None for any other name."""
    found = re.fullmatch(r"beta(\d+)", name)
    return int(found[1]) if found else None


def traits_of(name: str) -> Estimand:
    """Its row of the table. A user's own estimand has no label, and may have any shape."""
    return ESTIMANDS.get(name) or _beyond_the_table(name)


@functools.cache
def _beyond_the_table(name: str) -> Estimand:
    if (index := coefficient_index(name)) is None:
        return _USERS_OWN
    symbol = "β" + str(index).translate(_SUBSCRIPTS)
    return replace(_SLOPE, symbol=symbol, meaning=f"the coefficient of moderator {index}")


def checked_alternative(given: object) -> str:
    if not isinstance(given, str) or given not in ALTERNATIVES:
        raise InputError(
            f"the alternative cannot be {given!r}. It can be: {listing(ALTERNATIVES)}."
        )
    return given


def null_value(estimand: str) -> float:
    """What a test is taken to test, unless it states a hypothesis of its own."""
    return float(traits_of(estimand).null or 0)


def tested_truths(estimand: str) -> tuple[str, ...]:
    """The true values that a test's hypothesis is about. A model need not have them all."""
    return traits_of(estimand).tested or (estimand,)


def is_one_sided(estimand: str, alternative: str) -> bool:
    return alternative != TWO_SIDED and traits_of(estimand).is_directed


def mark_of(truth: Any, estimand: str, alternative: str) -> str:
    """Whether true values belong to the null hypothesis, so that a rejection is an error."""
    gap = np.asarray(truth) - null_value(estimand)
    if (gap == 0).all():
        return TRUE
    is_inside = (gap >= 0 if alternative == "less" else gap <= 0).all()
    return INSIDE if is_inside and is_one_sided(estimand, alternative) else FALSE


def selection_mark(chances: Any) -> str:
    """For the `selection_chances` of a built-in model with random effects, or None."""
    is_list = isinstance(chances, tuple | np.ndarray)
    return TRUE if chances is None or (is_list and min(chances) == 1) else FALSE


def one_sided_words(alternative: str) -> str:
    return f"Tests are one-sided: the alternative is that a coefficient is {alternative} than zero."
