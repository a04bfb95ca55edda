"""Turns a method's outcome on some replicates into mergeable sums."""

from __future__ import annotations

import functools
import json
import math
from typing import Any

import numpy as np

from simstudy.core.data import Array, freeze
from simstudy.core.errors import ContractError
from simstudy.core.estimands import null_value
from simstudy.core.outcome import Estimate, Issue, Outcome, p_values
from simstudy.core.streams import BLOCK
from simstudy.kernels.vector.compiler import plain
from simstudy.performance import batches, sums
from simstudy.performance.accumulate import add_columns, add_intervals, add_points
from simstudy.performance.sums import Record

MAX_DISTINCT_ISSUES = 12  # in a block: messages that quote a number are all different
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fill [0, 1) evenly
_ROUNDING = 1e-12  # in floating point, 1 - 0.9 is below 0.1
_NO_SE, _NO_EMPTY = plain(np.empty(0)), plain(np.empty((0, 0)), np.bool_)
_SHORT = Issue("error", sums.SHORT_ANSWER)


def flags_of(estimate: Estimate, has_truth: bool) -> int:
    has_value = estimate.value is not None
    is_t_test = has_value and estimate.se is not None and estimate.df is not None
    return (
        sums.VALUE * has_value
        + sums.SE * (has_value and estimate.se is not None)
        + sums.INTERVAL * (estimate.lower is not None)
        + sums.TEST * (estimate.p_value is not None or (is_t_test and estimate.lower is None))
        + sums.REGION * (estimate.contains is not None and estimate.lower is None)
        + sums.VECTOR * (has_value and np.ndim(estimate.value) == 2)  # type: ignore[arg-type]
        + sums.TRUTH * has_truth
    )


@functools.lru_cache(maxsize=4096)
def _layout_text(layout: tuple[tuple[str, int], ...]) -> str:
    return json.dumps(layout)


def _layout(outcome: Outcome, truth: dict[str, Array]) -> tuple[tuple[str, int], ...]:
    estimates = sorted(outcome.estimates.items())
    return tuple((name, flags_of(estimate, name in truth)) for name, estimate in estimates)


def carries_on(outcome: Outcome, truth: dict[str, Array], earlier: Record) -> bool:
    """False if the answers have other parts than the earlier ones, so that sums cannot be added."""
    layouts = {_layout_text(_layout(outcome, truth)), earlier.layout}
    return len(layouts - {_layout_text(())}) < 2


def summarise(
    outcome: Outcome,
    truth: dict[str, Array],
    levels: Array,
    rows: range,
    earlier: Record | None = None,
) -> tuple[str, bytes, str, bytes]:
    """The layout, sums, issues and batches of replicates `rows`, added to an earlier record."""
    layout = _layout(outcome, truth)
    text = _layout_text(layout)
    if earlier is not None and sums.richness(earlier.layout) > sums.richness(text):
        outcome.fail(np.ones(len(rows), dtype=bool), _SHORT)
        return earlier.layout, earlier.sums, _issues(outcome, rows, earlier), earlier.batches
    totals, parts = _so_far(text, len(levels), rows, earlier)
    ok, batch, at = freeze(outcome.ok(len(rows))), batches.batch_of(rows), 0
    for name, flags in layout:
        own = slice(at, at + sums.length(flags, len(levels)))
        into = totals[own], np.ascontiguousarray(parts[:, own]), batch
        _add(name, outcome.estimates[name], flags, truth.get(name), ok, levels, rows, into)
        parts[:, own], at = into[1], own.stop
    packed = batches.pack(parts, text, len(levels))
    return text, totals.tobytes(), _issues(outcome, rows, earlier), packed


def _so_far(layout: str, levels: int, rows: range, earlier: Record | None) -> tuple[Array, Array]:
    """The sums, and those of the batches, to which the replicates are added."""
    length = sum(sums.length(flags, levels) for _, flags in sums.parse_layout(layout))
    block = rows.start // BLOCK
    parts = np.zeros((batches.count_in(block, rows.stop - block * BLOCK), length))
    if earlier is None or earlier.layout != layout:
        return np.zeros(length), parts
    if earlier.batches:
        found = batches.unpack(np.frombuffer(earlier.batches, np.uint8)[None], layout, levels)
        for slots, (values,) in zip(batches.kept_slots(layout, levels), found, strict=True):
            parts[: values.shape[1], slots] = values.T
    return np.frombuffer(earlier.sums).copy(), parts if earlier.batches else parts[:0]


def _add(
    name: str,
    e: Any,
    flags: int,
    truth: Array | None,
    ok: Array,
    levels: Array,
    rows: range,
    into: tuple[Array, Array, Array],
) -> None:
    n = len(ok)
    value = plain(e.value).reshape(n, -1) if flags & sums.VALUE else plain(np.empty((n, 0)))
    if truth is None:  # errors from zero are the estimates themselves
        truth = plain(np.zeros((n, max(1, value.shape[1]))))
    elif value.shape[1] not in (0, truth.shape[1]):
        raise ContractError(
            f'the value of "{name}" has {value.shape[1]} entries, its truth {truth.shape[1]}'
        )
    add_points(ok, value, truth, plain(e.se) if flags & sums.SE else _NO_SE, *into)
    if flags & sums.INTERVAL:
        lower, upper = e.lower, e.upper
        if lower.ndim == 3:
            # One trial in turn, so that a replicate is still a hit or a miss, as the bounds assume.
            turn = np.arange(rows.start, rows.stop) * _GOLDEN % 1 * (~np.isnan(value)).sum(axis=1)
            own = np.arange(n), turn.astype(int)
            lower, upper, truth = lower[own], upper[own], plain(truth[own][:, None])
        if truth.shape[1] > 1:
            raise ContractError(f'"{name}" is a vector: give contains and volume, not bounds')
        empty = _NO_EMPTY if e.empty is None else plain(e.empty, np.bool_)
        null = math.nan if flags & sums.TEST else null_value(name)
        add_intervals(ok, plain(lower), plain(upper), empty, truth, null, *into)
    columns: dict[int, Any] = {}
    if flags & sums.TEST:
        columns[sums.REJECT] = np.asarray(p_values(e))[:, None] <= (1 - levels) * (1 + _ROUNDING)
    if flags & sums.REGION:
        filled = np.ones(e.volume.shape, dtype=bool) if e.empty is None else ~e.empty
        volume = np.where(filled, e.volume, 0.0)
        columns |= {sums.WIDTH: volume, sums.WIDTH2: volume**2, sums.EMPTY: ~filled}
        if flags & sums.TRUTH:
            columns[sums.COVER] = e.contains(truth) & filled
    for slot, values in columns.items():
        add_columns(ok, plain(values), slot, *into)


def _issues(outcome: Outcome, rows: range, earlier: Record | None) -> str:
    before = earlier.issues if earlier else ""
    if not outcome.errors and not outcome.warnings:
        return before
    found = {(entry[0], entry[1]): entry for entry in json.loads(before or "[]")}
    for row in sorted({*outcome.errors, *outcome.warnings}):
        error = [outcome.errors[row]] if row in outcome.errors else []
        seen = set()
        for issue in (*error, *outcome.warnings.get(row, ())):
            key = (issue.kind, issue.message)
            if key not in found and len(found) >= MAX_DISTINCT_ISSUES:
                key = (issue.kind, "(further messages)")
            if key not in seen:
                seen.add(key)
                found.setdefault(key, [*key, issue.location, 0, rows[row]])[3] += 1
    return json.dumps(list(found.values()))
