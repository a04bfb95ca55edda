"""A model's arguments for a batch of replicates: fixed, drawn or worked out from others."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from simstudy.core import streams
from simstudy.core.catalogue import Part
from simstudy.core.data import Array, freeze
from simstudy.core.errors import InputError, about
from simstudy.core.formula import Columns, Formula
from simstudy.core.limits import MAX_K
from simstudy.core.parameters import (
    Draw,
    FromI2,
    Parameter,
    check_number,
    moderator_count,
    most_trials,
)
from simstudy.core.ragged import places_within, starts_of
from simstudy.models.random_effects import HETEROGENEITY, typical_variance, variances_of
from simstudy.models.selection import OTHER_SELECTION, SELECTION

FACTOR = Parameter()
INTERCEPT = Parameter("whether the design matrix starts with an intercept")
MODERATOR_LEVEL = Parameter("what the moderators vary by", choices=("row", "study"))


def parameters_of(model: Part) -> dict[str, Parameter]:
    """What a scenario may give: the model's arguments, and what the framework offers beside."""
    offered: dict[str, Parameter] = {}
    if "tau2" in model.parameters and not model.parameters["tau2"].per_study:
        offered["tau"] = HETEROGENEITY["tau"]
        if variances_of(model, {}):
            offered["i2"] = HETEROGENEITY["i2"]
    if model.builtin and "moderators" in model.parameters:  # a plugin may count on the intercept
        offered["intercept"] = INTERCEPT
    if model.rows and "moderators" in model.parameters:
        offered["moderator_level"] = MODERATOR_LEVEL
    if model.independent:
        offered |= SELECTION | OTHER_SELECTION
    return {**model.parameters, **offered, **model.parameters}


def has_intercept(model: Part, values: Mapping[str, Any]) -> bool:
    return not (model.builtin and values.get("intercept") is False)


def coefficient_count(model: Part, values: Mapping[str, Any]) -> int:
    return has_intercept(model, values) + moderator_count(values.get("moderators"))


def varies_by_row(model: Part, values: Mapping[str, Any]) -> bool:
    """Whether there are moderators that differ between the rows of a study."""
    has_rows = model.rows is not None and moderator_count(values.get("moderators")) > 0
    return has_rows and values.get("moderator_level", "row") == "row"


def with_k(values: Mapping[str, Any], k: int) -> dict[str, Any]:
    """The values for the replicates in which a drawn k is this."""
    lists = {key for key, value in values.items() if isinstance(value, tuple)}
    return {**values, **{key: values[key][:k] for key in lists - {"beta", *SELECTION}}, "k": k}


def source_of(name: str, model: Part, values: Mapping[str, Any]) -> str:
    """The key of `values` behind a name in a formula, or behind the design matrix `x`."""
    if name in values or name in model.options:
        return name
    if re.fullmatch(r"beta(0|[1-9][0-9]*)", name):
        return "beta"
    return {"x": "moderators", "trial": "k"}.get(name, name)


