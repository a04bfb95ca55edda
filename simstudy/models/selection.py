"""Publication bias: whether a trial is seen depends on its p-value."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from simstudy.core.data import Array
from simstudy.core.errors import ContractError, InputError
from simstudy.core.parameters import Parameter
from simstudy.core.ragged import Ragged, joined, rearranged

SELECTION = {
    "selection_cuts": Parameter("the one-sided p-values that are cuts", at_least=0, below=1),
    "selection_chances": Parameter("the chances of being seen", at_least=0, at_most=1),
}
LEAST_SHARE_SEEN = 0.001
_WINDOW = 20_000  # candidates, over which that share is judged
_ROUND = 500  # rows of candidates in a round


class Sieve:
    """Decides which rows are seen, and gives up where almost none is."""

    def __init__(
        self, cuts: Sequence[float], chances: Sequence[float], rng: np.random.Generator
    ) -> None:
        self._z_cuts, self._chances, self._rng = special.ndtri(cuts), np.array([1.0, *chances]), rng
        self._tried = self._passed = 0

    def is_seen(self, y: Array, v: Array) -> Array:
        with np.errstate(all="ignore"):
            z = y / np.sqrt(v)
        chance = self._chances[np.searchsorted(self._z_cuts, -z)]
        # A trial without a p-value stays, and its replicate fails as it would without selection.
        return np.asarray(np.isnan(z) | (self._rng.random(z.shape) < chance))

    def count(self, tried: int, passed: int) -> None:
        self._tried, self._passed = self._tried + tried, self._passed + passed
        if self._tried >= _WINDOW:
            if self._passed < LEAST_SHARE_SEEN * self._tried:
                raise InputError(
                    f"almost no trial passes the selection: {self._passed:,} of {self._tried:,} "
                    f'did, and 1 in {1 / LEAST_SHARE_SEEN:,.0f} must. Raise "selection_chances". '
                    "Small p-values are those of positive effects."
                )
            self._tried = self._passed = 0


def _copies(rows: Array, batched: bool) -> int:
    return max(1, _ROUND // len(rows)) if batched else 1


def selected(
    first: dict[str, Array],
    more: Callable[[Array, int], dict[str, Array]],
    sieve: Sieve,
    batched: bool,
) -> dict[str, Array]:
    """Replace each trial that is not seen by the next candidate for its place that is.

    The trials are arrays (replicates, k, ...) by name, with `y` and `v` among them. `more(rows,
    round)` gives k new candidates for each of those replicates: many at once if it is `batched`.
    """
    kept = {name: array.copy() for name, array in first.items()}
    missing, rounds = ~sieve.is_seen(first["y"], first["v"]), 0
    while len(rows := np.flatnonzero(missing.any(axis=1))):
        rounds, copies = rounds + 1, _copies(rows, batched)
        candidates = more(np.repeat(rows, copies), rounds)
        seen = sieve.is_seen(candidates["y"], candidates["v"]).reshape(len(rows), copies, -1)
        seen &= missing[rows, None]
        sieve.count(copies * missing.sum(), seen.sum())
        row, trial = np.nonzero(seen.any(axis=1))
        source = row * copies + seen.argmax(axis=1)[row, trial]
        for name, array in candidates.items():
            kept[name] = kept[name].astype(np.result_type(kept[name], array), copy=False)
            kept[name][rows[row], trial] = array[source, trial]
        missing[rows[row], trial] = False
    return kept


def selected_rows(
    first: Ragged, more: Callable[[Array, int], Ragged], k: int, sieve: Sieve, batched: bool
) -> Ragged:
    """As `selected`, for k studies of several rows. Each row is seen or not by itself, and a study
    of which none is seen is replaced."""
    missing, rows, copies = np.ones((len(first.k), k), dtype=bool), np.arange(len(first.k)), 1
    candidates, parts, owners = first, [], []
    while True:
        if candidates.group is None or (candidates.group_count != k).any():
            raise ContractError("must return k groups in each replicate, for selection to work")
        study = candidates.replicate * k + candidates.group
        seen = sieve.is_seen(candidates.y, candidates.v)
        shows = np.bincount(study, seen).reshape(len(rows), copies, k) > 0
        shows &= missing[rows, None]
        sieve.count(copies * missing.sum(), shows.sum())
        kept = np.flatnonzero(seen & (shows & (shows.cumsum(axis=1) == 1)).ravel()[study])
        counts = np.bincount(candidates.replicate[kept], minlength=len(candidates.k))
        parts.append(rearranged(candidates, kept, counts))
        owners.append(rows[candidates.replicate[kept] // copies])
        missing[rows] &= ~shows.any(axis=1)
        if not len(rows := np.flatnonzero(missing.any(axis=1))):
            break
        copies = _copies(rows, batched)
        candidates = more(np.repeat(rows, copies), len(parts))
    whole, owner = joined(parts), np.concatenate(owners)
    return rearranged(whole, np.argsort(owner * k + whole.group, kind="stable"), np.bincount(owner))
