"""Judges by its numbers alone whether a row pools other rows."""

from __future__ import annotations

import math

import numpy as np

from simstudy.core.data import Array
from simstudy.datasets.request import Request, is_count
from simstudy.datasets.trial_data import reported, rounding_unit
from simstudy.datasets.trial_rows import TrialRows

NO_MATCH = math.inf
_MEANS_AGREE = 1e-3  # the chance that a trial's means are those of the rows beside it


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