class Inputs:
    """Arrays with a leading axis of n replicates, each made when it is first asked for.

    A per-study value is (n, k), `beta` is (n, p) and any other number is (n,). Each draw has a
    random stream of its own, under `identity` and its name.
    """

    def __init__(
        self, model: Part, values: Mapping[str, Any], n: int, identity: tuple[object, ...] = ()
    ) -> None:
        self.model, self.values, self.n, self.identity = model, values, n, identity
        self.k = (
            1 if isinstance(values["k"], Formula) else most_trials(values["k"])
        )  # until it is known
        self.intercept, self.p = has_intercept(model, values), coefficient_count(model, values)
        self._made: dict[str, Any] = {}
        self._x: Array | None = None

    def __getitem__(self, name: str) -> Any:
        if name not in self._made:
            self._made[name] = freeze(self._make(name))
        return self._made[name]

    @property
    def x(self) -> Array:
        """The design matrix, (n, k, p). Where the model counts rows, they stand end to end."""
        if self._x is None:
            by_row = varies_by_row(self.model, self.values)
            self._x = np.ones((self.starts[-1], self.p) if by_row else (self.n, self.k, self.p))
            if self.p > self.intercept:
                own = self._moderators_by_row() if by_row else self["moderators"]
                self._x[..., int(self.intercept) :] = own
            if self.model.rows and not by_row:
                counts = self[self.model.rows].astype(np.intp).ravel()
                self._x = np.repeat(self._x.reshape(-1, self.p), counts, axis=0)
        return freeze(self._x)

    @functools.cached_property
    def starts(self) -> Array:
        """The first row of each replicate, and last their number."""
        counts = self[self.model.rows].sum(axis=1) if self.model.rows else np.full(self.n, self.k)
        if counts.max() > MAX_K:
            raise InputError(f"{counts.max():,.0f} rows are beyond the limit of {MAX_K:,}")
        return starts_of(counts)

    def x_of(self, replicate: int) -> Array:
        if self.model.rows:
            return self.x[self.starts[replicate] : self.starts[replicate + 1]]
        return np.asarray(self.x[replicate])

    def _moderators_by_row(self) -> Array:
        given, places = self.values["moderators"], places_within(np.diff(self.starts))
        if isinstance(given, Draw):
            rng = streams.generator(*self.identity, "draw", "moderators")
            return given.sample(rng, (len(places), given.columns))
        return places[:, None] + 1.0 if given == "index" else np.array(given)[places]

    def arguments(self) -> dict[str, Any]:
        """All that the model's function takes. Its data come from the stream "data"."""
        supplied = {
            "k": self.k,
            "replicates": self.n,
            "rng": streams.generator(*self.identity, "data"),
            "x": self.x,
        }
        options = {name: self[name] for name in self.model.options if self[name] is not None}
        return {name: supplied[name] for name in self.model.arguments} | options

    def other_trials(self, rows: Array, *purpose: object) -> Inputs:
        """Inputs for new trials of some replicates, which keep what is drawn once a replicate."""
        others = Inputs(self.model, self.values, len(rows), (*self.identity, *purpose))
        for name, made in self._made.items():
            if isinstance(made, np.ndarray) and (made.ndim == 1 or name == "beta"):
                others._made[name] = made[rows]
        return others

    def true_variances(self) -> Array:
        """Of the trials' estimates, (n, k)."""
        variances = variances_of(self.model, self.values)
        assert variances is not None
        function, names = variances
        with np.errstate(all="ignore"):
            return np.asarray(function(*(self.x if n == "x" else self[n] for n in names)))

    def typical_variance(self) -> Array:
        """Of the trials' true variances, (n,)."""
        with np.errstate(all="ignore"):
            return typical_variance(self.true_variances())

    def _make(self, name: str) -> Any:
        value = self.values.get(name, self.model.options.get(name))
        if isinstance(value, Formula | FromI2):
            return self._worked_out(name, value)
        if name == "moderators":
            shape: tuple[int, ...] = (self.n, self.k, self.p - self.intercept)
            value = np.arange(1.0, self.k + 1)[:, None] if value == "index" else value
        elif name == "beta":
            shape, value = (self.n, self.p), 0.0 if value is None else value
        elif isinstance(value, bool) or not isinstance(value, Draw | int | float | tuple | list):
            return value
        elif self.model.rows and isinstance(value, tuple):  # `delta` may be given by row
            shape = (self.n, len(value))
        elif name in self.model.parameters:
            shape = (self.n, self.k) if self.model.parameters[name].per_study else (self.n,)
        else:
            per_study = value.per_study if isinstance(value, Draw) else isinstance(value, tuple)
            shape = (self.n, self.k) if per_study else (self.n,)
        if isinstance(value, Draw):
            return value.sample(streams.generator(*self.identity, "draw", name), shape)
        return np.broadcast_to(np.asarray(value, dtype=float), shape)

    def _worked_out(self, name: str, rule: Formula | FromI2) -> Array:
        if isinstance(rule, Columns):
            return np.concatenate([self._worked_out(name, own) for own in rule.columns], axis=-1)
        parameter = parameters_of(self.model).get(name)
        if parameter is OTHER_SELECTION["selection"]:  # whose own formula is no `Formula`
            parameter = None
        if isinstance(rule, FromI2):
            found = (self["i2"] / (1 - self["i2"]) * self.typical_variance())[:, None]
            return _checked(name, self.model.parameters[name], found)[:, 0]
        operands = {used: self.operand(used) for used in rule.names}
        with about(f'the formula of "{name}"'):
            found = rule.evaluate(operands.__getitem__, self.k) * np.ones((self.n, 1))
            found = _checked(name, parameter or FACTOR, found)
            if parameter is None:
                return found if found.shape[1] > 1 else found[:, 0]
            if parameter.per_study or name == "moderators":
                found = found * np.ones(self.k)
                return found[..., None] if name == "moderators" else found
            if (found != found[:, :1]).any():
                raise InputError(
                    f'it differs between trials, but "{name}" takes one value. Use mean(...).'
                )
        return found[:, :1] if name == "beta" else found[:, 0]

    def operand(self, name: str) -> Any:
        """A value as formulas see it: replicates in rows, and trials in columns."""
        source = source_of(name, self.model, self.values)
        if source == "k":
            return self.k if name == "k" else np.arange(1, self.k + 1)
        if source == "beta":
            return self["beta"][:, [int(name[4:]) - (not self.intercept) if name[4:] else 0]]
        value = self[source]
        return value.reshape(self.n, -1) if isinstance(value, np.ndarray) else value


def _checked(name: str, parameter: Parameter, values: Array) -> Array:
    if parameter.integer and np.isfinite(values).all():
        nearest = np.rint(values)
        if (apart := np.abs(values - nearest) > 1e-12 * np.abs(values)).any():
            raise InputError(
                f'it gives {values[apart][0]:.12g}, but "{name}" is a whole number. Use round(...).'
            )
        values = nearest
    for extreme in (values.min(), values.max()):
        check_number(name, parameter, float(extreme))
    return values
