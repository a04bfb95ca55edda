"""Replicates that differ in their numbers of rows or of studies."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from simstudy.core.data import Array, Data, Fit, arrays_of, freeze, map_arrays, shared, take_fit
from simstudy.core.errors import ContractError

MOST_DENSE = 4_000_000  # entries of `vcov` in one batch


@dataclass(frozen=True)
class Ragged(Data):
    """Many meta-analyses of any sizes, with their N rows end to end.

    A method that says `batched="ragged"` gets one, and a batched model may return one. It has the
    attributes of `Data`, with `y` (N,), `x` (N, p) and so on. `k`, `residual_df` and `group_count`
    have an entry for each replicate, and `group` starts from 0 in each. `vcov` is a sparse array
    of SciPy, (N, the largest k), in which the replicates' matrices stand one below another.

    Attributes:
        starts: The first row of each replicate, and last N.

    Examples:
        >>> data = simstudy.Ragged(y=np.array([1.0, 3, 2, 4, 9]), v=np.ones(5), starts=[0, 2, 5])
        >>> data.sum(data.y) / data.k
        array([2., 5.])
    """

    starts: Array = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        starts = vars(self)["starts"] = np.asarray(self.starts, dtype=np.intp)
        ends = starts[[0, -1]].tolist() if starts.ndim == 1 and len(starts) else None
        if np.ndim(self.y) != 1 or ends != [0, len(self.y)] or (np.diff(starts) < 0).any():
            raise ContractError("in ragged data, y is flat, and starts rises from 0 to its length")

    @functools.cached_property
    def k(self) -> Any:
        """The number of rows of each replicate, (n,)."""
        return freeze(np.diff(self.starts))

    @functools.cached_property
    def replicate(self) -> Array:
        """The replicate of each row, (N,)."""
        return freeze(np.repeat(np.arange(len(self.k)), self.k))

    @functools.cached_property
    def group_count(self) -> Any:
        """The number of studies of each replicate, (n,)."""
        if self.group is None:
            return self.k
        counts = np.zeros(len(self.k), dtype=np.intp)
        np.maximum.at(counts, self.replicate, self.group + 1)
        return freeze(counts)

    def sum(self, values: Array) -> Array:
        """The sums over each replicate's rows, (n, ...), of values (N, ...)."""
        totals, filled = np.zeros((len(self.k), *values.shape[1:])), self.k > 0
        totals[filled] = np.add.reduceat(1.0 * values, self.starts[:-1][filled])
        return totals

    def _take(self, rows: int | slice | Array) -> Data:
        if not isinstance(rows, slice | np.ndarray):
            return _batch(self, np.array([rows]), True)._take(0)
        index, keys = _rows_of(self, rows), None if self._keys is None else self._keys[rows]
        vcov = None if self.vcov is None else self.vcov[index]
        return _picked(self, index, starts=starts_of(self.k[rows]), vcov=vcov, _keys=keys)


def starts_of(counts: Array) -> Array:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.intp)


def places_within(counts: Array) -> Array:
    """0, 1, ... for each run of so many."""
    starts = starts_of(counts)
    return np.arange(starts[-1]) - np.repeat(starts[:-1], counts)


def replicates_of(data: Data) -> int:
    return len(data.k) if isinstance(data, Ragged) else len(data.y)


def for_each_row(data: Data, values: Array) -> Array:
    """Values (n, ...) of a batch's replicates, in a form that broadcasts against its rows."""
    return values[data.replicate] if isinstance(data, Ragged) else values[:, None]


def _rows_of(data: Ragged, replicates: slice | Array) -> Array:
    counts = data.k[replicates]
    return np.repeat(data.starts[:-1][replicates], counts) + places_within(counts)


def _rebuilt(data: Data, kind: Any, **changes: Any) -> Any:
    return kind(**{f.name: getattr(data, f.name) for f in fields(Data) if f.init} | changes)


def _picked(data: Ragged, index: Array, **changes: Any) -> Any:
    """Those rows, as ragged data if `starts` is among the changes."""
    rows = map_arrays(_rebuilt(data, Data, vcov=None), lambda _, array: freeze(array[index]))
    return _rebuilt(rows, Ragged if "starts" in changes else Data, **changes)


def _batch(data: Ragged, replicates: Array, with_vcov: bool) -> Data:
    """Of replicates that have one shape."""
    k, vcov = int(data.k[replicates[0]]), None
    index = data.starts[replicates, None] + np.arange(k)
    if with_vcov and data.vcov is not None:
        stacked: Any = data.vcov[index.ravel()]
        stacked.resize(index.size, k)
        vcov = freeze(stacked.toarray().reshape(len(index), k, k))
    keys = None if data._keys is None else data._keys[replicates]
    batch: Data = _picked(data, index, vcov=vcov, _keys=keys)
    return batch


