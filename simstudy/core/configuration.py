"""One point of a design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from simstudy.core.parameters import Draw


@dataclass(frozen=True, slots=True)
class Configuration:
    """A model with values for its parameters.

    A value is a float, a word, a `Draw`, a tuple (`beta`, or unequal per-study values), or a
    tuple of rows (`moderators`). Values that equal the model's default are left out.
    """

    scenario: str
    index: int
    model: str
    values: dict[str, Any]
    stream: int  # the identity of its random numbers: seed, model and values

    @property
    def k(self) -> int:
        return int(self.values["k"])

    @property
    def label(self) -> str:
        return f'scenario "{self.scenario}", configuration {self.index}'


def coefficient_count(moderators: Any) -> int:
    """p, for a value of `moderators`."""
    if isinstance(moderators, Draw):
        return 1 + moderators.columns
    if isinstance(moderators, tuple):
        return 1 + len(moderators[0])
    return 2 if moderators == "index" else 1
