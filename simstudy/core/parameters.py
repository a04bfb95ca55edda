"""A model's parameters: what they may be, how they are drawn, and a configuration of them."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import InputError, listing
from simstudy.core.formula import Columns, Formula
from simstudy.core.limits import MAX_K, MAX_MAGNITUDE, shown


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
        raise InputError(
            f"{subject} must be a finite number below {MAX_MAGNITUDE:g}, not {shown(value)}"
        )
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


@dataclass(frozen=True, kw_only=True)
class Draw(ABC):
    """Its text is part of a configuration's identity, and so must never change."""

    columns: int = 1  # for moderators
    per_study: bool = False  # for factors, which have no model to say so

    @abstractmethod
    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array: ...

    @abstractmethod
    def _text(self) -> str: ...

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The least and the greatest value."""

    @property
    def discrete(self) -> bool:
        return True

    def __str__(self) -> str:
        times = f" x {self.columns}" if self.columns > 1 else ""
        return self._text() + times + " for each trial" * self.per_study


@dataclass(frozen=True)
class NumpyDraw(Draw):
    distribution: str  # normal (mean, sd), uniform or integers (min, max)
    first: float
    second: float

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        if self.distribution == "normal":
            return rng.normal(self.first, self.second, shape)
        if self.distribution == "uniform":
            return rng.uniform(self.first, self.second, shape)
        return rng.integers(int(self.first), int(self.second), shape, endpoint=True).astype(float)

    @property
    def support(self) -> tuple[float, float]:
        return (-math.inf, math.inf) if self.distribution == "normal" else (self.first, self.second)

    @property
    def discrete(self) -> bool:
        return self.distribution == "integers"

    def _text(self) -> str:
        return f"{self.distribution}({self.first:.15g}, {self.second:.15g})"


@dataclass(frozen=True)
class Choice(Draw):
    """One of the values, each as likely as the others, with replacement."""

    values: tuple[float, ...]

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return np.array(self.values)[rng.integers(len(self.values), size=shape)]

    @property
    def support(self) -> tuple[float, float]:
        return min(self.values), max(self.values)

    def _text(self) -> str:
        return f"choice({', '.join(f'{value:.15g}' for value in self.values)})"


@dataclass(frozen=True)
class ScipyDraw(Draw):
    """A distribution of `scipy.stats`, given that it lies in [low, high].

    It is drawn by inversion. That takes no longer for a narrow truncation, and the numbers do not
    depend on which sampler a release of SciPy prefers.
    """

    distribution: str
    arguments: tuple[tuple[str, float], ...]
    low: float = -math.inf
    high: float = math.inf

    @property
    def discrete(self) -> bool:
        return hasattr(self._frozen.dist, "pmf")

    @property
    def _frozen(self) -> Any:
        return _frozen(self.distribution, self.arguments)

    @property
    def support(self) -> tuple[float, float]:
        """NaN if SciPy refuses the arguments."""
        ends = np.clip(self._frozen.support(), self.low, self.high)
        if self.discrete:
            return float(np.ceil(ends[0])), float(np.floor(ends[1]))
        return float(ends[0]), float(ends[1])

    @functools.cached_property
    def tail_areas(self) -> tuple[bool, float, float]:
        """Whether areas count from above, which keeps their digits there; and those at the ends."""
        ends = [np.ceil(self.low) - 1 if self.discrete else self.low, self.high]
        with np.errstate(all="ignore"):
            from_above = bool(self._frozen.cdf(ends[0]) > 0.5)
            first, last = (self._frozen.sf if from_above else self._frozen.cdf)(ends)
        return from_above, first, last

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        unit = (rng.integers(2**52, size=shape) + 0.5) / 2**52  # never 0 or 1
        values, totals = _first_values(self)
        place = np.searchsorted(totals, unit)
        found, beyond = np.append(values, np.nan)[place], place == len(values)
        if beyond.any():
            from_above, first, last = self.tail_areas
            quantile = self._frozen.isf if from_above else self._frozen.ppf
            with np.errstate(all="ignore"):
                quantiles = quantile(first + unit[beyond] * (last - first))
            found[beyond] = np.clip(quantiles, *self.support)
        return np.asarray(found)

    def _text(self) -> str:
        bounds = [(n, end) for n, end in (("min", self.low), ("max", self.high)) if end - end == 0]
        words = (f"{name} = {value:.15g}" for name, value in (*self.arguments, *bounds))
        return f"{self.distribution}({', '.join(words)})"


@functools.lru_cache(maxsize=256)
def _frozen(distribution: str, arguments: tuple[tuple[str, float], ...]) -> Any:
    from scipy import stats  # slow to import

    return getattr(stats, distribution)(**dict(arguments))


@functools.lru_cache(maxsize=256)
def _first_values(draw: ScipyDraw) -> tuple[Array, Array]:
    """A discrete draw's least values and its distribution function there. Looking them up is
    far faster than SciPy's search for a quantile."""
    low, high = draw.support
    if not draw.discrete or math.isinf(low):
        return np.empty(0), np.empty(0)
    values, (_, first, last) = np.arange(low, min(high + 1, low + 2000)), draw.tail_areas
    chances = _frozen(draw.distribution, draw.arguments).pmf(values)
    return values, np.cumsum(chances) / abs(last - first)


@dataclass(frozen=True)
class FromI2:
    """The `tau2` that makes up the share `i2` of itself plus the trials' typical variance."""

    names: tuple[str, ...]  # what it depends on

    def __str__(self) -> str:
        return "from i2"


def is_drawn(value: Any) -> bool:
    """Whether a value of a configuration differs between replicates."""
    return isinstance(value, Draw | Formula | FromI2)


@dataclass(frozen=True, slots=True)
class Configuration:
    """A model with values for its parameters.

    A value is a float, a word, a `Draw`, a tuple (`beta`, or unequal per-study values), or a
    tuple of rows (`moderators`). Values that equal the model's default are left out. A formula
    remains only if it uses a drawn value, and then the factors that it needs are values too.

    The labels are what the scenario gave beside the model's own parameters: factors, `tau`, `i2`,
    `intercept` and the selection. They are for tables.
    """

    scenario: str
    index: int
    model: str
    values: dict[str, Any]
    stream: int  # the identity of its random numbers: seed, model and values
    labels: dict[str, Any] = field(default_factory=dict)

    @property
    def k(self) -> int:
        """The most, if it is drawn."""
        return most_trials(self.values["k"])

    @property
    def label(self) -> str:
        return f'scenario "{self.scenario}", configuration {self.index}'


def most_trials(k: Any) -> int:
    """For a value of `k`. A list has so many entries, and a replicate with fewer uses the first."""
    return int(k.support[1] if isinstance(k, Draw) else k)


def moderator_count(moderators: Any) -> int:
    """The number of columns, for a value of `moderators`."""
    if isinstance(moderators, Draw):
        return moderators.columns
    if isinstance(moderators, Columns):
        return len(moderators.columns)
    if isinstance(moderators, tuple):
        return len(moderators[0])
    return int(moderators == "index" or isinstance(moderators, Formula))