def batches_of(data: Ragged, with_vcov: bool = False) -> Iterator[tuple[Array, Data]]:
    """The replicates of each shape, and their batch. Dense covariances are large, so the batches
    that have them are short, and are not kept."""

    def by_shape() -> tuple[tuple[Array, Data], ...]:
        shapes = data.k * (data.k.max() + 1) + data.group_count
        alike = (np.flatnonzero(shapes == shape) for shape in np.unique(shapes))
        return tuple((rows, _batch(data, rows, False)) for rows in alike)

    for rows, batch in shared(data, "batches", by_shape):
        if with_vcov and data.vcov is not None:
            step = max(1, MOST_DENSE // max(1, batch.k) ** 2)
            pieces = np.split(rows, range(step, len(rows), step))
            yield from ((piece, _batch(data, piece, True)) for piece in pieces)
        else:
            yield rows, batch


def as_ragged(data: Data) -> Ragged:
    """A batch with its rows end to end."""
    if isinstance(data, Ragged):
        return data

    def flattened() -> Ragged:
        from scipy import sparse

        (n, k), vcov = data.y.shape, None
        if data.vcov is not None:
            vcov = sparse.csr_array(data.vcov.reshape(n * k, k))
        rows = map_arrays(replace(data, vcov=None), lambda _, a: a.reshape(n * k, *a.shape[2:]))
        ragged: Ragged = _rebuilt(rows, Ragged, vcov=vcov, starts=k * np.arange(n + 1))
        return ragged

    return shared(data, "ragged", flattened)


def joined(parts: Sequence[Data]) -> Ragged:
    """The replicates of some batches, one after another."""
    from scipy import sparse

    flat = [as_ragged(part) for part in parts]
    arrays, counts = [dict(arrays_of(one)) for one in flat], np.concatenate([p.k for p in flat])
    kinds = {(*own, one.vcov is None, one.p) for own, one in zip(arrays, flat, strict=True)}
    if len(kinds) > 1:
        raise ContractError("returned other fields for one replicate than for another")
    changes = {"starts": starts_of(counts), "vcov": None, "_keys": None}
    if flat[0].vcov is not None:
        matrices: list[Any] = [one.vcov for one in flat]
        entries = (np.concatenate([getattr(m, name) for m in matrices]) for name in _SPARSE)
        pointers = starts_of(np.concatenate([np.diff(m.indptr) for m in matrices]))
        changes["vcov"] = sparse.csr_array((*entries, pointers), (counts.sum(), counts.max()))
    if flat[0]._keys is not None:
        changes["_keys"] = np.concatenate([one._keys for one in flat])
    rows = map_arrays(
        _rebuilt(flat[0], Data, vcov=None),
        lambda name, _: np.concatenate([a[name] for a in arrays]),
    )
    whole: Ragged = _rebuilt(rows, Ragged, **changes)
    return whole


_SPARSE = ("data", "indices")


def covariances(data: Ragged) -> tuple[Array, Array, Array]:
    """The entries of `vcov` that are stored, and the places of their two rows among all."""
    entries = data.vcov.tocoo()  # type: ignore[union-attr]
    return entries.data, entries.row, data.starts[data.replicate[entries.row]] + entries.col


def rearranged(data: Ragged, index: Array, counts: Array) -> Ragged:
    """Some of the rows, each at most once, dealt out to replicates of so many."""
    from scipy import sparse

    vcov = None
    if data.vcov is not None:
        (values, one, other), place = covariances(data), np.full(len(data.y), -1)
        place[index] = np.arange(len(index))
        kept = (place[one] >= 0) & (place[other] >= 0)
        where = place[one[kept]], places_within(counts)[place[other[kept]]]
        vcov = sparse.csr_array((values[kept], where), (len(index), max(1, counts.max())))
    found: Ragged = _picked(data, index, starts=starts_of(counts), vcov=vcov, _keys=None)
    return found


def with_codes(data: Data) -> Data:
    """A batch with its groups numbered from 0, in the order of their labels. It becomes ragged if
    their number varies."""
    if data.group is None:
        return data
    labels, n = np.ravel(data.group), replicates_of(data)
    if (labels != labels).any():
        raise ContractError("a row's group is missing")
    replicate = np.repeat(np.arange(n), data.k)
    known, ranks = np.unique(labels, return_inverse=True)
    pairs, codes = np.unique(replicate * len(known) + ranks, return_inverse=True)
    firsts = np.searchsorted(pairs, np.arange(n + 1) * len(known))
    data = replace(data, group=freeze((codes - firsts[replicate]).reshape(np.shape(data.group))))
    return as_ragged(data) if np.ptp(np.diff(firsts)) else data


def fit_of(data: Data, fit: Fit, rows: int | slice | Array, batch: Data) -> Fit:
    """From the fit of the data, that of some replicates in the shape of their `batch`."""
    if not isinstance(data, Ragged):
        fit = take_fit(fit, rows)
        index: Any = slice(None)
    else:
        index = _rows_of(data, rows if isinstance(rows, slice) else np.atleast_1d(rows))
        fit = replace(fit, **{n: getattr(fit, n)[rows] for n in ("tau2", "beta", "cov", "q")})
    if fit.weights.shape == batch.y.shape and not isinstance(data, Ragged):
        return fit
    by_row = ("weights", "residuals", "leverage")
    return replace(
        fit, **{n: freeze(getattr(fit, n)[index]).reshape(batch.y.shape) for n in by_row}
    )


def is_dependent(batch: Data) -> bool:
    """Whether some study has several rows, or some sampling errors are correlated."""
    if batch.vcov is not None:
        values, one, other = covariances(as_ragged(batch))
        if values[one != other].any():
            return True
    return bool(np.any(batch.group_count < batch.k))
