"""Simulates the data of one block of one configuration."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simstudy.core import streams
from simstudy.core.catalogue import Part
from simstudy.core.data import (
    Array,
    Data,
    arrays_of,
    coefficient_names,
    freeze,
    map_arrays,
    take,
    with_keys,
)
from simstudy.core.errors import ContractError
from simstudy.core.parameters import Configuration
from simstudy.models.inputs import Inputs, is_random_effects
from simstudy.models.random_effects import true_effects
from simstudy.models.selection import SELECTION, selected


@dataclass(frozen=True)
class Sample:
    """Replicates, the true value of each estimand (n, m), and which replicates are unusable."""

    data: Data
    truth: dict[str, Array]
    unusable: Array


def simulate(
    model: Part,
    configuration: Configuration,
    block: int,
    rows: slice,
    *,
    block_size: int = streams.BLOCK,
    tick: Callable[[], None] = lambda: None,
) -> Sample:
    """Some rows of a block. They are the same whichever other rows are asked for."""
    identity = (configuration.stream, block)
    inputs = Inputs(model, configuration.values, block_size, identity)
    keys = streams.replicate_keys(block_size, *identity, "replicates")
    arguments = inputs.arguments()
    if model.batched:
        data, truth = _unpack(model.function(**arguments))
        data = _checked(data, inputs.x, inputs.intercept)
        if "selection_cuts" in configuration.values and is_random_effects(model):
            data = _selected(data, inputs)
        data = take(data, rows)
        truth = {name: _per_replicate(name, t, block_size)[rows] for name, t in truth.items()}
    else:
        data, truth = _one_by_one(model, arguments, inputs.x, keys, rows, tick)
    implied: dict[str, Array] = {
        name: arguments[name][rows] for name in ("tau2", "beta") if name in arguments
    }
    if is_random_effects(model) and not data.moderator_count:
        implied["theta_new"] = _new_effect(inputs)[rows]
    data, unusable = without_unusable(data)
    truth = _truths(implied | truth, data)
    for values in truth.values():
        unusable |= ~np.isfinite(values).all(axis=1)
    frozen = map_arrays(data, lambda _, array: _read_only(array))
    return Sample(with_keys(frozen, keys[rows]), truth, unusable)


def _read_only(array: Array) -> Array:
    # A view of a read-only base cannot be made writable again.
    return freeze(array if array.base is None else array.copy()).view()


def _new_effect(inputs: Inputs) -> Array:
    """The true effect of one more trial, which no selection touches."""
    rng = streams.generator(*inputs.identity, "theta_new")
    return true_effects(
        rng, inputs.x[:, :1], *(inputs[n] for n in ("beta", "tau2", "distribution"))
    )


def _selected(data: Data, inputs: Inputs) -> Data:
    def more(rows: Array, number: int) -> Data:
        others = inputs.other_trials(rows, "selection", number)
        drawn, _ = _unpack(inputs.model.function(**others.arguments()))
        return _checked(drawn, others.x, others.intercept)

    cuts, chances = (inputs.values[name] for name in SELECTION)
    return selected(data, more, cuts, chances, streams.generator(*inputs.identity, "selection"))


def _unpack(result: Any) -> tuple[Data, Mapping[str, Any]]:
    data, truth = result if isinstance(result, tuple) and len(result) == 2 else (result, {})
    if not isinstance(data, Data) or not isinstance(truth, Mapping):
        raise ContractError(
            f"returned {type(result).__name__}, but a model returns simstudy.Data, "
            "or simstudy.Data and a dict of true values"
        )
    return data, truth


def _checked(data: Data, x: Array, intercept: bool = True) -> Data:
    """The data as floats of the shapes that methods are promised, with `x` if they have none."""
    if data.x is None and not data.intercept:
        raise ContractError("returned intercept=False without an x of its own")
    if data.x is None:
        data = replace(data, x=x, intercept=intercept)

    def convert(name: str, value: Any) -> Array:
        array = np.asarray(value, dtype=float)
        wanted = x.shape[:-1]
        if name == "x":
            wanted += array.shape[-1:]
        # A model may give one variance or size for all trials, but never one estimate.
        if array.shape != wanted and (name in ("y", "x") or array.ndim > 0):
            raise ContractError(f"returned {name} of shape {array.shape}, not {wanted}")
        if name == "x" and data.intercept and not (array[..., 0] == 1).all():
            raise ContractError(
                "returned an x whose first column is not the intercept, without intercept=False"
            )
        return array if array.ndim else np.full(wanted, array)

    return map_arrays(data, convert)


def _per_replicate(name: str, value: Any, n: int) -> Array:
    array = np.asarray(value, dtype=float)
    if array.ndim and (len(array) != n or array.ndim > 2):
        raise ContractError(f'returned a true "{name}" of shape {array.shape} for {n} replicates')
    return array if array.ndim else np.full(n, array)


def _one_by_one(
    model: Part,
    arguments: dict[str, Any],
    x: Array,
    keys: Array,
    rows: slice,
    tick: Callable[[], None],
) -> tuple[Data, dict[str, Array]]:
    generator = streams.Reseeder(streams.derive(keys, "data"))
    samples, truths = [], []
    for row in range(len(keys))[rows]:
        own = {n: v[row] if isinstance(v, np.ndarray) else v for n, v in arguments.items()}
        if "rng" in own:
            own["rng"] = generator(row)
        data, truth = _unpack(model.function(**own))
        # Copies, for the model may fill one array again and again.
        samples.append({name: a.copy() for name, a in arrays_of(_checked(data, x[row]))})
        truths.append({name: np.array(value, dtype=float) for name, value in truth.items()})
        if samples[-1].keys() != samples[0].keys() or truths[-1].keys() != truths[0].keys():
            raise ContractError("returned other fields for one replicate than for another")
        tick()
    stacked = map_arrays(
        _checked(data, x[row]), lambda name, _: np.stack([sample[name] for sample in samples])
    )
    return stacked, {name: np.stack([truth[name] for truth in truths]) for name in truths[0]}


def without_unusable(data: Data) -> tuple[Data, Array]:
    """Replicates with no finite estimates or positive variances count as failed for every
    method. They get harmless numbers, so that they cannot upset the rest of their batch."""
    good = np.all(np.isfinite(data.y) & np.isfinite(data.v) & (data.v > 0), axis=1)
    if not good.all():
        y = np.where(good[:, None], data.y, np.arange(data.k) % 2)
        data = replace(data, y=y, v=np.where(good[:, None], data.v, 1.0))
    return data, ~good


def _truths(given: Mapping[str, Array], data: Data) -> dict[str, Array]:
    truth = {name: value.reshape(len(value), -1) for name, value in given.items()}
    if "beta" in truth:
        count = truth["beta"].shape[1]
        if not data.intercept and count != data.p:
            raise ContractError(
                f'has a true "beta" of length {count}, but returned an x with p = {data.p}. '
                "Return the true beta without the intercept."
            )
        names = coefficient_names(count, data.intercept)
        truth = {name: truth["beta"][:, [j]] for j, name in enumerate(names)} | truth
    return {name: freeze(np.array(value, order="C")) for name, value in truth.items()}
