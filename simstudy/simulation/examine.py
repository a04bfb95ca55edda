"""Tests one plugin against the contract, on one configuration."""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simstudy.core.catalogue import Method
from simstudy.core.configuration import Configuration
from simstudy.core.data import Array, arrays_of
from simstudy.core.errors import ContractError
from simstudy.core.outcome import Outcome
from simstudy.plugins.contract import FIELDS, REVERSED
from simstudy.plugins.study_code import StudyCode
from simstudy.simulation.block import outcomes, sample_of, summary_of
from simstudy.simulation.evaluate import Monitor
from simstudy.simulation.probe import unscored

REPLICATES = 40
SINGLES = 5  # replicates that are also tried alone
_UNREPEATABLE = (
    "gave other numbers when called again. Take all randomness from the argument rng, and keep "
    "nothing between calls."
)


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
        found.faults.append(_UNREPEATABLE)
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
        found.faults.append(_UNREPEATABLE)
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
        if e.lower is not None and ok.any():
            with np.errstate(invalid="ignore"):
                growth = np.diff((e.upper - e.lower)[ok], axis=1)
            if (growth < 0).all():
                found.faults.append(f"its intervals for {estimand} shrink as the level rises")
            elif (growth == 0).all():
                found.remarks.append(f"its intervals for {estimand} are the same at every level")
    return found


def _numbers(outcome: Outcome, row: int) -> dict[str, Array]:
    if row in outcome.errors:
        return {}
    return {
        f"{estimand} {name}": np.asarray(getattr(estimate, name)[row], dtype=float)
        for estimand, estimate in outcome.estimates.items()
        for name in FIELDS
        if getattr(estimate, name) is not None and _is_given(name, getattr(estimate, name)[row])
    }


def _is_given(name: str, entry: Array) -> bool:
    """A part that only other replicates have is filled with NaN, or with False."""
    return bool(entry.any() if name == "empty" else not np.isnan(entry).all())


def _agree(one: dict[str, Array], other: dict[str, Array], tolerance: float) -> bool:
    return one.keys() == other.keys() and all(
        one[name].shape == other[name].shape
        and np.allclose(one[name], other[name], tolerance, tolerance**2, equal_nan=True)
        for name in one
    )
