"""Leaves out the rows that pool trials, which programs save among the trials themselves.

A label such as "RE model" is enough. A word such as "Total" may also name a trial or a category,
so its numbers must not contradict it. Under any other label, the numbers must be beyond chance.
"""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple, TypeAlias

import numpy as np

from simstudy.core.data import Array
from simstudy.datasets.read.columns import Request, is_count
from simstudy.datasets.read.trials import TrialRows, reported, rounding_unit
from simstudy.io.sheet import Sheet, has_words, is_missing, is_number, is_summary

SURE, DOUBTFUL = 1e-4, 0.02  # chances of a coincidence, below which a row is left out or named
MOST_ROWS = 1000  # in which subgroups are looked for
MOST_GROUPS = 50  # under one outcome
_LABEL_CHANCE = 0.01
_ORDINARY_WORD = re.compile(r"total|sum|summary|overall|pooled|combined", re.I)

Spans: TypeAlias = dict[int, tuple[int, int]]  # the first and last trial of each pooled row
NO_MATCH = math.inf
_MEANS_AGREE = 1e-3  # the chance that a trial's means are those of the rows beside it


class SummaryLabel(NamedTuple):
    word: str
    certain: bool  # the word can mean nothing else
    ambiguous: bool  # it stands among categories, or its row is described as a trial is


def summary_labels(
    sheet: Sheet, label: str | None, moderators: Collection[str]
) -> dict[int, SummaryLabel]:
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
        found[at] = SummaryLabel(row[j], certain, ambiguous and not certain)
    return found


def _repeats(sheet: Sheet, column: int) -> bool:
    words = [str(row[column]) for row in sheet.rows if not is_summary(row[column])]
    return 3 * len(set(words)) <= 2 * len(words)


def leave_out_pooled(rows: TrialRows, summaries: dict[int, SummaryLabel], request: Request) -> None:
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


class Pooling:
    """Rows are given by their places among the `rows`. A missing count adds nothing to a sum."""

    def __init__(self, rows: TrialRows, request: Request) -> None:
        self._values = values = rows.values
        roles = [role for role in values if is_count(role)]
        self._counts = np.reshape([values[role] for role in roles], (len(roles), len(rows))).T
        self._addends = np.nan_to_num(self._counts)
        self._units = {role: rounding_unit(column) for role, column in values.items()}
        self.has_effects = "effect" in values
        if self.has_effects:
            self._y, self._se = reported(values, request)
            moved = {r: c + self._units[r] * (r != "lower") for r, c in values.items()}
            y, se = reported(moved, request)
            with np.errstate(invalid="ignore"):
                self._y_slack = np.maximum(np.abs(y - self._y), 1e-4 * self._se)
                self._se_slack = np.maximum(np.abs(se - self._se), 1e-4 * self._se)
            self._usable = np.isfinite(self._y) & (self._se > 1e-60) & (self._se < 1e60)

    def has_counts(self, row: int) -> bool:
        return bool(np.isfinite(self._counts[row]).any())

    def chance(self, row: int, members: Array) -> float:
        """Roughly how often a trial would look so much like the members pooled, or `NO_MATCH`."""
        counts = self._counts[row]
        if (np.abs(counts - self._addends[members].sum(axis=0)) > 0.02).any():
            return NO_MATCH
        # Round numbers and small ones meet by chance more often, and long runs seldom.
        chance = math.prod(1 / (1 + _unround(count)) for count in counts[np.isfinite(counts)])
        chance /= len(members) ** 2 if self.has_counts(row) else 1
        if self.has_effects:
            match = self._effect_chance(row, members)
            central = self.has_counts(row) and len(members) > 1 and self._central(row, members)
            return chance * min(match, 1.0 if central else NO_MATCH)
        if "mean_t" in self._values:
            return chance * self._means_chance(row, members)
        if "correlation" in self._values:
            r = self._values["correlation"]
            return (
                chance
                if (r[members] <= r[row]).any() and (r[members] >= r[row]).any()
                else NO_MATCH
            )
        return chance if self.has_counts(row) else NO_MATCH

    def resembles(self, row: int, members: Array) -> bool:
        """A looser test, for a row whose label has already said that it pools others."""
        if self.has_counts(row):
            total = self._addends[members].sum(axis=0)
            return not (np.abs(self._counts[row] - total) > 0.1 * total + 1).any()
        return not self.has_effects or not self._usable[row] or self._central(row, members)

    def is_typical(self, row: int, others: Array) -> bool:
        """Whether there are trials both more and less precise. Counts are judged by their sums."""
        if self.has_counts(row):
            return True
        return bool(
            (self._se[others] <= self._se[row]).any() and (self._se[others] >= self._se[row]).any()
        )

    def adds_up(self, row: int) -> bool:
        """Whether each of its cells is the sum of those above, as a spreadsheet would give it."""
        cells = [(column[row], np.nansum(column[:row])) for column in self._values.values()]
        return row > 1 and all(math.isclose(*pair, rel_tol=1e-3) for pair in cells)

    def runs(self, row: int, order: Array) -> list[Array]:
        """The rows just above it, and just below, that come nearest to having its count in all."""
        totals, found = self._addends.sum(axis=1), []
        for side in (order[order < row][::-1], order[order > row]):
            found.append(side[: np.searchsorted(totals[side].cumsum(), totals[row] + 0.1)])
        return [run for run in found if len(run)]

    def _pooled(self, members: Array) -> Array:
        """The estimate and SE under a common effect, then after DerSimonian and Laird, (2, 2)."""
        members = members[self._usable[members]]
        if not len(members):
            return np.full((2, 2), np.nan)
        y, v = self._y[members], self._se[members] ** 2
        with np.errstate(all="ignore"):
            w = 1 / v
            q = w @ (y - w @ y / w.sum()) ** 2
            tau2 = (q - len(y) + 1) / (w.sum() - w @ w / w.sum()) if len(y) > 1 else 0.0
            weights = np.array([w, 1 / (v + max(0.0, tau2))])
            return np.array([weights @ y / weights.sum(axis=1), weights.sum(axis=1) ** -0.5])

    def _effect_chance(self, row: int, members: Array) -> float:
        y, se = self._pooled(members)
        y_slack, se_slack = self._y_slack[row], self._se_slack[row]
        near = (np.abs(y - self._y[row]) <= y_slack) & (np.abs(se - self._se[row]) <= se_slack)
        if not (self._usable[row] and near.any()):
            return NO_MATCH
        return float(min(1, y_slack / self._se[row]) * min(1, 2 * se_slack / self._se[row]))

    def _central(self, row: int, members: Array) -> bool:
        """Whether some usual method might have given this row from the members."""
        y, se = self._pooled(members)
        own = self._se[row]
        return bool(np.abs(y - self._y[row]).min() <= own and se[0] / 2 <= own <= 2 * se[1])

    def _means_chance(self, row: int, members: Array) -> float:
        """RevMan writes zeros for the means and SDs of a pooled row, and others their averages."""
        agree = []
        for arm in "tc":
            mean, sd, size = (self._values[f"{name}_{arm}"] for name in ("mean", "sd", "size"))
            total = np.nansum(mean[members] * size[members])
            slack = self._units[f"mean_{arm}"] * size[row]
            agree.append(mean[row] == sd[row] == 0 or abs(total - mean[row] * size[row]) <= slack)
        return _MEANS_AGREE if all(agree) else 1.0 if len(members) > 2 else NO_MATCH


def _unround(count: float) -> float:
    """Without its trailing zeros."""
    return float(f"{abs(count):.0f}".rstrip("0") or 0)
