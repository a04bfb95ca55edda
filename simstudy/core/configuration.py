"""One point of a design."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from simstudy.core.draws import Draw
from simstudy.core.formula import Formula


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
        return int(self.values["k"])

    @property
    def label(self) -> str:
        return f'scenario "{self.scenario}", configuration {self.index}'


def moderator_count(moderators: Any) -> int:
    """The number of columns, for a value of `moderators`."""
    if isinstance(moderators, Draw):
        return moderators.columns
    if isinstance(moderators, tuple):
        return len(moderators[0])
    return int(moderators == "index" or isinstance(moderators, Formula))
