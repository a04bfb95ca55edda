"""Cuts the missing work into tasks of a good length."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from simstudy.execution.tasks import Done, Piece
from simstudy.performance.record import Record
from simstudy.runner.stored_work import Holdings

FIRST_REPLICATES = 2  # for a plugin whose speed is not yet known
MAX_PIECES = 200  # in a task
PIECE_SECONDS = 2.0  # of a slow plugin, and so the most that an interruption loses


class Agenda:
    """Hands out pieces, and learns from those that come back how long each kind takes."""

    def __init__(self, holdings: Holdings) -> None:
        self._plan, self._have = holdings.plan, holdings.have
        self._unfinished = holdings.unfinished_records()
        self._fresh = self._pieces()
        self._waiting: deque[Piece] = deque()
        self._rates: dict[tuple[str, tuple[int, ...]], float] = {}
        self._banned: set[str] = set()
        self._missing = holdings.missing()
        self._copies = np.bincount(self._plan.job_of)
        self._weights = np.array([job.k for job in self._plan.jobs])
        self.jobs_done = holdings.jobs_done()
        self.total = int(self._missing.sum(axis=1) @ self._weights)  # fits, weighted by k
        self.finished = 0
        self.seconds = 0.0

    def _pieces(self) -> Iterator[Piece]:
        plan = self._plan
        resumable = [method.resumable for method in plan.toolkit.methods]
        for job in np.flatnonzero(self._missing.any(axis=1)).tolist():
            applying = np.flatnonzero(plan.applies[job]).tolist()
            for block, wanted in enumerate(plan.wanted.tolist()):
                have = self._have[job, :, block].tolist()
                groups: dict[tuple[bool, int], list[int]] = {}
                for method in applying:
                    if have[method] < wanted:
                        groups.setdefault((resumable[method], have[method]), []).append(method)
                for (_, start), methods in groups.items():
                    earlier = tuple(self._stored(job, m, block) for m in methods) if start else ()
                    place = job, plan.jobs[job], int(plan.keys[job]), block
                    yield Piece(*place, start, wanted, tuple(methods), earlier)

    def _stored(self, job: int, method: int, block: int) -> Record:
        return self._unfinished.pop((self._plan.keys[job], self._plan.toolkit.keys[method], block))

    def next_task(self, seconds: float) -> list[Piece]:
        """Pieces for about that long, or none if there is nothing to hand out just now."""
        task: list[Piece] = []
        while seconds > 0 and len(task) < MAX_PIECES and (piece := self._next_piece()):
            rate = self._rates.get((piece.configuration.model, piece.methods))
            each = None if rate is None else rate * piece.configuration.k
            if self._plan.toolkit.methods[piece.methods[0]].resumable:
                count = FIRST_REPLICATES if each is None else max(1, int(PIECE_SECONDS / each))
                piece = replace(piece, stop=min(piece.stop, piece.start + count))
            task.append(piece)
            seconds -= seconds if each is None else each * (piece.stop - piece.start)
        return task

    def _next_piece(self) -> Piece | None:
        while piece := (self._waiting.popleft() if self._waiting else next(self._fresh, None)):
            if not self._banned or (piece := self._without_banned(piece)).methods:
                return piece
        return None

    def _without_banned(self, piece: Piece) -> Piece:
        toolkit = self._plan.toolkit
        model = toolkit.models[piece.configuration.model]
        kept = [
            not any(part.identifier in self._banned for part in (model, *toolkit.methods[m].parts))
            for m in piece.methods
        ]
        return replace(
            piece,
            methods=tuple(m for m, keep in zip(piece.methods, kept, strict=True) if keep),
            earlier=tuple(r for r, keep in zip(piece.earlier, kept, strict=False) if keep),
        )

    def finish(self, piece: Piece, done: Done) -> None:
        count, kind = piece.stop - piece.start, (piece.configuration.model, piece.methods)
        rate = done.seconds / (count * piece.configuration.k)
        # The first piece may have waited for the compiler, so a fall is believed at once.
        self._rates[kind] = min(rate, 0.7 * self._rates.get(kind, rate) + 0.3 * rate)
        self._missing[piece.job, piece.methods] -= count
        self.finished += count * len(piece.methods) * piece.configuration.k
        self.seconds += done.seconds
        if not self._missing[piece.job].any():
            self.jobs_done += int(self._copies[piece.job])
        if piece.stop < (wanted := int(self._plan.wanted[piece.block])):
            rest = replace(piece, start=piece.stop, stop=wanted, earlier=tuple(done.records))
            self._waiting.appendleft(rest)

    def put_back(self, task: list[Piece]) -> None:
        self._waiting.extendleft(reversed(task))

    def ban(self, identifier: str) -> None:
        """Hand out no more work that involves a plugin."""
        self._banned.add(identifier)

    def seconds_left(self) -> float | None:
        """Of one worker's time."""
        return self.seconds * (self.total / self.finished - 1) if self.finished else None
