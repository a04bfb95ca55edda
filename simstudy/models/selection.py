"""Publication bias: whether a trial is seen depends on its p-value."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from simstudy.core.data import Array
from simstudy.core.errors import InputError
from simstudy.core.parameters import Parameter

SELECTION = {
    "selection_cuts": Parameter("the one-sided p-values that are cuts", at_least=0, below=1),
    "selection_chances": Parameter("the chances of being seen", at_least=0, at_most=1),
}
LEAST_SHARE_SEEN = 0.001
_WINDOW = 20_000  # candidates, over which that share is judged
_ROUND = 500  # rows of candidates in a round


def selected(
    first: dict[str, Array],
    more: Callable[[Array, int], dict[str, Array]],
    cuts: Sequence[float],
    chances: Sequence[float],
    rng: np.random.Generator,
    batched: bool,
) -> dict[str, Array]:
    """Replace each trial that is not seen by the next candidate for its place that is.

    The trials are arrays (replicates, k, ...) by name, with `y` and `v` among them. `more(rows,
    round)` gives k new candidates for each of those replicates: many at once if it is `batched`.
    """
    z_cuts, by_interval = special.ndtri(cuts), np.array([1.0, *chances])

    def is_seen(trials: dict[str, Array]) -> Array:
        with np.errstate(all="ignore"):
            z = trials["y"] / np.sqrt(trials["v"])
        # A trial without a p-value stays, and its replicate fails as it would without selection.
        return np.isnan(z) | (rng.random(z.shape) < by_interval[np.searchsorted(z_cuts, -z)])

    kept = {name: array.copy() for name, array in first.items()}
    missing = ~is_seen(first)
    rounds = tried = passed = 0
    while len(rows := np.flatnonzero(missing.any(axis=1))):
        rounds, copies = rounds + 1, max(1, _ROUND // len(rows)) if batched else 1
        candidates = more(np.repeat(rows, copies), rounds)
        seen = is_seen(candidates).reshape(len(rows), copies, -1) & missing[rows, None]
        tried, passed = tried + copies * missing.sum(), passed + seen.sum()
        if tried >= _WINDOW:
            if passed < LEAST_SHARE_SEEN * tried:
                raise InputError(
                    f"almost no trial passes the selection: {passed:,} of {tried:,} did, and 1 in "
                    f'{1 / LEAST_SHARE_SEEN:,.0f} must. Raise "selection_chances". Small p-values '
                    "are those of positive effects."
                )
            tried = passed = 0
        row, trial = np.nonzero(seen.any(axis=1))
        source = row * copies + seen.argmax(axis=1)[row, trial]
        for name, array in candidates.items():
            kept[name][rows[row], trial] = array[source, trial]
        missing[rows[row], trial] = False
    return kept
