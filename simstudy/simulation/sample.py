"""Simulated replicates with their true values."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from simstudy.core import streams
from simstudy.core.data import Array, Data, arrays_of, freeze, take
from simstudy.core.errors import ContractError
from simstudy.core.ragged import Ragged, covariances, joined, places_within

SAME_DATA = 1e-6
# Not all of them, or a new estimand would move every digest.
_DIGESTED_TRUTHS = {"beta", "tau2", "theta"}
# By estimand, with a row for each replicate. Where vectors differ in length, NaN fills the rows.
Truths: TypeAlias = dict[str, Array]


@dataclass(frozen=True)
class Sample:
    """Replicates, the true value of each estimand (n, m), and which replicates are unusable."""

    data: Data
    truth: Truths
    unusable: Array

    def digest(self, first_row: int = 0) -> float:
        """A number that moves with any of the data, but no further than `SAME_DATA` with another
        processor's rounding, as a hash would. Those of a block's pieces add up to the block's.
        It is stored with the work, so it must stay as it is."""
        data, n = self.data, len(self.unusable)
        # In these forms, the units of the effects do not matter.
        arrays = dict(arrays_of(data)) | {"y": data.y / np.sqrt(data.v), "v": np.log(data.v)}
        if data.vcov is not None:
            arrays["vcov"] = data.vcov.sum(axis=-1) / data.v
        arrays = {name: array for name, array in arrays.items() if array.dtype.kind in "fiub"}
        true = {f"true {name}": self.truth[name] for name in _DIGESTED_TRUTHS & self.truth.keys()}
        by_row = np.zeros(n)
        with np.errstate(all="ignore"):
            for name, array in (arrays | true).items():
                if isinstance(data, Ragged) and name in arrays:
                    places = places_within(data.k * math.prod(array.shape[1:]))
                    terms = array.ravel() * _weights(name, places.max(initial=0) + 1)[places]
                    sums = data.sum(terms.reshape(array.shape)).reshape(n, -1).sum(axis=1)
                else:
                    columns = array.reshape(n, -1)
                    if isinstance(data, Ragged):
                        columns = np.where(np.isnan(columns) & ~self.unusable[:, None], 0, columns)
                    sums = columns @ _weights(name, columns.shape[1])
                by_row += np.where(np.isfinite(sums), np.arcsinh(sums), 1.0)
        return float(by_row @ _weights("rows", first_row + n)[first_row:])


@functools.lru_cache(maxsize=256)
def _weights(purpose: str, count: int) -> Array:
    """Between 1 and 2, and the same under any NumPy."""
    start = streams.key(purpose) % 1000 / 1000
    return freeze(1 + (start + np.arange(count) * math.sqrt(2)) % 1)


def stacked(truths: Sequence[Truths]) -> Truths:
    """Those of several batches."""
    if any(own.keys() != truths[0].keys() for own in truths):
        raise ContractError("returned other fields for one replicate than for another")
    found = {}
    for name in truths[0]:
        parts = [own[name] for own in truths]
        if len({part.shape[1:] for part in parts}) > 1:
            parts = [part.reshape(len(part), -1) for part in parts]
            width = max(part.shape[1] for part in parts)
            parts = [
                np.pad(part, [(0, 0), (0, width - part.shape[1])], constant_values=np.nan)
                for part in parts
            ]
        found[name] = np.concatenate(parts)
    return found


def in_order(samples: Sequence[Sample], places: Sequence[Array]) -> Sample:
    """One sample from several, each with the places of its replicates."""
    order = np.argsort(np.concatenate(places))
    truth = {name: freeze(own[order]) for name, own in stacked([s.truth for s in samples]).items()}
    unusable = np.concatenate([sample.unusable for sample in samples])[order]
    return Sample(take(joined([sample.data for sample in samples]), order), truth, unusable)


def without_unusable(data: Data) -> tuple[Data, Array]:
    """Replicates with no finite estimates or positive variances count as failed for every
    method. They get harmless numbers, so that they cannot upset the rest of their batch."""
    is_good = np.isfinite(data.y) & np.isfinite(data.v) & (data.v > 0)
    if isinstance(data, Ragged):
        if data.vcov is not None:
            values, rows, _ = covariances(data)
            is_good[rows[~np.isfinite(values)]] = False
        good = data.sum(~is_good) == 0
        kept, places = good[data.replicate], places_within(data.k)
    else:
        if data.vcov is not None:
            is_good &= np.isfinite(data.vcov).all(axis=-1)
        good = np.asarray(is_good.all(axis=1))
        kept, places = good[:, None], np.arange(data.k)
    if not good.all():
        data = replace(data, y=np.where(kept, data.y, places % 2), v=np.where(kept, data.v, 1.0))
    return data, ~good
