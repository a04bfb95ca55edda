"""Simulates the data of one block of one configuration."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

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
from simstudy.core.estimands import ESTIMANDS
from simstudy.core.parameters import Configuration
from simstudy.models.inputs import Inputs
from simstudy.models.random_effects import true_effects
from simstudy.models.selection import SELECTION, selected

SAME_DATA = 1e-6
# Not all of them, or a new estimand would move every digest.
_DIGESTED_TRUTHS = {"beta", "tau2", "theta"}
Truths: TypeAlias = dict[str, Array]  # by estimand, with a row for each replicate


@dataclass(frozen=True)
class Sample:
    """Replicates, the true value of each estimand (n, m), and which replicates are unusable."""

    data: Data
    truth: dict[str, Array]
    unusable: Array

    def digest(self, first_row: int = 0) -> float:
        """A number that moves with any of the data, but no further than `SAME_DATA` with another
        processor's rounding, as a hash would. Those of a block's pieces add up to the block's.
        It is stored with the work, so it must stay as it is."""
        data, n = self.data, len(self.unusable)
        # In these forms, the units of the effects do not matter.
        own = {"y": data.y / np.sqrt(data.v), "v": np.log(data.v)}
        true = {f"true {name}": self.truth[name] for name in _DIGESTED_TRUTHS & self.truth.keys()}
        by_row = np.zeros(n)
        with np.errstate(all="ignore"):
            for name, array in (dict(arrays_of(data)) | own | true).items():
                columns = array.reshape(n, -1)
                sums = np.arcsinh(columns @ _weights(name, columns.shape[1]))
                by_row += np.where(np.isfinite(sums), sums, 1.0)
        return float(by_row @ _weights("rows", first_row + n)[first_row:])


@functools.lru_cache(maxsize=256)
def _weights(purpose: str, count: int) -> Array:
    """Between 1 and 2, and the same under any NumPy."""
    start = streams.key(purpose) % 1000 / 1000
    return freeze(1 + (start + np.arange(count) * math.sqrt(2)) % 1)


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

    def attempt(seeds_globals: bool) -> Sample:
        inputs = Inputs(model, configuration.values, block_size, identity)
        return _Simulation(tick, seeds_globals).sample(inputs, rows)

    return (
        attempt(False)
        if model.builtin
        else streams.minding_global_generators(model.identifier, attempt)
    )


def without_own_noise(model: Part, configuration: Configuration, rows: int) -> bool:
    """Whether the model gives the same estimates for the same arguments, whatever the stream."""
    inputs = Inputs(model, configuration.values, rows, (configuration.stream, 0))
    inputs.arguments()  # which are now drawn, and kept
    estimates = []
    for block in (0, 1):
        inputs.identity = (configuration.stream, block)
        estimates.append(_Simulation(lambda: None, True).sample(inputs, slice(None)).data.y)
    return np.array_equal(estimates[0], estimates[1])


@dataclass(frozen=True)
class _Simulation:
    """`tick` is called after each call of a model that is not batched."""

    tick: Callable[[], None]
    seeds_globals: bool

    def sample(self, inputs: Inputs, rows: slice) -> Sample:
        model, block_size = inputs.model, inputs.n
        keys = streams.replicate_keys(block_size, *inputs.identity, "replicates")
        if model.batched:
            data, truth = self._batch(inputs)
            if _selects(inputs):
                data, truth = self._selected(data, truth, inputs, np.arange(block_size), ())
            data, truth = take(data, rows), {name: values[rows] for name, values in truth.items()}
        else:
            data, truth = self._one_by_one(inputs, keys, rows, _selects(inputs))
        implied = _implied(inputs, rows, truth)
        if model.random_effects and not data.moderator_count and "theta_new" not in truth:
            implied["theta_new"] = _new_effect(inputs)[rows]
        data, unusable = without_unusable(data)
        truth = _truths(implied | truth, data)
        for values in truth.values():
            unusable |= ~np.isfinite(values).all(axis=1)
        frozen = map_arrays(data, lambda _, array: _read_only(array))
        return Sample(with_keys(frozen, keys[rows]), truth, unusable)

    def _batch(self, inputs: Inputs) -> tuple[Data, Truths]:
        """All the replicates of some inputs, without selection."""
        if not inputs.model.batched:
            keys = streams.replicate_keys(inputs.n, *inputs.identity, "replicates")
            return self._one_by_one(inputs, keys, slice(None), selects=False)
        if self.seeds_globals:
            streams.seed_global_generators(streams.replicate_keys(1, *inputs.identity, "global")[0])
        data, truth = _unpack(inputs.model.function(**inputs.arguments()))
        truth = {name: _per_replicate(name, values, inputs.n) for name, values in truth.items()}
        return _checked(data, inputs.x, inputs.intercept), truth

    def _selected(
        self,
        data: Data,
        truth: Truths,
        inputs: Inputs,
        rows: Array,
        purpose: tuple[int, ...],
    ) -> tuple[Data, Truths]:
        """For these rows of the inputs. A trial's own true values come and go with it."""
        per_trial = [name for name, values in truth.items() if values.shape == data.y.shape]
        common = truth.keys() - {*per_trial, "theta_new"}

        def trials(data: Data, truth: Truths) -> dict[str, Array]:
            return dict(arrays_of(data)) | {f"true {name}": truth[name] for name in per_trial}

        def more(places: Array, number: int) -> dict[str, Array]:
            others = inputs.other_trials(rows[places], "selection", *purpose, number)
            drawn, theirs = self._batch(others)
            for name in common:
                if not np.array_equal(theirs[name], truth[name][places], equal_nan=True):
                    raise ContractError(
                        f'returns a true "{name}" that differs from call to call, so selection '
                        "cannot mix the trials of several calls. Draw what they share in the "
                        "study file."
                    )
            return trials(drawn, theirs)

        cuts, chances = (inputs.values[name] for name in SELECTION)
        rng = streams.generator(*inputs.identity, "selection", *purpose)
        kept = selected(trials(data, truth), more, cuts, chances, rng, inputs.model.batched)
        data = map_arrays(data, lambda name, _: kept[name])
        return data, truth | {name: kept[f"true {name}"] for name in per_trial}

    def _one_by_one(
        self, inputs: Inputs, keys: Array, rows: slice, selects: bool
    ) -> tuple[Data, Truths]:
        generator, arguments = streams.Reseeder(streams.derive(keys, "data")), inputs.arguments()
        samples, truths = [], []
        for row in range(len(keys))[rows]:
            own = {n: v[row] if isinstance(v, np.ndarray) else v for n, v in arguments.items()}
            if "rng" in own:
                own["rng"] = generator(row)
            if self.seeds_globals:
                streams.seed_global_generators(streams.derive(keys[row], "global"))
            data, returned = _unpack(inputs.model.function(**own))
            # Batches of one, and copies, for the model may fill one array again and again.
            data = map_arrays(_checked(data, inputs.x[row]), lambda _, array: np.array([array]))
            truth = {name: np.array([value], dtype=float) for name, value in returned.items()}
            if selects:
                data, truth = self._selected(data, truth, inputs, np.array([row]), (row,))
            samples.append(dict(arrays_of(data)))
            truths.append(truth)
            if samples[-1].keys() != samples[0].keys() or truths[-1].keys() != truths[0].keys():
                raise ContractError("returned other fields for one replicate than for another")
            self.tick()
        stacked = map_arrays(data, lambda name, _: np.concatenate([one[name] for one in samples]))
        return stacked, {
            name: np.concatenate([truth[name] for truth in truths]) for name in truths[0]
        }


