"""Finds all of the set where a sum of penalties on the trials' |t| stays below a limit.

With t = (y - mu) / se, such a sum may dip near each trial, so no local search will do. The line
is cut into cells until bounds on the sum and on its slope prove, for each cell, that the sum
crosses the limit there once or not at all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.roots import bracketed_roots, in_chunks

_MOST_ROUNDS = 100


@dataclass(frozen=True)
class Penalty:
    """A function of (df, |t|) that grows without bound, and whose slope has a single peak.

    Attributes:
        value: The function.
        slope: Its derivative, from (df, |t|, value).
        peak: From (df, near, far, the slope at near): a bound on the slope's peak, if that may lie
            between near and far, or else 0.
    """

    value: Callable[[Array, Array], Array]
    slope: Callable[[Array, Array, Array], Array]
    peak: Callable[[Array, Array, Array, Array], Array]


class PenaltySum:
    """The sums of a batch (n, k), in units in which no standard error is below 1."""

    def __init__(self, penalty: Penalty, y: Array, se: Array, df: Array) -> None:
        self._penalty, self._y, self._se, self._df = penalty, y, se, df
        self._k = y.shape[1]
        self._least = penalty.value(df, np.zeros_like(y))
        self._first_slope = penalty.slope(df, np.zeros_like(y), self._least)

    def at(self, mu: Array, rows: Array) -> Array:
        """The sums of these rows, each at its own mu."""
        return in_chunks(self._sum, self._k, mu, rows)

    def pieces(self, rows: Array, limit: Array) -> tuple[Array, Array, Array]:
        """The intervals on which each row's sum is below its limit, in order.

        Returns the index into `rows` that each belongs to, and its two ends.
        """
        owner = np.arange(len(rows))
        a, b = self._outside(rows, limit, -1), self._outside(rows, limit, 1)
        found = []
        while len(owner):
            crosses, cut = in_chunks(self._examine, self._k, a, b, rows[owner], limit[owner]).T
            split = ~np.isnan(cut)
            found.append([array[(crosses > 0) & ~split] for array in (owner, a, b)])
            owner = np.tile(owner[split], 2)
            a, b = np.append(a[split], cut[split]), np.append(cut[split], b[split])
        owner, a, b = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort((a, owner))
        owner, a, b = owner[order], a[order], b[order]
        ends = bracketed_roots(self._excess, a, b, rows[owner], limit[owner], width=self._k)
        return owner[::2], ends[::2], ends[1::2]

    def minimum(self) -> Array:
        """Where each sum is least, if the penalty is smooth at 0.

        Each round takes a stationary point in every piece that lies below the best one so far.
        """
        rows = np.arange(len(self._y))
        best = np.zeros(len(rows))
        limit = self.at(best, rows) * (1 + 1e-6) + 1
        for _ in range(_MOST_ROUNDS):
            owner, low, high = self.pieces(rows, limit[rows])
            if not len(owner):
                return best
            owner = rows[owner]
            mu = bracketed_roots(self._slope, low, high, owner, width=self._k)
            mu = np.where(np.isnan(mu), (low + high) / 2, mu)  # a piece as short as rounding
            value = self.at(mu, owner)
            order = np.lexsort((value, owner))
            rows, first = np.unique(owner[order], return_index=True)
            best[rows] = mu[order[first]]
            least = np.minimum(value[order[first]], limit[rows])
            limit[rows] = least - 1e-12 * (1 + np.abs(least))
        best[rows] = np.nan
        return best

    def _t(self, mu: Array, rows: Array) -> Array:
        return (mu[:, None] - self._y[rows]) / self._se[rows]

    def _sum(self, mu: Array, rows: Array) -> Array:
        return self._penalty.value(self._df[rows], np.abs(self._t(mu, rows))).sum(axis=-1)

    def _excess(self, mu: Array, rows: Array, limit: Array) -> Array:
        return self._sum(mu, rows) - limit

    def _terms(self, mu: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Each trial's t, its penalty, and the penalty's slope in |t|."""
        t, df = self._t(mu, rows), self._df[rows]
        value = self._penalty.value(df, np.abs(t))
        return t, value, self._penalty.slope(df, np.abs(t), value)

    def _slope(self, mu: Array, rows: Array) -> Array:
        t, _, slope = self._terms(mu, rows)
        return (np.sign(t) * slope / self._se[rows]).sum(axis=-1)

    def _outside(self, rows: Array, limit: Array, side: int) -> Array:
        """A point beyond all trials and beyond the set."""
        edge = side * (side * self._y[rows]).max(axis=-1)
        reach = 2 * self._se[rows].max(axis=-1)
        short = np.arange(len(rows))
        while len(short):
            short = short[self.at(edge[short] + side * reach[short], rows[short]) < limit[short]]
            reach[short] *= 4
        return edge + side * reach

    def _examine(self, a: Array, b: Array, rows: Array, limit: Array) -> Array:
        """Two columns: whether the cell's ends straddle the limit, and where to cut it, or NaN."""
        t_a, value_a, slope_a = self._terms(a, rows)
        t_b, value_b, slope_b = self._terms(b, rows)
        rising, falling = t_a >= 0, t_b <= 0
        within = ~(rising | falling)

        def nearest(at_a: Array, at_b: Array, at_zero: Array | float) -> Array:
            return np.where(rising, at_a, np.where(falling, at_b, at_zero))

        near_slope = nearest(slope_a, slope_b, self._first_slope[rows])
        peak = self._penalty.peak(
            self._df[rows], nearest(t_a, -t_b, 0.0), np.maximum(-t_a, t_b), near_slope
        )
        steepest = np.maximum.reduce([slope_a, slope_b, near_slope, peak]) / self._se[rows]
        flattest = np.minimum(slope_a, slope_b) / self._se[rows]
        down = np.where(rising, flattest, -steepest).sum(axis=-1)
        up = np.where(falling, -flattest, steepest).sum(axis=-1)
        turns = (down < 0) & (up > 0)

        # The sum is bounded term by term, and also by lines of extreme slope from both ends.
        sum_a, sum_b, width = value_a.sum(axis=-1), value_b.sum(axis=-1), b - a
        spread = np.where(turns, up - down, 1.0)
        floor = np.maximum(
            nearest(value_a, value_b, self._least[rows]).sum(axis=-1),
            sum_a + down / spread * (sum_a - sum_b + up * width),
        )
        ceiling = np.minimum(
            np.maximum(value_a, value_b).sum(axis=-1),
            sum_a + up / spread * (sum_b - sum_a - down * width),
        )
        if not np.isfinite(floor + ceiling).all():  # or the cell would pass for settled
            raise FloatingPointError("the trials' t statistics are too extreme to be combined")
        crosses = (sum_a < limit) != (sum_b < limit)
        unsure = turns & (crosses | ((floor < limit) & (ceiling >= limit)))
        unsure &= width > 1e-12 + 1e-15 * np.maximum(-a, b)

        # Penalties may have a kink at 0, which is best kept at the end of a cell.
        middle, y = (a + b) / 2, self._y[rows]
        closest = np.where(within, np.abs(y - middle[:, None]), np.inf).argmin(axis=-1)
        cut = np.where(within.any(axis=-1), y[np.arange(len(y)), closest], middle)
        return np.column_stack([crosses, np.where(unsure, cut, np.nan)])
