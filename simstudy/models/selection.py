"""Publication bias: whether a trial is seen depends on its p-value."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from simstudy.core.data import Array
from simstudy.core.errors import InputError, about
from simstudy.core.estimands import FALSE, TRUE, selection_mark
from simstudy.core.formula import Formula
from simstudy.core.parameters import Parameter
from simstudy.core.ragged import Ragged, joined, rearranged

SELECTION = {
    "selection_cuts": Parameter("the one-sided p-values that are cuts", at_least=0, below=1),
    "selection_chances": Parameter("the chances of being seen", at_least=0, at_most=1),
}
# A scenario gives one mechanism: those steps, or one of these. Its own factors may have these
# names.
OTHER_SELECTION = {
    "selection": Parameter("the chance that a trial is seen"),
    "selection_share": Parameter(
        "the share of trials that must be significant", at_least=0, at_most=1
    ),
}
MECHANISM = "selection mechanism"  # the key of a `Mechanism` among a configuration's values
CHANCE = "chance to be seen"
OF_A_TRIAL = ("y", "se", "p")
SIGNIFICANT = 0.025  # one-sided, for `selection_share`
LEAST_SHARE_SEEN = 0.001
_WINDOW = 20_000  # candidates, over which that share is judged
_ROUND = 500  # rows of candidates in a round


@dataclass(frozen=True)
class Chance:
    """The value of `selection`. Unlike other formulas, it is worked out from the data."""

    formula: Formula

    def __str__(self) -> str:
        return self.formula.text

    def of(self, y: Array, se: Array, operand: Callable[[str], Any]) -> Array:
        own = dict(zip(OF_A_TRIAL, (y, se, special.ndtr(-y / se)), strict=True))
        return self.formula.evaluate(lambda n: own[n] if n in own else operand(n), 1) * np.ones(
            y.shape
        )


@dataclass(frozen=True)
class Mechanism:
    """A formula or a share. Its text is part of a configuration's identity."""

    given: Chance | float
    depends_on_results: bool = True

    def __str__(self) -> str:
        return str(self.given)


def selection_mark_of(values: Mapping[str, Any]) -> str:
    """Whether a configuration's trials are seen regardless of their results."""
    if MECHANISM in values:
        return FALSE if values[MECHANISM].depends_on_results else TRUE
    return selection_mark(values.get("selection_chances"))


def chances_to_be_seen(
    values: Mapping[str, Any], y: Array, v: Array, operand: Callable[[str], Any]
) -> Array:
    """`operand` gives a formula's other names. Under a share, these are the chances of the trials
    that must be significant."""
    given = values[MECHANISM].given if MECHANISM in values else None
    with np.errstate(all="ignore"):
        z = y / (se := np.sqrt(v))
        if isinstance(given, Chance):
            with about('the formula of "selection"'):
                chances = given.of(y, se, operand)
        else:
            cuts, beyond = ([SIGNIFICANT], [0.0]) if given else (values[key] for key in SELECTION)
            chances = np.array([1.0, *beyond])[np.searchsorted(special.ndtri(cuts), -z)]
    # A trial without a p-value stays, and its replicate fails as it would without selection.
    chances = np.where(np.isnan(z), 1.0, chances)
    if (wrong := ~((chances >= 0) & (chances <= 1 + 1e-12))).any():
        raise InputError(
            f'"selection" gives {chances[wrong][0]:.4g} for a trial with y = {y[wrong][0]:.4g} and '
            f"se = {se[wrong][0]:.4g}, but a chance lies between 0 and 1"
        )
    return chances


def exempt_trials(
    values: Mapping[str, Any], shape: tuple[int, int], rng: np.random.Generator
) -> Array:
    """Under a share, the places of the trials that are seen regardless, (n, k). The others are
    share times k, rounded up or down at random so that this is their mean number."""
    share = values[MECHANISM].given if MECHANISM in values else None
    if not isinstance(share, float):
        return np.zeros(shape, dtype=bool)
    counts = np.floor(share * shape[1] + rng.random((shape[0], 1)))
    return np.asarray(rng.random(shape).argsort(axis=1) >= counts)


