"""The three steps on a block: simulate it, run the methods, and sum up."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from simstudy.core.catalogue import Method
from simstudy.core.configuration import Configuration
from simstudy.core.data import unshared_clock
from simstudy.core.errors import InputError
from simstudy.core.outcome import Issue, Outcome
from simstudy.core.streams import BLOCK
from simstudy.performance.record import Record
from simstudy.performance.summarise import summarise
from simstudy.plugins.study_code import StudyCode
from simstudy.simulation.evaluate import Evaluator, Monitor, describe
from simstudy.simulation.kept import Memory
from simstudy.simulation.simulate import Sample, simulate

_UNUSABLE = Issue("error", "the model gave a variance that is not positive, or a non-finite number")


def sample_of(
    code: StudyCode,
    configuration: Configuration,
    block: int,
    rows: slice,
    monitor: Monitor,
    block_size: int = BLOCK,
) -> Sample:
    """Simulate. A model that raises is bad input, unlike a method: there is nothing to count."""
    model = code.models[configuration.model]
    try:
        with monitor.running(model):
            return simulate(
                model, configuration, block, rows, block_size=block_size, tick=monitor.tick
            )
    except (Exception, SystemExit) as error:
        issue = describe(error, model)
        message = str(error) if isinstance(error, InputError) else issue.message
        place = f"{issue.location}: " if issue.location else ""
        raise InputError(f'{configuration.label}: {place}model "{model.name}": {message}') from None


def outcomes(
    code: StudyCode,
    sample: Sample,
    methods: Sequence[Method],
    monitor: Monitor,
    memories: Sequence[Memory | None] = (),
) -> Iterator[Outcome]:
    evaluator = Evaluator(
        sample.data, code.levels, code.draws, monitor, sample.truth, alternative=code.alternative
    )
    unusable = sample.unusable.nonzero()[0].tolist()
    for method, memory in itertools.zip_longest(methods, memories):
        began = unshared_clock(sample.data)
        outcome = evaluator.run(method, memory)
        outcome.seconds = unshared_clock(sample.data) - began
        outcome.errors |= dict.fromkeys(unusable, _UNUSABLE)
        yield outcome


def summary_of(
    code: StudyCode,
    method: Method,
    outcome: Outcome,
    sample: Sample,
    rows: range,
    earlier: Record | None = None,
) -> tuple[str, bytes, str, bytes]:
    """As `summarise`. If the answers do not fit the truth, all the rows have failed."""
    levels = np.array(code.levels)
    try:
        return summarise(outcome, sample.truth, levels, rows, earlier)
    except Exception as error:
        outcome.estimates = {}
        outcome.fail(np.ones(len(rows), dtype=bool), describe(error, method.parts[-1]))
        return summarise(outcome, sample.truth, levels, rows, earlier)
