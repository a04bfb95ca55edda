"""Checks what a method returned, and brings it into the shapes of a batch."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import ContractError
from simstudy.core.estimands import traits_of
from simstudy.core.outcome import Estimate, Estimates

_PER_REPLICATE = ("value", "se", "p_value", "df")
_PER_LEVEL = ("lower", "upper", "volume", "empty")
_TRUTH_VALUES = ("empty", "contains")
FIELDS = _PER_REPLICATE + _PER_LEVEL
_NUMBERS, _MAPPINGS = (float, int), (dict, Mapping)  # a union would be built anew at each call
_all_fields = operator.attrgetter(*FIELDS)


class NoAnswerError(Exception):
    """The method returned None, a bare NaN or a cause."""


def as_estimates(result: Any, estimates_tau2: bool) -> Mapping[str, Estimate]:
    if result is None:
        raise NoAnswerError("returned None")
    if estimates_tau2:
        return {"tau2": result if isinstance(result, Estimate) else Estimate(value=result)}
    if isinstance(result, float) and result != result:
        raise NoAnswerError("returned NaN")
    if not isinstance(result, _MAPPINGS):
        raise ContractError(
            f"returned {type(result).__name__}, but must return a dict such as "
            '{"beta0": simstudy.Estimate(...)}'
        )
    return result


def named_causes(estimates: Mapping[str, Any], n: int | None) -> dict[int, str]:
    """Why the method says that it has no answer, by row of a batch of n, or for one replicate."""
    causes: dict[int, str] = {}
    for estimand, estimate in estimates.items():
        if (given := getattr(estimate, "cause", None)) is not None:
            texts = np.ravel(np.asarray(given, dtype=object))
            if len(texts) not in (1, n) or not all(isinstance(text, str) for text in texts):
                each = "" if n is None else ", or a text for each replicate"
                raise ContractError(f'the cause of "{estimand}" must be text{each}')
            texts = np.broadcast_to(texts, n or 1)
            causes = {row: str(texts[row]) for row in np.flatnonzero(texts).tolist()} | causes
    return causes


def asked(estimand: str, region: Any, truth: Array, levels: int) -> Estimate:
    """A region that remembers whether it holds the truth. It is asked at once, so that its
    failures and its random numbers belong to its own replicate."""
    inside = _shaped(estimand, "contains", region.contains(truth), (*truth.shape[:-1], levels))
    return replace(region, contains=lambda _: inside)  # type: ignore[no-any-return]


def _fields(
    estimand: str, estimate: Any, leading: tuple[int, ...], levels: int
) -> Iterator[tuple[str, Any]]:
    """The parts that an estimate has, each of its proper shape."""
    if not isinstance(estimate, Estimate) or not isinstance(estimand, str):
        raise ContractError(
            f"returned {type(estimate).__name__} for {estimand!r}, but must map names of "
            "estimands to simstudy.Estimate(...)"
        )
    if (estimate.lower is None) != (estimate.upper is None):
        raise ContractError(f'gave one bound for "{estimand}". Use infinity for an open side.')
    if (estimate.contains is None) != (estimate.volume is None):
        raise ContractError(f'must give both contains and volume for the region "{estimand}"')
    for name in FIELDS:
        given = getattr(estimate, name)
        if given is None:
            continue
        wanted = (*leading, levels) if name in _PER_LEVEL else leading
        if name in ("lower", "upper") and has_own_bounds(estimand, estimate, len(leading)):
            wanted = (*np.shape(estimate.value), levels)  # type: ignore[arg-type]
        is_ready = type(given) is np.ndarray and (given.shape, given.dtype) == (wanted, float)
        if name in _TRUTH_VALUES or not (is_ready or (isinstance(given, float) and not wanted)):
            given = _shaped(estimand, name, given, wanted)
        yield name, given


def has_own_bounds(estimand: str, e: Any, leading: int) -> bool:
    """Whether each trial's entry has an interval, in bounds (..., k, L)."""
    is_vector = traits_of(estimand).shape == "per trial" and np.ndim(e.value) == leading + 1
    return is_vector and np.ndim(e.lower) == leading + 2


def _shaped(estimand: str, name: str, given: Any, wanted: tuple[int, ...]) -> Array:
    try:
        array = np.asarray(given)
        if array.dtype.kind not in "fiub":
            raise TypeError
    except (TypeError, ValueError):
        raise ContractError(f'the {name} of "{estimand}" is not numeric: {given!r:.60}') from None
    if np.ma.is_masked(given):
        array = np.where(np.ma.getmask(given), np.nan, array)
    if name in _TRUTH_VALUES and np.isnan(array).any():
        raise NoAnswerError("returned NaN")
    array = array.astype(bool if name in _TRUTH_VALUES else float, copy=False)
    if array.shape == wanted:
        return array
    if array.ndim == 0 and (name in ("df", *_TRUTH_VALUES) or np.isnan(array)):
        return np.full(wanted, array)
    by_level = name in (*_PER_LEVEL, "contains")
    if by_level and (*array.shape, 1) == wanted:
        return array[..., None]
    if name == "value" and array.shape[:-1] == wanted and traits_of(estimand).shape != "number":
        return array
    axes = ["replicates"] * (len(wanted) - by_level) + ["levels"] * by_level
    expected = f"{wanted}, that is ({', '.join(axes)})" if wanted else "a single number"
    raise ContractError(
        f'the {name} of "{estimand}" has shape {array.shape}, but must be {expected}'
    )


