"""Leaves out the rows that pool trials, which programs save among the trials themselves.

A label such as "RE model" is enough. A word such as "Total" may also name a trial or a category,
so its numbers must not contradict it. Under any other label, the numbers must be beyond chance.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple, TypeAlias

import numpy as np

from simstudy.core.data import Array
from simstudy.datasets.pooling import NO_MATCH, Pooling
from simstudy.datasets.request import Request
from simstudy.datasets.trial_rows import TrialRows
from simstudy.io.sheet import Sheet, has_words, is_missing, is_number, is_summary

SURE, DOUBTFUL = 1e-4, 0.02  # chances of a coincidence, below which a row is left out or named
MOST_ROWS = 1000  # in which subgroups are looked for
MOST_GROUPS = 50  # under one outcome
_LABEL_CHANCE = 0.01
_ORDINARY_WORD = re.compile(r"total|sum|summary|overall|pooled|combined", re.I)

Spans: TypeAlias = dict[int, tuple[int, int]]  # the first and last trial of each pooled row


class Summary(NamedTuple):
    word: str
    certain: bool  # the word can mean nothing else
    ambiguous: bool  # it stands among categories, or its row is described as a trial is


def summary_labels(
    sheet: Sheet, label: str | None, moderators: Collection[str]
) -> dict[int, Summary]:
    """The rows of the sheet whose name, or first text, speaks of pooling."""
    named = [sheet.columns.index(label)] if label else []
    places = {}
    for at, row in enumerate(sheet.rows):
        texts = (j for j, cell in enumerate(row) if not (is_missing(cell) or is_number(cell)))
        for j in [j for j in (*named, *itertools.islice(texts, 1)) if is_summary(row[j])][:1]:
            places[at] = j
    counts = Counter((j, sheet.rows[at][j]) for at, j in places.items())
    repeating = {j for j in set(places.values()) - set(named) if _repeats(sheet, j)}
    found = {}
    for at, j in places.items():
        row = sheet.rows[at]
        # A word that stands in so many rows cannot be that of their summaries.
        is_common = counts[j, row[j]] > max(1, 0.4 * len(sheet.rows))
        is_category = sheet.columns[j] in moderators or is_common
        certain = not is_category and not _ORDINARY_WORD.fullmatch(row[j])
        ambiguous = is_category or j in repeating or has_words([*row[:j], *row[j + 1 :]])
        found[at] = Summary(row[j], certain, ambiguous and not certain)
    return found


def _repeats(sheet: Sheet, column: int) -> bool:
    words = [str(row[column]) for row in sheet.rows if not is_summary(row[column])]
    return 3 * len(set(words)) <= 2 * len(words)


def leave_out_pooled(rows: TrialRows, summaries: dict[int, Summary], request: Request) -> None:
    if sizes := [values for role, values in rows.values.items() if role.startswith("size_")]:
        rows.leave_out_where(np.all(np.equal(sizes, 0), axis=0), "it has no patients")
    pooling = Pooling(rows, request)
    labelled = {at: summaries[row] for at, row in enumerate(rows.kept) if row in summaries}
    apart = [at for at, s in labelled.items() if not s.ambiguous or pooling.adds_up(at)]
    filled = np.flatnonzero(~np.isnan(list(rows.values.values())).all(axis=0))
    trials = np.setdiff1d(filled, apart)
    sure, doubtful = _by_numbers(pooling, trials, labelled)
    reasons = {at: _pools(rows, pooling, at, *span) for at, span in sure.items()}
    trials = np.setdiff1d(trials, list(sure))
    for at in apart:
        blocks = _blocks(at, trials, [*apart, *sure])
        resembles = pooling.adds_up(at) or any(pooling.resembles(at, block) for block in blocks)
        if labelled[at].certain or resembles or not pooling.is_typical(at, trials):
            reasons[at] = f'"{labelled[at].word}" marks a summary of other rows'
    rows.notes += [
        f"Kept {rows.name(at)}, although {_pools(rows, pooling, at, *span)}. "
        "Delete it if it is no trial of its own."
        for at, span in sorted(doubtful.items())
    ]
    words = [summary.word for summary in labelled.values()]
    rows.notes += [
        f'{rows.sheet.source} has "{summary.word}" in row {rows.sheet.labels[rows.kept[at]]}, '
        "which was read like any other."
        for at, summary in labelled.items()
        if at not in reasons and at not in doubtful and words.count(summary.word) == 1
    ]
    rows.leave_out(reasons)


def _by_numbers(pooling: Pooling, order: Array, labelled: Collection[int]) -> tuple[Spans, Spans]:
    """The rows that surely pool others, and those that may."""
    either_way = (_groups(pooling, rows, labelled) for rows in (order, order[::-1]))
    groups = min(either_way, key=lambda found: found.chance)
    if groups.chance < DOUBTFUL:
        return (groups.spans, {}) if groups.chance < SURE else ({}, groups.spans)
    # Sums may also stand here and there, but in so many places a coincidence is more likely.
    sure: Spans = {}
    doubtful: Spans = {}
    for at in filter(pooling.has_counts, order.tolist() if len(order) <= MOST_ROWS else ()):
        for run in pooling.runs(at, order):
            chance = pooling.chance(at, run) * len(order)
            if len(run) > 1 and chance < SURE / 10:
                sure[at] = run[0], run[-1]
            elif chance < 10 * SURE and (len(run) > 1 or run[0] < at):
                doubtful[at] = run[0], run[-1]
    if not sure:
        return sure, doubtful
    outer, doubtful = _by_numbers(pooling, np.setdiff1d(order, list(sure)), labelled)
    return sure | outer, doubtful


def _blocks(at: int, trials: Array, summaries: list[int]) -> list[Array]:
    """The trials that a summary may stand for: all, or those up to the next one on either side."""
    before = max((other for other in summaries if other < at), default=-1)
    after = min((other for other in summaries if other > at), default=np.inf)
    above, below = (before < trials) & (trials < at), (at < trials) & (trials < after)
    return [block for block in (trials, trials[above], trials[below]) if len(block)]


def _pools(rows: TrialRows, pooling: Pooling, at: int, one_end: int, other_end: int) -> str:
    first, last = (rows.sheet.labels[rows.kept[end]] for end in sorted((one_end, other_end)))
    if one_end == other_end:
        return f"it has the numbers of row {first}"
    what = "counts are the sums" if pooling.has_counts(at) else "numbers are the pooled result"
    return f"its {what} of the trials in rows {first} to {last}"


class _Groups(NamedTuple):
    """Pooled rows, and the chance of them all as a coincidence."""

    spans: Spans
    chance: float


def _groups(pooling: Pooling, order: Array, labelled: Collection[int]) -> _Groups:
    """Read all the rows, in this order, as groups that each begin with their pooled row.

    A group holds trials or further groups. That every row must find its place in one is what makes
    a coincidence rare. `readings` has the best reading of the rows from each place to the end.
    """
    count = len(order)
    readings = {count: _Groups({}, 1.0)}
    for start in range(count - 2, -1, -1) if count <= MOST_ROWS else [0]:
        head, options = int(order[start]), []
        for end in itertools.islice((e for e in reversed(readings) if e > start + 1), 3):
            options.append((order[start + 1 : end], readings[end]))
        if inner := readings.get(start + 1):
            below = order[start + 1 :]
            pooled = np.isin(below, list(inner.spans))
            ends = [*np.flatnonzero(pooled)[1:MOST_GROUPS], len(below)]
            options += [(below[:end][~pooled[:end]], inner) for end in ends]
        for members, after in options:
            chance = pooling.chance(head, members) if len(members) else NO_MATCH
            if len(members) == 1 and chance < NO_MATCH:
                chance = 1.0  # a subgroup of one trial fits in, but proves nothing
            chance *= after.chance * (_LABEL_CHANCE if head in labelled else 1)
            if chance < readings.get(start, _Groups({}, NO_MATCH)).chance:
                readings[start] = _Groups({head: (members[0], members[-1])} | after.spans, chance)
    return readings.get(0, _Groups({}, NO_MATCH))
