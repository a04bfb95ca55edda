"""What the dispatcher asks of a queue of work."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

from simstudy.core.catalogue import Part


class WorkQueue:
    """Its tasks each have a `configuration`, by which a crash is placed.

    Attributes:
        function: Runs in a sandbox, and gives a result for each task of a bundle.
        total: The amount of work, in any unit, of which `finished` is done.
        seconds: The workers' time for what is finished.
        banned: The plugins that are to get no more work, with why.
    """

    def __init__(self, function: Callable[..., list[Any]], total: int) -> None:
        self.function, self.total, self.finished, self.seconds = function, total, 0, 0.0
        self.banned: dict[str, str] = {}
        self._waiting: deque[Any] = deque()

    def next_bundle(self, seconds: float) -> list[Any]:
        """Tasks for about that long, or none if there is nothing to hand out just now."""
        raise NotImplementedError

    def finish(self, task: Any, result: Any) -> None:
        raise NotImplementedError

    def save(self, *, when_due: bool = False) -> None:
        """Store what has come back, if `finish` has not."""

    def progress(self) -> tuple[str, dict[str, Any]]:
        """Words for how far it is, and fields for the status file."""
        raise NotImplementedError

    def allows(self, *parts: Part) -> bool:
        return not any(part.identifier in self.banned for part in parts)

    def put_back(self, bundle: list[Any]) -> None:
        self._waiting.extendleft(reversed(bundle))

    def seconds_left(self) -> float | None:
        """Of one worker's time."""
        return self.seconds * (self.total / self.finished - 1) if self.finished else None
