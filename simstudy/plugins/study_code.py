"""A study's models and methods, as they are sent to workers."""

from __future__ import annotations

from dataclasses import dataclass

from simstudy.core.catalogue import Method, Part


@dataclass(frozen=True)
class StudyCode:
    """All that a worker needs beside the tasks themselves."""

    models: dict[str, Part]
    methods: tuple[Method, ...]
    keys: tuple[int, ...]
    levels: tuple[float, ...]
    draws: int

    @property
    def plugins(self) -> list[Part]:
        """The parts that are the user's."""
        parts = [*self.models.values(), *(p for method in self.methods for p in method.parts)]
        return list({id(part): part for part in parts if not part.builtin}.values())
