"""Executes pieces of work: simulate, run the methods, sum up."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simstudy.core.catalogue import Method, Part
from simstudy.core.configuration import Configuration
from simstudy.core.errors import InputError
from simstudy.core.streams import BLOCK
from simstudy.jobs.evaluate import Evaluator, Issue, Outcome, Watch, describe
from simstudy.jobs.records import Done, Piece, Record
from simstudy.jobs.simulate import Sample, simulate
from simstudy.jobs.summarise import carries_on, summarise

_UNUSABLE = Issue("error", "the model gave a variance that is not positive, or a non-finite number")


@dataclass(frozen=True)
class Toolkit:
    """All that a worker needs beside the pieces themselves."""

    models: dict[str, Part]
    methods: tuple[Method, ...]
    keys: tuple[int, ...]
    levels: tuple[float, ...]
    draws: int


def sample_of(
    toolkit: Toolkit,
    configuration: Configuration,
    block: int,
    rows: slice,
    watch: Watch,
    block_size: int = BLOCK,
) -> Sample:
    """Simulate. A model that raises is bad input, unlike a method: there is nothing to count."""
    model = toolkit.models[configuration.model]
    try:
        with watch.running(model):
            return simulate(
                model, configuration, block, rows, block_size=block_size, tick=watch.tick
            )
    except (Exception, SystemExit) as error:
        issue = describe(error, model)
        message = str(error) if isinstance(error, InputError) else issue.message
        place = f"{issue.location}: " if issue.location else ""
        raise InputError(f'{configuration.label}: {place}model "{model.name}": {message}') from None


def outcomes(
    toolkit: Toolkit, sample: Sample, methods: Sequence[Method], watch: Watch
) -> Iterator[Outcome]:
    evaluator = Evaluator(sample.data, toolkit.levels, toolkit.draws, watch, sample.truth)
    unusable = sample.unusable.nonzero()[0].tolist()
    for method in methods:
        outcome = evaluator.run(method)
        outcome.errors |= dict.fromkeys(unusable, _UNUSABLE)
        yield outcome


def summary_of(
    toolkit: Toolkit,
    method: Method,
    outcome: Outcome,
    sample: Sample,
    rows: range,
    earlier: Record | None = None,
) -> tuple[str, bytes, str]:
    """As `summarise`. If the answers do not fit the truth, all the rows have failed."""
    levels = np.array(toolkit.levels)
    try:
        return summarise(outcome, sample.truth, levels, rows, earlier)
    except Exception as error:
        outcome.estimates = {}
        outcome.fail(np.ones(len(rows), dtype=bool), describe(error, method.parts[-1]))
        return summarise(outcome, sample.truth, levels, rows, earlier)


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
