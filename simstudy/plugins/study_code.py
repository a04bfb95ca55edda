"""A study's models and methods, as they are sent to workers."""

from __future__ import annotations

from dataclasses import dataclass, field

from simstudy.core.alternatives import TWO_SIDED
from simstudy.core.catalogue import Method, Part


@dataclass(frozen=True)
class StudyCode:
    """All that a worker needs beside the tasks themselves."""

    models: dict[str, Part]
    methods: tuple[Method, ...]
    keys: tuple[int, ...]
    levels: tuple[float, ...]
    draws: int
    alternative: str = TWO_SIDED
    measures: tuple[Part, ...] = field(default=(), kw_only=True)  # that the study adds
    measure_keys: tuple[int, ...] = field(default=(), kw_only=True)

    @property
    def plugins(self) -> list[Part]:
        """The parts that are the user's."""
        parts = [*self.models.values(), *(p for method in self.methods for p in method.parts)]
        parts += self.measures
        return list({id(part): part for part in parts if not part.builtin}.values())
