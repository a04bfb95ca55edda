"""What became of a method on a batch: its estimates, errors and warnings."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from simstudy.core.data import Array
from simstudy.core.estimate import Estimates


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

    def fail(self, mask: Array, issue: Issue) -> None:
        for row in np.flatnonzero(mask).tolist():
            self.errors.setdefault(row, issue)

    def ok(self, n: int) -> Array:
        mask = np.ones(n, dtype=bool)
        mask[list(self.errors)] = False
        return mask
