"""Simulates the data of one block of one configuration."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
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
from simstudy.core.errors import ContractError, InputError
from simstudy.core.estimands import ESTIMANDS
from simstudy.core.parameters import Configuration, Draw, is_drawn
from simstudy.core.ragged import Ragged, as_ragged, joined
from simstudy.models.contract import checked_data
from simstudy.models.inputs import Inputs, with_k
from simstudy.models.random_effects import true_effects
from simstudy.models.selection import (
    CHANCE,
    MECHANISM,
    SELECTION,
    Sieve,
    chances_to_be_seen,
    exempt_trials,
    selected,
    selected_rows,
)
from simstudy.simulation.sample import Sample, Truths, in_order, stacked, without_unusable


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
    identity, values = (configuration.stream, block), configuration.values

    def attempt(seeds_globals: bool) -> Sample:
        simulation = _Simulation(tick, seeds_globals)
        if not isinstance(values["k"], Draw):
            return simulation.sample(Inputs(model, values, block_size, identity), rows)
        drawn = values["k"].sample(streams.generator(*identity, "draw", "k"), (block_size,))
        (start, stop, _), samples, places = rows.indices(block_size), [], []
        for k in np.unique(drawn[rows]).astype(int).tolist():
            alike = np.flatnonzero(drawn == k)
            own = slice(*np.searchsorted(alike, [start, stop]).tolist())
            inputs = Inputs(model, with_k(values, k), len(alike), (*identity, "k", k))
            samples.append(simulation.sample(inputs, own))
            places.append(alike[own])
        return in_order(samples, places)

    return (
        attempt(False)
        if model.builtin
        else streams.minding_global_generators(model.identifier, attempt)
    )


def without_own_noise(model: Part, configuration: Configuration, rows: int) -> bool:
    """Whether the model gives the same estimates for the same arguments, whatever the stream."""
    values = configuration.values
    values = with_k(values, configuration.k) if is_drawn(values["k"]) else values
    inputs = Inputs(model, values, rows, (configuration.stream, 0))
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
            is_missing = ~np.isfinite(values)
            if isinstance(data, Ragged) and values.shape[1] == data.k.max():
                is_missing &= np.arange(values.shape[1]) < data.k[:, None]
            unusable |= is_missing.any(axis=1)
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
        return checked_data(data, inputs.x, inputs, inputs.n), truth

    def _selected(
        self,
        data: Data,
        truth: Truths,
        inputs: Inputs,
        rows: Array,
        purpose: tuple[int, ...],
    ) -> tuple[Data, Truths]:
        """For these rows of the inputs. A trial's own true values come and go with it."""
        is_grouped = data.group is not None
        if inputs.model.builtin and inputs["zero_cells"] == "drop":
            raise InputError('selection keeps k trials, so it cannot go with zero_cells = "drop"')
        per_trial = [n for n, own in truth.items() if own.shape == data.y.shape and not is_grouped]
        common = truth.keys() - {*per_trial, "theta_new"}

        rng, k = streams.generator(*inputs.identity, "selection", *purpose), inputs.k
        exempt = exempt_trials(inputs.values, (len(rows), k), rng)

        def more(places: Array, number: int) -> tuple[Data, Truths, Array]:
            others = inputs.other_trials(rows[places], "selection", *purpose, number)
            drawn, theirs = self._batch(others)
            for name in common:
                if not np.array_equal(theirs[name], truth[name][places], equal_nan=True):
                    raise ContractError(
                        f'returns a true "{name}" that differs from call to call, so selection '
                        "cannot mix the trials of several calls. Draw what they share in the "
                        "study file."
                    )
            return drawn, theirs, _chances(drawn, others, np.arange(others.n), 0 * exempt[places])

        def trials(drawn: Data, truth: Truths, chances: Array) -> dict[str, Array]:
            true = {f"true {name}": truth[name] for name in per_trial}
            return dict(arrays_of(drawn)) | true | {CHANCE: chances}

        def studies(drawn: Data, _: Truths, chances: Array) -> tuple[Ragged, Array]:
            return as_ragged(drawn), chances

        first, batched = (
            (data, truth, _chances(data, inputs, rows, exempt)),
            bool(inputs.model.batched),
        )
        sieve = Sieve(rng, "" if MECHANISM in inputs.values else 'Raise "selection_chances". ')
        if is_grouped:
            return selected_rows(
                studies(*first), lambda *a: studies(*more(*a)), k, sieve, batched
            ), truth
        kept = selected(
            trials(*first), lambda *a: trials(*more(*a)), sieve, batched, _are_alike(inputs)
        )
        data = map_arrays(data, lambda name, _: kept[name])
        return data, truth | {name: kept[f"true {name}"] for name in per_trial}

    def _one_by_one(
        self, inputs: Inputs, keys: Array, rows: slice, selects: bool
    ) -> tuple[Data, Truths]:
        generator, arguments = streams.Reseeder(streams.derive(keys, "data")), inputs.arguments()
        samples, truths = [], []
        for row in range(len(keys))[rows]:
            own = {n: v[row] if isinstance(v, np.ndarray) else v for n, v in arguments.items()}
            if "x" in own:
                own["x"] = inputs.x_of(row)
            if "rng" in own:
                own["rng"] = generator(row)
            if self.seeds_globals:
                streams.seed_global_generators(streams.derive(keys[row], "global"))
            data, returned = _unpack(inputs.model.function(**own))
            data = checked_data(data, inputs.x_of(row), inputs, None)
            truth = {name: np.array([value], dtype=float) for name, value in returned.items()}
            if selects:
                data, truth = self._selected(data, truth, inputs, np.array([row]), (row,))
            samples.append(data if data.vcov is None else as_ragged(data))
            truths.append(truth)
            self.tick()
        return _concatenated(samples), stacked(truths)


