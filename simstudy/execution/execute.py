"""Executes pieces of work: simulate, run the methods, sum up."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace

from simstudy.core.configuration import Configuration
from simstudy.core.streams import BLOCK
from simstudy.execution.tasks import Done, Piece
from simstudy.performance.record import Record
from simstudy.performance.summarise import carries_on
from simstudy.plugins.study_code import Toolkit
from simstudy.simulation.block import outcomes, sample_of, summary_of
from simstudy.simulation.evaluate import Watch

TIMED_SECONDS = 0.5


def execute(toolkit: Toolkit, pieces: Sequence[Piece], watch: Watch) -> list[Done]:
    return [_execute_piece(toolkit, piece, watch) for piece in pieces]


def _execute_piece(toolkit: Toolkit, piece: Piece, watch: Watch) -> Done:
    began = time.perf_counter()
    rows = slice(piece.start, piece.stop)
    sample = sample_of(toolkit, piece.configuration, piece.block, rows, watch)
    replicates = range(piece.block * BLOCK, (piece.block + 1) * BLOCK)[rows]
    methods = [toolkit.methods[place] for place in piece.methods]
    records = []
    for i, outcome in enumerate(outcomes(toolkit, sample, methods, watch)):
        earlier = piece.earlier[i] if piece.earlier else None
        if earlier and not carries_on(outcome, sample.truth, earlier):
            afresh = replace(piece, start=0, methods=(piece.methods[i],), earlier=())
            records += _execute_piece(toolkit, afresh, watch).records
            continue
        summary = summary_of(toolkit, methods[i], outcome, sample, replicates, earlier)
        key = toolkit.keys[piece.methods[i]]
        records.append(Record(piece.key, key, piece.block, piece.stop, methods[i].name, *summary))
    return Done(records, time.perf_counter() - began)


def seconds_per_replicate(
    toolkit: Toolkit, configuration: Configuration, methods: tuple[int, ...], watch: Watch
) -> float:
    """Times ever longer pieces. The first only warms up, for it may have to compile."""
    count, each = 1, 0.0
    for attempt in range(3):
        (done,) = execute(toolkit, [Piece(0, configuration, 0, 0, 0, count, methods)], watch)
        each = done.seconds / count
        count = min(BLOCK, int(TIMED_SECONDS / each)) if attempt else 2
        if count < 2:
            break
    return each