def _read_only(array: Array) -> Array:
    # A view of a read-only base cannot be made writable again.
    return freeze(array if array.base is None else array.copy()).view()


def _implied(inputs: Inputs, rows: slice, returned: Truths) -> Truths:
    """The true values that follow from the model's arguments, or from what it has returned."""
    given = (name for name in inputs.model.options if isinstance(inputs[name], np.ndarray))
    known = {name: inputs[name][rows] for name in given} | returned
    return {
        name: function(*(known[argument] for argument in arguments))
        for name, estimand in ESTIMANDS.items()
        if (function := estimand.truth)
        and known.keys() >= set(arguments := _argument_names(function))
    }


@functools.cache
def _argument_names(function: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)


def _new_effect(inputs: Inputs) -> Array:
    """The true effect of one more trial, which no selection touches."""
    rng = streams.generator(*inputs.identity, "theta_new")
    distribution = inputs["distribution"] or "normal"
    if inputs["tau2"].ndim > 1 or not (inputs.model.builtin or distribution == "normal"):
        raise ContractError(
            "says random_effects, which means one tau2 and normal effects. Leave that out, and "
            'return a "theta_new" of its own among the true values.'
        )
    return true_effects(rng, inputs.x[:, :1], inputs["beta"], inputs["tau2"], distribution)


def _selects(inputs: Inputs) -> bool:
    """A model with arguments of these names does its own selection."""
    return all(name in inputs.values and name not in inputs.model.options for name in SELECTION)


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
