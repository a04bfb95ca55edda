"""Confidence bounds on the lowest of several true coverages.

A bound errs with chance at most 5%, however often the replicates are looked at. Half of that goes
to the study's own replicates, and the other half is divided among the looks of `--settle`.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from simstudy.core.data import Array
from simstudy.core.streams import BLOCK

if TYPE_CHECKING:
    import pandas as pd

ERROR_RATE = 0.05
TOLERANCE = 0.2  # Cochran's (1952)
SETTLE_REPLICATES = 100_000


@dataclass(frozen=True)
class Rule:
    """The keys of a study on which its verdicts depend."""

    replicates: int
    tolerance: float = TOLERANCE
    settle_replicates: int = SETTLE_REPLICATES

    def floor(self, level: float) -> float:
        """The least coverage that is good enough."""
        return max(0.0, round(1 - (1 - level) * (1 + self.tolerance), 12))

    @property
    def looks(self) -> list[int]:
        """The further blocks that a configuration has at each look, from none. Each look about
        doubles its replicates, and the last one reaches the limit."""
        first, most = (
            -(-self.replicates // BLOCK),
            (self.settle_replicates - self.replicates) // BLOCK,
        )
        blocks = [0]
        while blocks[-1] < most:
            doubled = 2 * blocks[-1] + first
            blocks.append(doubled if 1.25 * doubled < most else most)
        return blocks

    @property
    def stops(self) -> list[int]:
        """The looks, and after the first the quarters between them. A bound that holds at any
        stopping time may be tried at all of these."""
        steps = (np.linspace(a, b, 5).round() for a, b in itertools.pairwise(self.looks[1:]))
        return sorted({*self.looks, *(int(blocks) for step in steps for blocks in step)})

    def lower_tail(self, look: Array) -> Array:
        """The lowest of the configurations' lower bounds is wrong only if that of the truly worst
        one is. So it needs no allowance for their number (Berger 1982)."""
        return np.asarray(ERROR_RATE / 2 / np.where(look == 0, 1, max(1, len(self.looks) - 1)))

    def upper_tail(self, look: Array, configurations: Array | int) -> Array:
        """Any configuration's upper bound may be the wrong one, so they share the error rate.
        At the first look, half of it is left for the bound on their mean."""
        return np.asarray(self.lower_tail(look) / configurations / np.where(look == 0, 2, 1))


@dataclass(frozen=True)
class Focus:
    """The verdicts that are to be settled. None means all."""

    level: float | None = None
    estimand: str | None = None

    def of(self, table: pd.DataFrame) -> pd.DataFrame:
        kept = (table["estimand"] == self.estimand) | (self.estimand is None)
        return table[kept & ((table["level"] == self.level) | (self.level is None))]


POOLED_TAIL = ERROR_RATE / 4
# Of a bound that holds at all looks together. A little is left for the guard that may set it aside.
SETTLING_TAIL = 0.99 * ERROR_RATE / 2
GUARD_TAIL = 1e-5  # over all configurations; a single one gets a thousandth of it


def lower_bound(hits: Array, n: Array, tail: Array | float) -> Array:
    """Clopper and Pearson's (1934) exact bound on a binomial probability."""
    return np.where(hits > 0, special.betaincinv(np.maximum(hits, 1), n - hits + 1, tail), 0.0)


def upper_bound(hits: Array, n: Array, tail: Array | float) -> Array:
    return 1 - lower_bound(n - hits, n, tail)
