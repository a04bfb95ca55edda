"""Parameters that are drawn afresh for each replicate."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.core.data import Array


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