def _are_alike(inputs: Inputs) -> bool:
    """Whether nothing tells one trial's place from another. Steps keep to their places in any case,
    since their stored work rests on those random numbers."""
    if not (inputs.model.builtin and MECHANISM in inputs.values):
        return False
    given = inputs.values[MECHANISM].given
    values = [
        getattr(given, "formula", None),
        *(v for n, v in inputs.values.items() if n != "beta"),
    ]
    return not any(
        isinstance(value, tuple) or value == "index" or "trial" in getattr(value, "names", ())
        for value in values
    )


def _chances(data: Data, inputs: Inputs, rows: Array, exempt: Array) -> Array:
    """That each row is seen, for these replicates of the inputs. With groups, they are flat."""
    at: Any = slice(None)
    if data.group is not None:
        data = as_ragged(data)
        at = data.replicate, data.group
    has_own_rows = isinstance(data, Ragged) or data.vcov is not None
    if np.any(data.group_count != inputs.k) or (has_own_rows and data.group is None):
        raise ContractError(
            "must return k independent rows, or a group for each of k studies, for selection to "
            "know what it replaces"
        )

    def operand(name: str) -> Any:
        value = inputs.operand(name)
        if not isinstance(value, np.ndarray):
            return value
        return np.broadcast_to(value, (inputs.n, inputs.k))[rows][at]

    return np.maximum(exempt[at], chances_to_be_seen(inputs.values, data.y, data.v, operand))


def _concatenated(batches: list[Data]) -> Data:
    arrays = [dict(arrays_of(batch)) for batch in batches]
    shapes = {
        (batch.group is not None and np.max(batch.group), *((n, a.shape) for n, a in own.items()))
        for batch, own in zip(batches, arrays, strict=True)
    }
    if len(shapes) > 1 or isinstance(batches[0], Ragged):
        return joined(batches)
    return map_arrays(batches[0], lambda name, _: np.concatenate([own[name] for own in arrays]))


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
    return true_effects(
        rng,
        np.ones((inputs.n, 1, 1)),
        inputs["beta"],
        inputs["tau2"],
        distribution,
        inputs["shape"],
    )


def _selects(inputs: Inputs) -> bool:
    """A model with arguments of these names does its own selection."""
    has_steps = all(n in inputs.values and n not in inputs.model.options for n in SELECTION)
    return has_steps or MECHANISM in inputs.values


def _unpack(result: Any) -> tuple[Data, Mapping[str, Any]]:
    data, truth = result if isinstance(result, tuple) and len(result) == 2 else (result, {})
    if not isinstance(data, Data) or not isinstance(truth, Mapping):
        raise ContractError(
            f"returned {type(result).__name__}, but a model returns simstudy.Data, "
            "or simstudy.Data and a dict of true values"
        )
    return data, truth


def _per_replicate(name: str, value: Any, n: int) -> Array:
    array = np.asarray(value, dtype=float)
    if array.ndim and (len(array) != n or array.ndim > 2):
        raise ContractError(f'returned a true "{name}" of shape {array.shape} for {n} replicates')
    return array if array.ndim else np.full(n, array)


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