def checked_batch(result: Mapping[str, Estimate], n: int, levels: int) -> Estimates:
    return {
        estimand: Estimate(**dict(_fields(estimand, one, (n,), levels)), contains=one.contains)
        for estimand, one in result.items()
    }


class Assembly:
    """Puts a batch together from single replicates or smaller batches. Gaps are NaN."""

    def __init__(self, n: int, levels: int) -> None:
        self._n, self._levels = n, levels
        self._arrays: dict[str, dict[str, Array]] = {}
        self._in_order: dict[str, list[Any]] = {}  # the arrays of `FIELDS`, or None
        self._regions: dict[str, list[tuple[int | slice | Array, Callable[[Array], Any]]]] = {}

    def put(self, rows: int | slice | Array, result: Mapping[str, Estimate]) -> None:
        leading = () if isinstance(rows, int) else np.arange(self._n)[rows].shape
        for estimand, estimate in result.items():
            if not leading and self._put_as_usual(rows, estimand, estimate):
                continue
            parts = list(_fields(estimand, estimate, leading, self._levels))
            arrays = self._arrays.setdefault(estimand, {})
            for name, given in parts:
                if name not in arrays:
                    shape = (self._n, *np.shape(given)[len(leading) :])
                    arrays[name] = np.full(shape, False if name == "empty" else np.nan)
                if name == "value" and np.ndim(given) != arrays[name].ndim - 1 + len(leading):
                    self._mend_rank(estimand, given, len(leading))
                arrays[name][rows] = given
            self._in_order[estimand] = [arrays.get(name) for name in FIELDS]
            if estimate.contains is not None:
                self._regions.setdefault(estimand, []).append((rows, estimate.contains))

    def _put_as_usual(self, row: Any, estimand: str, estimate: Any) -> bool:
        """The quick way, for a replicate with just the parts and shapes of the earlier ones."""
        arrays = self._in_order.get(estimand)
        if arrays is None or type(estimate) is not Estimate or estimand in self._regions:
            return False
        for given, array in zip(_all_fields(estimate), arrays, strict=False):
            if given is array:  # both are None
                continue
            if array is None:
                return False
            if type(given) is np.ndarray:
                if given.shape != array.shape[1:] or given.dtype != array.dtype:
                    return False
            elif array.ndim > 1 or not isinstance(given, _NUMBERS):
                return False
            array[row] = given
        return estimate.contains is None

    def _mend_rank(self, estimand: str, given: Any, leading: int) -> None:
        """A bare NaN may stand for a whole vector, before or after the first real one."""
        arrays = self._arrays[estimand]
        if np.isnan(arrays["value"]).all():
            arrays["value"] = np.full((self._n, *np.shape(given)[leading:]), np.nan)
        elif not np.isnan(given).all():
            raise ContractError(f'the value of "{estimand}" changes shape between replicates')

    def values(self, estimand: str) -> Array:
        return self._arrays[estimand]["value"]

    def estimates(self) -> Estimates:
        return {
            estimand: Estimate(**arrays, contains=self._joined_regions(estimand))
            for estimand, arrays in self._arrays.items()
        }

    def _joined_regions(self, estimand: str) -> Callable[[Array], Array] | None:
        def contains(truth: Array) -> Array:
            inside = np.zeros((self._n, self._levels), dtype=bool)
            for rows, region in self._regions[estimand]:
                inside[rows] = region(truth[rows])
            return inside

        return contains if estimand in self._regions else None


def defects(estimates: Estimates) -> Iterator[tuple[Array, str]]:
    """Masks of the replicates whose numbers are no answer, each with the reason."""
    for estimand, estimate in estimates.items():
        e: Any = estimate
        if e.value is not None and not np.isfinite(e.value).all():
            rows = e.value.reshape(len(e.value), -1)
            yield np.isnan(rows).any(axis=1), "returned NaN"
            yield np.isinf(rows).any(axis=1), f"returned an infinite estimate of {estimand}"
        if e.se is not None and not (e.se >= 0).all():
            yield np.isnan(e.se), "returned NaN"
            yield e.se < 0, f"returned a negative standard error for {estimand}"
        if e.p_value is not None and not ((e.p_value >= 0) & (e.p_value <= 1)).all():
            yield np.isnan(e.p_value), "returned NaN"
            yield (e.p_value < 0) | (e.p_value > 1), "returned a p-value outside [0, 1]"
        if e.df is not None and e.lower is None and e.p_value is None and not (e.df > 0).all():
            yield ~(e.df > 0), "returned NaN, or degrees of freedom that are not positive"
        if e.volume is not None and not (e.volume >= 0).all():
            yield (~(e.volume >= 0) & _filled(e)).any(axis=1), "returned NaN or a negative volume"
        if e.lower is not None and not (e.lower < e.upper).all():
            with np.errstate(invalid="ignore"):
                width = e.upper - e.lower
            width = width.min(axis=1) if width.ndim == 3 else width
            yield (np.isnan(width) & _filled(e)).any(axis=1), "returned NaN"
            yield ((width < 0) & _filled(e)).any(axis=1), REVERSED.format(estimand)


REVERSED = "returned a lower bound above the upper for {}"


def _filled(estimate: Any) -> Any:
    return True if estimate.empty is None else ~estimate.empty
