"""The three steps on a block: simulate it, run the methods, and sum up."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.core.catalogue import Method, StudyCode
from simstudy.core.data import Array, unshared_clock
from simstudy.core.errors import InputError
from simstudy.core.estimands import traits_of
from simstudy.core.outcome import Estimate, Issue, Outcome, p_values
from simstudy.core.parameters import Configuration
from simstudy.core.ragged import Ragged
from simstudy.core.streams import BLOCK
from simstudy.performance.summarise import summarise
from simstudy.performance.sums import Record
from simstudy.simulation.calling import Monitor, describe
from simstudy.simulation.evaluate import Evaluator
from simstudy.simulation.memory import Memory
from simstudy.simulation.sample import Sample
from simstudy.simulation.simulate import simulate

_UNUSABLE = Issue("error", "the model gave a variance that is not positive, or a non-finite number")
COLUMNS = ["replicate", "method", "estimand", "level", "truth", "value", "se", "lower", "upper"]
COLUMNS += ["p_value", "width", "covered", "error"]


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
        if isinstance(sample.data, Ragged):
            blank_the_filling(outcome, sample.data)
        yield outcome


def blank_the_filling(outcome: Outcome, data: Ragged) -> None:
    """As in the true values, NaN stands beyond a replicate's own rows."""
    for name, estimate in outcome.estimates.items():
        e: Any = estimate
        if traits_of(name).shape == "per trial" and np.ndim(e.value) == 2:
            is_row = np.arange(e.value.shape[1]) < data.k[:, None]
            outcome.estimates[name] = replace(e, value=np.where(is_row, e.value, np.nan))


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


def columns_of(
    name: str, estimate: Estimate, truth: Array | None, levels: tuple[float, ...]
) -> Iterator[dict[str, Any]]:
    """Some of the columns, with an entry a replicate: for each level, or each entry of a vector."""
    e: Any = estimate
    if np.ndim(e.lower) == 3:
        for i in range(e.value.shape[1]):
            ends = np.where(np.isnan(e.value[:, i, None]), np.nan, [e.lower[:, i], e.upper[:, i]])
            one = Estimate(value=e.value[:, i], lower=ends[0], upper=ends[1])
            its_truth = None if truth is None else truth[:, [i]]
            yield from columns_of(f"{name}[{i + 1}]", one, its_truth, levels)
        return
    one_truth = truth[:, 0] if truth is not None and truth.shape[1] == 1 else None
    point = {"estimand": name, "truth": one_truth, "se": e.se, "p_value": p_values(e)}
    if e.value is not None and e.value.ndim == 2:
        for i, entry in enumerate(e.value.T):
            own = None if truth is None else truth[:, i]
            yield {"estimand": f"{name}[{i + 1}]", "truth": own, "value": entry}
    else:
        point["value"] = e.value
        if e.lower is None and e.volume is None:
            yield point
    if e.lower is None and e.volume is None:
        return
    bounds, inside = {}, None
    if e.lower is not None:
        with np.errstate(invalid="ignore"):
            bounds, width = {"lower": e.lower, "upper": e.upper}, e.upper - e.lower
        inside = None if truth is None else (e.lower <= truth) & (truth <= e.upper)
    else:
        width, inside = e.volume, None if truth is None else np.asarray(e.contains(truth))
    empty = np.zeros(width.shape, dtype=bool) if e.empty is None else e.empty
    for j, level in enumerate(levels):
        yield (
            point
            | {key: np.where(empty[:, j], np.nan, bound[:, j]) for key, bound in bounds.items()}
            | {"level": level, "width": np.where(empty[:, j], 0.0, width[:, j])}
            | {"covered": None if inside is None else inside[:, j] & ~empty[:, j]}
        )
