"""Keeps what a slow function answered, so that it is not called for the same replicate again.

What is kept is one step of a method: after a slow estimator of tau2, the quick rules are simply
applied again. Recalled and computed answers are equal, so no result depends on what was kept.

A kept piece travels and is stored as a `Record` whose `replicates` is the row at which it stops.
`layout` is [the step's kind, [[estimand, field, shape], ...]], `sums` has those arrays one
after another, and `issues` is [first row, [[row, kind, message, location], ...]].
"""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simstudy.core.catalogue import Part
from simstudy.core.data import Array
from simstudy.core.outcome import Estimate, Estimates, Issue, Outcome
from simstudy.performance.sums import Record
from simstudy.plugins.contract import FIELDS

SLOW_SECONDS = 0.0005  # a replicate


@dataclass
class Memory:
    """The kept answers of one method, for some rows of a block.

    Attributes:
        rows: The rows of the block that are being evaluated.
        pieces: What is stored of the configuration, perhaps for other methods and blocks too.
        retry: Whether replicates that failed are to be computed again.
        purpose: Tells apart the calls of one step, if there are several.
        new: What is to be stored.
    """

    configuration: int  # a key
    method: int  # a key
    name: str
    block: int
    rows: range
    pieces: Sequence[Record] = ()
    retry: bool = False
    purpose: str = ""
    new: list[Record] = field(default_factory=list)

    def _pieces_of(self, part: Part) -> list[_Piece]:
        own = (p for p in self.pieces if p[:3] == (self.configuration, self.method, self.block))
        return [_Piece(p) for p in own if json.loads(p.layout)[0] == self.purpose + part.kind]

    def recall(self, part: Part) -> Iterator[tuple[slice, Estimates, list[Any]]]:
        """Runs of known rows, counted from the first of `rows`, with their (row, issue) pairs."""
        pieces = self._pieces_of(part)
        if part.batched:  # its answer for one replicate may depend on the batch
            pieces = [p for p in pieces if p.rows == self.rows and not (self.retry and p.failed)]
            pieces = sorted(pieces, key=lambda piece: len(piece.failed))[:1]
        source: dict[int, _Piece] = {}
        for piece in pieces:
            for row in range(
                max(piece.rows[0], self.rows[0]), min(piece.rows.stop, self.rows.stop)
            ):
                if row not in piece.failed or not (self.retry or row in source):
                    source[row] = piece
        for known, run in itertools.groupby(self.rows, source.get):
            if known is not None:
                rows, first = list(run), self.rows.start
                issues = [(row - first, i) for row, i in known.issues if rows[0] <= row <= rows[-1]]
                place = slice(rows[0] - first, rows[-1] + 1 - first)
                yield place, known.estimates(rows[0], rows[-1] + 1), issues

    def keep(
        self, part: Part, outcome: Outcome, seconds: float | None, truth: Mapping[str, Array]
    ) -> None:
        """`seconds` is the time for a computed replicate, or None if all were recalled. A quick
        answer is kept too where it may have to overrule a failure that was kept before."""
        if seconds is None or (seconds < SLOW_SECONDS and not self._pieces_of(part)):
            return
        arrays: dict[tuple[str, str], Any] = {}
        for name, estimate in outcome.estimates.items():
            e: Any = estimate
            arrays |= {(name, f): getattr(e, f) for f in FIELDS if getattr(e, f) is not None}
            if e.contains is not None:
                inside = e.contains(truth[name]) if name in truth else np.zeros(e.volume.shape)
                arrays[name, "contains"] = inside
        warned = ((row, issue) for row, issues in outcome.warnings.items() for issue in issues)
        issues = [
            [self.rows[row], issue.kind, issue.message, issue.location]
            for row, issue in (*outcome.errors.items(), *warned)
        ]
        shapes = [[*key, array.shape[1:]] for key, array in arrays.items()]
        piece = Record(
            *(self.configuration, self.method, self.block, self.rows.stop, self.name),
            layout=json.dumps([self.purpose + part.kind, shapes]),
            sums=b"".join(np.asarray(array, dtype=float).tobytes() for array in arrays.values()),
            issues=json.dumps([self.rows.start, issues]),
        )
        self.new.append(piece)


class _Piece:
    def __init__(self, record: Record) -> None:
        start, issues = json.loads(record.issues)
        self.rows, self._record = range(start, record.replicates), record
        self.issues = [(row, Issue(*issue)) for row, *issue in issues]
        self.failed = {row for row, issue in self.issues if issue.kind == "error"}

    def estimates(self, start: int, stop: int) -> Estimates:
        numbers, n, first = np.frombuffer(self._record.sums), len(self.rows), self.rows.start
        found: dict[str, dict[str, Any]] = {}
        for estimand, name, shape in json.loads(self._record.layout)[1]:
            own, numbers = np.split(numbers, [n * math.prod(shape)])
            array = own.reshape(n, *shape)[start - first : stop - first]
            given = (lambda _, inside=array: inside != 0) if name == "contains" else array
            found.setdefault(estimand, {})[name] = given
        return {estimand: Estimate(**parts) for estimand, parts in found.items()}
