"""One method calling another by its name."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from simstudy.core import limits
from simstudy.core.catalogue import Catalogue, Method
from simstudy.core.data import Array, Data, completed, freeze, map_arrays, with_keys
from simstudy.core.errors import ContractError, InputError, suggest
from simstudy.core.needs import unmet
from simstudy.core.outcome import Estimate, Estimates, Issue
from simstudy.core.ragged import Ragged, as_ragged, replicates_of, with_codes
from simstudy.methods import generalised
from simstudy.models.contract import checked_vcov
from simstudy.plugins import applied
from simstudy.plugins.contract import FIELDS, NoAnswerError
from simstudy.simulation.block import blank_the_filling
from simstudy.simulation.evaluate import Evaluator
from simstudy.simulation.sample import without_unusable

_UNUSABLE = Issue("error", "was given a variance that is not positive, or a non-finite number")


def apply(
    name: str,
    data: Data,
    levels: Iterable[float] | float = (0.95,),
    *,
    draws: int = 1000,
    options: Mapping[str, Any] | None = None,
) -> Estimates:
    """Run a registered method on one meta-analysis, or on a batch: `{estimand: Estimate}`.

    Where the method has no answer, one meta-analysis raises an error, and in a batch that
    replicate's numbers are NaN.

    Args:
        name: The method as a study file names it, such as "reml+kh".
        data: What a plugin was given, or data of its own making.
        levels: The confidence levels.
        draws: For a method that simulates.
        options: The method's options, as in a variant.

    Examples:
        >>> data = simstudy.Data(y=[0.0, 1.0, 2.0], v=[0.5, 0.5, 0.5])
        >>> mean = simstudy.apply("reml+kh", data)["beta0"]
        >>> print(mean.value.round(3), mean.lower.round(3), mean.upper.round(3))
        1.0 [-1.484] [3.484]
    """
    data = completed(data)
    try:
        method = _method(name, options)
        levels = limits.checked_levels(np.ravel(levels).tolist())  # type: ignore[arg-type]
        draws = limits.checked_count("draws", draws, 2, limits.MAX_DRAWS)
        if data.intercept and not (data.x[..., 0] == 1).all():
            raise InputError(
                "the first column of x must be the intercept. Put a column of ones before the "
                "moderators, or say Data(..., intercept=False) to regress through the origin."
            )
    except InputError as error:
        raise ContractError(f"simstudy.apply: {error}") from None
    single = data.y.ndim == 1 and not isinstance(data, Ragged)
    batch, unusable = without_unusable(_as_batch(data, single))
    if reason := unmet(("k-p>=1", *method.needs), batch):
        raise InputError(f'"{name}" does not apply to these data: it {reason}')
    outcome = Evaluator(batch, levels, draws).run(method)
    outcome.errors |= dict.fromkeys(np.flatnonzero(unusable).tolist(), _UNUSABLE)
    for message in {issue.message for issues in outcome.warnings.values() for issue in issues}:
        warnings.warn(f'"{name}": {message}', stacklevel=2)
    for issue in outcome.errors.values():
        if single or isinstance(issue.exception, ContractError):
            raise issue.exception or NoAnswerError(f'"{name}" {issue.message}')
    if isinstance(batch, Ragged):
        blank_the_filling(outcome, batch)
    ok = outcome.ok(replicates_of(batch))
    return {
        estimand: _first(estimate) if single else _blanked(estimate, ok)
        for estimand, estimate in outcome.estimates.items()
    }


class Pivots(NamedTuple):
    T: Array
    L: Array
    R: Array


def pivots(data: Data, draws: int = 1000) -> Pivots:
    """The draws of the generalised pivots behind `gen`, `gen-l` and `gen-r` (Möbius 2014).

    Returns:
        `T` for tau2, (draws,), and `L` and `R` for the coefficients, (p, draws). A batch adds a
        leading axis. Within a study they are the very draws that those methods summarise.

    Examples:
        >>> data = simstudy.Data(y=[0.0, 1.0, 2.0, 4.0], v=[0.5, 0.5, 0.5, 0.5])
        >>> T, L, R = simstudy.pivots(data, draws=2000)
        >>> bool(np.isclose(np.median(T), simstudy.apply("gen", data, draws=2000)["tau2"].value))
        True
    """
    data, draws = completed(data), limits.checked_count("draws", draws, 2, limits.MAX_DRAWS)
    if isinstance(data, Ragged) or data.residual_df < 1:
        raise InputError("the pivots need replicates of one k, with more trials than coefficients")
    single = data.y.ndim == 1
    chunks = generalised.pivots(_as_batch(data, single), draws)
    drawn = np.concatenate([np.array(own) for _, own in chunks])
    parts = drawn[:, 0], *np.split(drawn[:, 1:], 2, axis=1)
    return Pivots(*(part[0] if single else part for part in parts))


def _method(name: str, options: Mapping[str, Any] | None) -> Method:
    if not isinstance(name, str):
        raise InputError(f'the first argument is a name such as "reml+kh", not {name!r:.40}')
    first, plus, rule = name.partition("+")
    parts = []
    for label in [first, plus + rule] if plus else [first]:
        if (part := applied.find(label)) is None:
            raise InputError(f'unknown method "{name}". {suggest(label, applied.labels())}')
        parts.append(part)
    catalogue = Catalogue(parts)
    if options:
        catalogue.add_variant(variant := f"{first} with options", name, options)
        name = variant
    return catalogue.select([name])[0]


def _as_batch(data: Data, single: bool) -> Data:
    """Data that simstudy gave keep their random streams. Others get theirs from their numbers."""
    keys = data._keys
    if keys is not None and keys.shape[:-1] != (() if single else (replicates_of(data),)):
        keys = None  # a plugin has made other replicates of it
    if keys is not None and not single and data.group is None:
        return data
    batch = map_arrays(data, lambda _, array: freeze(np.array(array[None] if single else array)))
    batch = with_codes(replace(batch, _keys=None))
    batch = batch if batch.vcov is None else checked_vcov(batch)
    if keys is None:
        rows = as_ragged(batch)
        y, v = (np.split(array, rows.starts[1:-1]) for array in (rows.y, rows.v))
        digests = (
            hashlib.sha256(np.concatenate(own).tobytes()).digest()[:16]
            for own in zip(y, v, strict=True)
        )
        keys = np.frombuffer(b"".join(digests), "<u8")
    return with_keys(batch, keys.reshape(-1, 2))


def _numbers(estimate: Estimate) -> dict[str, Array]:
    return {name: part for name in FIELDS if (part := getattr(estimate, name)) is not None}


def _first(estimate: Estimate) -> Estimate:
    first = Estimate(**{name: part[0].copy() for name, part in _numbers(estimate).items()})
    if (contains := estimate.contains) is not None:
        first.contains = lambda truth: np.asarray(contains(np.asarray(truth)[None]))[0]
    return first


def _blanked(estimate: Estimate, ok: Array) -> Estimate:
    parts: dict[str, Any] = {name: part.copy() for name, part in _numbers(estimate).items()}
    for name, part in parts.items():
        part[~ok] = False if name == "empty" else np.nan
    return replace(estimate, **parts)
