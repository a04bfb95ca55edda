"""What a method returns, and what became of it on a batch: estimates, errors and warnings."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from simstudy.core.data import Array, Data


@dataclass(kw_only=True, slots=True)
class Estimate:
    """A method's answer for one estimand. Give the parts that the method has.

    Shapes are for one replicate and L levels; a batched method adds a leading replicate axis.

    Attributes:
        value: The point estimate: a number, or (m,) for a vector such as `theta`.
        se: Its standard error.
        lower: The lower bound for each level, (L,).
        upper: The upper bound for each level, (L,).
        p_value: For the test that the estimand is zero, or for `homogeneity`.
        df: If the test is t = value / se, its degrees of freedom (infinite for a z test).
        empty: True at the levels where the confidence set is empty, (L,).
        contains: For a region: given the true vector, whether it lies inside at each level.
        volume: For a region: its volume at each level, (L,).
        cause: Why there is no answer, which is then counted as a failure with these words. In a
            batch, a text for each replicate, and "" where it has an answer.
    """

    value: ArrayLike | None = None
    se: ArrayLike | None = None
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    p_value: ArrayLike | None = None
    df: ArrayLike | None = None
    empty: ArrayLike | None = None
    contains: Callable[[Array], ArrayLike] | None = None
    volume: ArrayLike | None = None
    cause: ArrayLike | None = None

    @classmethod
    def symmetric(
        cls,
        value: ArrayLike,
        se: ArrayLike,
        levels: Sequence[float] | Array,
        *,
        df: ArrayLike = np.inf,
    ) -> Estimate:
        """The estimate with the interval value ± t × se: normal unless `df` is given.

        Examples:
            >>> estimate = simstudy.Estimate.symmetric(0.0, 1.0, [0.9, 0.95], df=4)
            >>> estimate.upper.round(3)
            array([2.132, 2.776])
        """
        value, se = np.asarray(value), np.asarray(se)
        if isinstance(df, int | float):
            critical = _critical_values(df, tuple(levels))
        else:
            critical = special.stdtrit(np.asarray(df)[..., None], (1 + np.asarray(levels)) / 2)
        centre, half = value[..., None], se[..., None] * critical
        return cls(value=value, se=se, lower=centre - half, upper=centre + half, df=df)


Estimates: TypeAlias = dict[str, Estimate]


@functools.lru_cache(maxsize=256)
def _critical_values(df: float, levels: tuple[float, ...]) -> Array:
    upper_tail = (1 + np.array(levels)) / 2
    return np.asarray(
        special.ndtri(upper_tail) if np.isinf(df) else special.stdtrit(df, upper_tail)
    )


def p_values(estimate: Estimate) -> Array | None:
    """The estimate's p-values. Those of t tests are slow, so they wait until they are asked for."""
    if estimate.p_value is not None:
        return np.asarray(estimate.p_value)
    if estimate.df is None or estimate.value is None or estimate.se is None:
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.abs(np.divide(estimate.value, estimate.se))
    return np.asarray(2 * special.stdtr(estimate.df, -t))


def coefficients(
    data: Data, beta: Array, se: Array, levels: Sequence[float] | Array, *, df: ArrayLike = np.inf
) -> Estimates:
    """Symmetric intervals for the coefficients, from arrays whose last axis has length p."""
    return {
        name: Estimate.symmetric(beta[..., j], se[..., j], levels, df=df)
        for j, name in enumerate(data.coefficient_names)
    }


@dataclass(frozen=True)
class Issue:
    """An error or a warning on one replicate."""

    kind: Literal["error", "warning"]
    message: str
    location: str = ""
    exception: BaseException | None = field(default=None, compare=False)


@dataclass
class Outcome:
    """Batched estimates, and what went wrong in which rows. Rows with an error hold no answer."""

    estimates: Estimates = field(default_factory=dict)
    errors: dict[int, Issue] = field(default_factory=dict)
    warnings: dict[int, list[Issue]] = field(default_factory=dict)
    seconds: float = 0.0  # that the method would have taken by itself
    fell_back: Array | None = None  # for a method with a fallback, the rows that this answered

    def fail(self, mask: Array, issue: Issue) -> None:
        for row in np.flatnonzero(mask).tolist():
            self.errors.setdefault(row, issue)

    def ok(self, n: int) -> Array:
        mask = np.ones(n, dtype=bool)
        mask[list(self.errors)] = False
        return mask
