"""Small trials: whether a plugin works and keeps the contract."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from simstudy.core.catalogue import Method, Part, StudyCode
from simstudy.core.data import Array, arrays_of, take
from simstudy.core.errors import ContractError, InputError, listing
from simstudy.core.outcome import Issue, Outcome
from simstudy.core.parameters import Configuration
from simstudy.plugins.contract import FIELDS, REVERSED, NoAnswerError
from simstudy.plugins.identity.inputs import ForeignFunction
from simstudy.simulation.block import outcomes, sample_of, summary_of
from simstudy.simulation.calling import Monitor
from simstudy.simulation.equivariance import suggestion, try_claim
from simstudy.simulation.sample import Sample
from simstudy.simulation.simulate import without_own_noise
from simstudy.simulation.survey import FIRST_REPLICATES, MOST_REPLICATES, varies

MOST_CONFIGURATIONS = 8
REPLICATES = 40
SINGLES = 5  # replicates that are also tried alone


class Hopeless(NamedTuple):
    """A plugin has raised on every replicate that it was tried on."""

    culprit: str | None  # as in a `Crash`
    reason: str


def try_model(code: StudyCode, configuration: Configuration, monitor: Monitor) -> str | None:
    """Refuse a model whose replicates are all one. Gives a remark if its randomness is amiss."""
    model = code.models[configuration.model]
    if _is_one_data_set(code, configuration, monitor):
        fault = _one_data_set(model, configuration)
        raise ContractError(f"{model.location}: {model.identifier} {fault}")
    first, again = (sample_of(code, configuration, 0, slice(2), monitor, 2) for _ in range(2))
    if not np.array_equal(first.data.y, again.data.y):
        return _unrepeatable(model)
    with monitor.running(model):
        is_fixed = all(without_own_noise(model, configuration, n) for n in (2, MOST_REPLICATES))
    remark = "adds no randomness to what the study file draws. Remove any seed that it sets."
    return f"{remark} {_randomness(model)}" if is_fixed else None


def _is_one_data_set(code: StudyCode, configuration: Configuration, monitor: Monitor) -> bool:
    for count in (2, MOST_REPLICATES):  # few events may give a few equal replicates
        one, other = (
            sample_of(code, configuration, b, slice(count), monitor, count) for b in (0, 1)
        )
        if one.unusable.all() or (
            varies(one.data.y) and not np.array_equal(one.data.y, other.data.y)
        ):
            return False
    return True


def _one_data_set(model: Part, configuration: Configuration) -> str:
    return (
        f"gives the same data again and again in {configuration.label}, so that its replicates "
        f"would tell nothing. Remove any seed that it sets. {_randomness(model)}"
    )


def _randomness(part: Part) -> str:
    if isinstance(part.function, ForeignFunction):
        return "R's own generator is seeded for you."
    return "Take all randomness from the argument rng."


def _unrepeatable(part: Part) -> str:
    return (
        "gave other numbers when called again, so its figures depend on the run and on the number "
        f"of workers. Keep nothing between calls. {_randomness(part)}"
    )


def _repeats(
    code: StudyCode, method: Method, sample: Sample, first: Outcome, monitor: Monitor
) -> bool:
    afresh = replace(sample, data=take(sample.data, slice(None)))  # with nothing shared
    (again,) = outcomes(code, afresh, [method], monitor)
    rows = range(len(sample.unusable))
    return all(_agree(_numbers(first, row), _numbers(again, row), 1e-9) for row in rows)


def try_method(
    code: StudyCode, place: int, configurations: Sequence[Configuration], monitor: Monitor
) -> str | Hopeless | None:
    """Refuse a plugin that breaks the contract, or that cannot run as it is written. Gives a
    remark if it does not repeat or has an estimand that cannot be scored, or its error if it raises
    everywhere."""
    method, each = code.methods[place], -(-MOST_REPLICATES // len(configurations))
    raised: list[Issue] = []
    for rows in (range(FIRST_REPLICATES), range(FIRST_REPLICATES, each)):
        for configuration in configurations:
            sample = sample_of(code, configuration, 0, slice(rows.start, rows.stop), monitor)
            (outcome,) = outcomes(code, sample, [method], monitor)
            summary_of(code, method, outcome, sample, rows)
            for issue in outcome.errors.values():
                if isinstance(issue.exception, ContractError):
                    source = f"{issue.location}: " if issue.location else ""
                    raise ContractError(f'{source}method "{method.name}": {issue.message}')
            if len(outcome.errors) < len(rows):
                if method.builtin:
                    return None
                if not _repeats(code, method, sample, outcome, monitor):
                    return _unrepeatable(next(p for p in method.all_parts if not p.builtin))
                try_claim(code, place, configuration, monitor)
                remark = unscored(outcome, sample)
                return remark or suggestion(code, method, configuration, sample, outcome, monitor)
            raised += filter(_was_raised, outcome.errors.values())
    if len(raised) < each * len(configurations):
        return None
    first = configurations[0]
    reason = (
        f"raised on all {len(raised)} replicates that it was tried on: "
        f"{raised[0].message.rstrip('.')}. To see the traceback: simstudy replay STUDY "
        f'--scenario "{first.scenario}" --config {first.index} --replicate 0 '
        f'--method "{method.name}"'
    )
    if all(map(_is_programming_error, raised)):
        raise InputError(f'{raised[0].location}: method "{method.name}" {reason}')
    own = [part for part in method.parts if not part.builtin]
    if len(own) > 1:  # an estimator and a rule, and either may be at fault
        (alone,) = outcomes(code, sample, [Method(method.name, method.parts[:1])], monitor)
        own = own if len(alone.errors) == len(rows) else own[1:]
    advice = "To have such failures counted instead, return NaN for them"
    return Hopeless(own[0].identifier if own else None, f"{reason}. {advice}")


def _was_raised(issue: Issue) -> bool:
    return issue.exception is not None and not isinstance(issue.exception, NoAnswerError)


def unscored(outcome: Outcome, sample: Sample) -> str | None:
    """A remark on estimates that have no true value, most often because of their name."""
    names = [
        f'"{name}"'
        for name, e in outcome.estimates.items()
        if name not in sample.truth and any(x is not None for x in (e.value, e.lower, e.volume))
    ]
    if not names:
        return None
    return (
        f"estimates {listing(names)}, for which the model has no true value, and so no bias or "
        f'coverage. It has: {listing(sample.truth)}. The mean effect is "beta0".'
    )


def _is_programming_error(issue: Issue) -> bool:
    """An error of programming. Hard data raise others."""
    kinds = (NameError, AttributeError, TypeError, ImportError, LookupError, OSError)
    return isinstance(issue.exception, kinds)


@dataclass
class Findings:
    faults: list[str] = field(default_factory=list)  # breaches of the contract
    remarks: list[str] = field(default_factory=list)
    answered: bool = True
    seconds: float = 0.0  # for a replicate


def examine_model(code: StudyCode, configuration: Configuration, monitor: Monitor) -> Findings:
    samples = []
    for _ in range(2):
        began = time.perf_counter()
        sample = sample_of(code, configuration, 0, slice(0, REPLICATES), monitor, REPLICATES)
        samples.append(dict(arrays_of(sample.data)) | sample.truth)
    found = Findings(seconds=(time.perf_counter() - began) / REPLICATES)
    if not _agree(samples[0], samples[1], 0):
        found.faults.append(_unrepeatable(code.models[configuration.model]))
    elif _is_one_data_set(code, configuration, monitor):
        found.faults.append(_one_data_set(code.models[configuration.model], configuration))
    elif remark := try_model(code, configuration, monitor):
        found.remarks.append(remark)
    if count := int(sample.unusable.sum()):
        found.answered = count < REPLICATES
        found.remarks.append(f"{count} of {REPLICATES} replicates have NaN or a variance <= 0")
    return found


def examine_method(
    code: StudyCode, place: int, configuration: Configuration, monitor: Monitor
) -> Findings:
    method = code.methods[place]

    def attempt(rows: slice) -> tuple[Outcome, float]:
        sample = sample_of(code, configuration, 0, rows, monitor)
        began = time.perf_counter()
        (outcome,) = outcomes(code, sample, [method], monitor)
        seconds = time.perf_counter() - began
        summary_of(code, method, outcome, sample, range(rows.start, rows.stop))
        return outcome, seconds

    (first, _), (second, seconds) = (attempt(slice(0, REPLICATES)) for _ in range(2))
    found = _read(first)
    found.seconds = seconds / REPLICATES
    if found.faults or not found.answered:
        return found
    if remark := unscored(first, sample_of(code, configuration, 0, slice(0, 1), monitor)):
        found.remarks.append(remark)
    if not all(_agree(_numbers(first, r), _numbers(second, r), 0) for r in range(REPLICATES)):
        found.faults.append(_unrepeatable(method.parts[-1]))
    elif _draws_for_whole_batch(method):
        found.remarks.append("is batched and takes rng, so it was not compared with single calls")
    elif not all(
        _agree(_numbers(first, row), _numbers(attempt(slice(row, row + 1))[0], 0), 1e-6)
        for row in range(REPLICATES - SINGLES, REPLICATES)
    ):
        found.faults.append(
            "gives a replicate other numbers alone than among others. In a batch the first axis "
            "is the replicates': reduce over trials with axis=-1."
        )
    if not found.faults:
        try_claim(code, place, configuration, monitor)
        sample = sample_of(code, configuration, 0, slice(0, REPLICATES), monitor)
        found.remarks += filter(
            None, [suggestion(code, method, configuration, sample, first, monitor)]
        )
    return found


def _draws_for_whole_batch(method: Method) -> bool:
    return any(p.batched and "rng" in p.arguments and not p.builtin for p in method.parts)


def _read(outcome: Outcome) -> Findings:
    found = Findings(answered=len(outcome.errors) < REPLICATES)
    warned = (issue for issues in outcome.warnings.values() for issue in issues)
    for issue, count in Counter([*outcome.errors.values(), *warned]).most_common(5):
        text = f"{issue.message} ({issue.location + ', ' if issue.location else ''}"
        text += f"{count} of {REPLICATES} replicates)"
        breach = isinstance(issue.exception, ContractError) or issue.message.startswith(
            (REVERSED.format(""), "returned a negative", "returned a p-value")
        )
        (found.faults if breach else found.remarks).append(text)
    ok = outcome.ok(REPLICATES)
    for estimand, estimate in outcome.estimates.items():
        e: Any = estimate
        if e.lower is not None and e.lower.shape[-1] > 1 and ok.any():
            with np.errstate(invalid="ignore"):
                growth = np.diff((e.upper - e.lower)[ok], axis=-1)
            if (growth < 0).all():
                found.faults.append(f"its intervals for {estimand} shrink as the level rises")
            elif (growth == 0).all():
                found.remarks.append(f"its intervals for {estimand} are the same at every level")
    return found


def _numbers(outcome: Outcome, row: int) -> dict[str, Array]:
    if row in outcome.errors:
        return {}
    return {
        f"{estimand} {name}": _own_entries(name, getattr(estimate, name)[row])
        for estimand, estimate in outcome.estimates.items()
        for name in FIELDS
        if getattr(estimate, name) is not None and _is_given(name, getattr(estimate, name)[row])
    }


def _own_entries(name: str, entry: Array) -> Array:
    """NaN fills a value up to the rows of the longest replicate."""
    entry = np.asarray(entry, dtype=float)
    return entry[~np.isnan(entry)] if name == "value" else entry


def _is_given(name: str, entry: Array) -> bool:
    """A part that only other replicates have is filled with NaN, or with False."""
    return bool(entry.any() if name == "empty" else not np.isnan(entry).all())


def _agree(one: dict[str, Array], other: dict[str, Array], tolerance: float) -> bool:
    return one.keys() == other.keys() and all(
        one[name].shape == other[name].shape
        and np.allclose(one[name], other[name], tolerance, tolerance**2, equal_nan=True)
        for name in one
    )
