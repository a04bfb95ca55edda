"""The scale on which effects are analysed, and the one on which people read them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from simstudy.core.data import Array
from simstudy.core.estimands import traits_of

_DIFFERENCES = {
    "rd": "risk difference",
    "md": "mean difference",
    "smd": "standardised mean difference",
    "glass": "mean difference in control SDs",
}
_RATIOS = {
    "rr": "risk ratio",
    "or": "odds ratio",
    "peto": "Peto odds ratio",
    "rom": "ratio of means",
}


@dataclass(frozen=True)
class Scale:
    """`back` turns an effect on the `analysed` scale into one on the `natural`, if they differ."""

    analysed: str
    natural: str = ""
    back: Callable[[ArrayLike], Array] = np.asarray

    @property
    def is_ratio(self) -> bool:
        return self.back is _exp

    @property
    def shown(self) -> str:
        return self.natural or self.analysed

    def of(self, estimand: str) -> Scale:
        """The scale of an estimand. Only among ratios has a slope a natural scale: a factor."""
        unit = traits_of(estimand).unit
        if self.natural and unit == "effect":
            return self
        if not (self.natural and unit == "slope"):
            return Scale("estimate")
        if self.is_ratio:
            return Scale("slope", f"factor on the {self.natural}", _exp)
        return Scale(f"slope in {self.analysed}")


def _exp(values: ArrayLike) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(values))


def scale_of(measure: str | None, column: str, ratio: bool) -> Scale:
    """Effects that come ready are named for their `column`."""
    if ratio or measure in _RATIOS:
        name = _RATIOS.get(measure or "", column)
        return Scale(f"log {name}", name, _exp)
    if measure == "zcor":
        return Scale("Fisher's z", "correlation", np.tanh)
    if measure == "logit":
        return Scale("log odds", "proportion", special.expit)
    return Scale(_DIFFERENCES.get(measure, measure) if measure else column)