class Sieve:
    """Decides which rows are seen, and gives up where almost none is."""

    def __init__(self, rng: np.random.Generator, advice: str) -> None:
        self._rng, self._advice = rng, advice
        self._tried = self._passed = 0

    def is_seen(self, chances: Array) -> Array:
        return self._rng.random(chances.shape) < chances

    def count(self, tried: int, passed: int) -> None:
        self._tried, self._passed = self._tried + tried, self._passed + passed
        if self._tried >= _WINDOW:
            if self._passed < LEAST_SHARE_SEEN * self._tried:
                raise InputError(
                    f"almost no trial passes the selection: {self._passed:,} of {self._tried:,} "
                    f"did, and 1 in {1 / LEAST_SHARE_SEEN:,.0f} must. {self._advice}Small p-values "
                    "are those of positive effects."
                )
            self._tried = self._passed = 0


def _copies(rows: Array, batched: bool) -> int:
    return max(1, _ROUND // len(rows)) if batched else 1


def selected(
    first: dict[str, Array],
    more: Callable[[Array, int], dict[str, Array]],
    sieve: Sieve,
    batched: bool,
    alike: bool,
) -> dict[str, Array]:
    """Replace each trial that is not seen by the next candidate for its place that is.

    The trials are arrays (replicates, k, ...) by name, with their `CHANCE` among them. `more(rows,
    round)` gives k new candidates for each of those replicates: many at once if it is `batched`.
    If the places are `alike`, a candidate may take any of them, and far fewer are needed.
    """
    kept = {name: array.copy() for name, array in first.items()}
    missing, rounds = ~sieve.is_seen(first[CHANCE]), 0
    while len(rows := np.flatnonzero(missing.any(axis=1))):
        rounds, copies = rounds + 1, _copies(rows, batched)
        candidates = more(np.repeat(rows, copies), rounds)
        seen = sieve.is_seen(candidates[CHANCE]).reshape(len(rows), copies, -1)
        if alike:
            sieve.count(seen.size, seen.sum())
            filled = np.minimum(seen.sum(axis=(1, 2)), missing[rows].sum(axis=1))[:, None]
            row, trial = np.nonzero(missing[rows] & (missing[rows].cumsum(axis=1) <= filled))
            flat = seen.reshape(len(rows), -1)
            source = np.nonzero((flat & (flat.cumsum(axis=1) <= filled)).reshape(-1, seen.shape[2]))
        else:
            seen &= missing[rows, None]
            sieve.count(copies * missing.sum(), seen.sum())
            row, trial = np.nonzero(seen.any(axis=1))
            source = row * copies + seen.argmax(axis=1)[row, trial], trial
        for name, array in candidates.items():
            kept[name] = kept[name].astype(np.result_type(kept[name], array), copy=False)
            kept[name][rows[row], trial] = array[source]
        missing[rows[row], trial] = False
    return kept


def selected_rows(
    first: tuple[Ragged, Array],
    more: Callable[[Array, int], tuple[Ragged, Array]],
    k: int,
    sieve: Sieve,
    batched: bool,
) -> Ragged:
    """As `selected`, for k studies of several rows. Each row is seen or not by itself, and a study
    of which none is seen is replaced. The rows come with their chances."""
    (candidates, chances), parts, owners = first, [], []
    rows, copies = np.arange(len(candidates.k)), 1
    missing = np.ones((len(rows), k), dtype=bool)
    while True:
        study = candidates.replicate * k + candidates.group
        seen = sieve.is_seen(chances)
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
        candidates, chances = more(np.repeat(rows, copies), len(parts))
    whole, owner = joined(parts), np.concatenate(owners)
    return rearranged(whole, np.argsort(owner * k + whole.group, kind="stable"), np.bincount(owner))
