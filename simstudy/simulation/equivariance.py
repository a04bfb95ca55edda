"""Tries whether a method is equivariant, to refuse a false claim or to suggest a true one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.core.catalogue import Method, StudyCode
from simstudy.core.data import Array, freeze, map_arrays, take
from simstudy.core.errors import ContractError
from simstudy.core.estimands import traits_of
from simstudy.core.outcome import Outcome
from simstudy.core.parameters import Configuration
from simstudy.core.ragged import for_each_row
from simstudy.methods.fitting import fit_with_weights
from simstudy.models.random_effects import is_normal
from simstudy.plugins.identity.inputs import ForeignFunction
from simstudy.simulation.block import outcomes, sample_of
from simstudy.simulation.calling import Monitor
from simstudy.simulation.integration import TAU2
from simstudy.simulation.sample import Sample

REPLICATES = 16
_TOLERANCE = 1e-3  # of a standard error, which allows for any optimiser's own


def try_claim(code: StudyCode, place: int, where: Configuration, monitor: Monitor) -> None:
    """Refuse a method whose plugins say that they are equivariant, and are not."""
    method = code.methods[place]
    if method.equivariant and not method.builtin:
        sample = sample_of(code, where, 0, slice(REPLICATES), monitor)
        (first,) = outcomes(code, sample, [method], monitor)
        if breach := breach_of_equivariance(code, method, sample, first, monitor):
            part = next(part for part in reversed(method.all_parts) if not part.builtin)
            raise ContractError(
                f"{part.location}: {part.identifier} says that it is equivariant, but adding x @ b "
                f"to y {breach}. Leave that out."
            )


def suggestion(
    code: StudyCode,
    method: Method,
    where: Configuration,
    sample: Sample,
    first: Outcome,
    monitor: Monitor,
) -> str | None:
    """For a plugin that would gain by saying that it is equivariant."""
    silent = [part for part in method.all_parts if not part.equivariant]
    if not silent or any(part.builtin for part in silent):
        return None
    intervals = (
        getattr(first.estimates.get(n), "lower", None) for n in sample.data.coefficient_names
    )
    is_followed = any(len(m.parts) > 1 and m.parts[0] is silent[0] for m in code.methods)
    gains = is_followed or any(lower is not None for lower in intervals)
    if not (gains and is_normal(code.models[where.model], where.values)):
        return None
    if breach_of_equivariance(code, method, sample, first, monitor):
        return None
    flag = (
        "equivariant = TRUE"
        if isinstance(silent[0].function, ForeignFunction)
        else "equivariant=True"
    )
    return (
        f"seems to be equivariant. If it is, say {flag}: in normal models, --settle and stress "
        "then need several times fewer replicates."
    )


def breach_of_equivariance(
    code: StudyCode, method: Method, sample: Sample, first: Outcome, monitor: Monitor
) -> str | None:
    """What a shift of the data does that it should not. A shift to the other side of zero, and one
    far away, show a rule that tests the effect or shrinks it."""
    data = sample.data
    fit = fit_with_weights(data, 1 / (data.v + data.y.var()))
    beta, se = np.nan_to_num(fit.beta), np.nan_to_num(fit.se, nan=1.0)
    for shift in (0.7 * se - 1.5 * beta, 25 * se):
        y = freeze(data.y + (data.x * for_each_row(data, shift)).sum(axis=-1))
        moved = map_arrays(take(data, slice(None)), lambda n, array, y=y: y if n == "y" else array)  # type: ignore[misc]
        other = replace(sample, data=moved)
        (second,) = outcomes(code, other, [method], monitor)
        if first.errors.keys() != second.errors.keys():
            return "makes it fail on other replicates"
        for words in _changes(first, second, data.coefficient_names, shift, se):
            return words
    return None


def _changes(first: Outcome, second: Outcome, names: Any, shift: Array, se: Array) -> Iterator[str]:
    ok = first.ok(len(shift))
    for name, estimate in first.estimates.items():
        if name not in names and name != TAU2:
            continue
        at = names.index(name) if name in names else 0
        unit = se[:, at, None] ** max(1, traits_of(name).power)
        for part in ("value", "lower", "upper", "empty"):
            one, other = getattr(estimate, part), getattr(second.estimates.get(name), part, None)
            if one is None or not ok.any():
                continue
            one = 1.0 * np.reshape(one, (len(ok), -1))
            moves = name in names and part != "empty"
            wanted = one + shift[:, at, None] * moves
            given = np.nan if other is None else 1.0 * np.reshape(other, one.shape)
            slack = _TOLERANCE * (
                unit + np.abs(np.nan_to_num(one, posinf=0, neginf=0)) * (not moves)
            )
            with np.errstate(invalid="ignore"):
                is_same = (given == wanted) | (np.abs(given - wanted) <= slack)
            is_same |= np.isnan(given) & np.isnan(wanted)
            if not is_same[ok].all():
                what = {"value": "estimate", "empty": "empty sets"}.get(part, f"{part} limit")
                yield (
                    f"{'does not move' if moves else 'changes'} the {what} of {name}"
                    + " by b" * moves
                )
