"""A study's models and methods, as they are sent to workers."""

from __future__ import annotations

from dataclasses import dataclass

from simstudy.core.catalogue import Method, Part


@dataclass(frozen=True)
class Toolkit:
    """All that a worker needs beside the pieces themselves."""

    models: dict[str, Part]
    methods: tuple[Method, ...]
    keys: tuple[int, ...]
    levels: tuple[float, ...]
    draws: int
