"""Options that a user sets, and notes on default priors that do not suit the data's units."""

from __future__ import annotations

import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from simstudy.core.catalogue import Method
from simstudy.core.data import Array, Data
from simstudy.core.errors import InputError, listing, suggest
from simstudy.core.estimands import traits_of
from simstudy.core.limits import MAX_MAGNITUDE
from simstudy.core.outcome import Estimates
from simstudy.io.messages import argument
from simstudy.methods.fitting import tau2_at
from simstudy.methods.publication_bias.funnel import favoured_side

NOTICEABLE = 0.1  # a move of an estimate or a bound, as a share of the interval's width
_ADVICE = {  # in the order in which they are tried
    "psi2": 'it is the prior variance of the mean around "nu", and inf is a flat prior',
    "covariance": 'it is the prior variance of the effects around "nu"',
    "tau2": "it is the between-study variance, which this method takes as known",
    "scale": "it is that of the prior on tau, the between-study SD",
    "tau_max": "it is the largest between-study SD that the prior allows",
    "hyperparameters": "they are those of the prior on tau2, such as [0,1e6] for the uniform one",
}

Run: TypeAlias = Callable[[Method, Data], Estimates]


def parsed_options(pairs: Iterable[str]) -> dict[str, Any]:
    """NAME=VALUE, with the value as in a study file. A word needs no quotation marks."""
    options = {}
    for pair in pairs:
        name, _, text = (part.strip() for part in pair.partition("="))
        if not name or not text:
            raise InputError(f'{argument("options")} takes NAME=VALUE, not "{pair}"')
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = {"True": True, "False": False}.get(text, text)
        options[name.replace("-", "_")] = value
    return options


def options_of(method: Method, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that the method has."""
    return {key: options[key] for part in method.parts for key in part.options if key in options}


def with_options(
    methods: Sequence[Method], options: Mapping[str, Any], of_effect_size: Iterable[str] = ()
) -> list[Method]:
    """Each option goes to all the methods that have it. One that has no taker is a mistake."""
    known = [key for method in methods for part in method.parts for key in part.options]
    known = sorted({*known, *of_effect_size})
    for name in options:
        if name not in known:
            raise InputError(
                f'neither the chosen methods nor the effect size have an option "{name}". '
                f"{suggest(name, known)}"
            )
    return [
        replace(
            method,
            parts=tuple(
                replace(part, options={k: options.get(k, old) for k, old in part.options.items()})
                for part in method.parts
            ),
        )
        for method in methods
    ]


def prior_notes(method: Method, batch: Data, estimates: Estimates, run: Run) -> Iterator[str]:
    """Fit again with each default in turn made to suit the data, and see if the answer moves."""
    if not method.bayesian:
        return
    spread = float(np.sqrt(batch.y.var() + np.median(batch.v)))
    defaults = {name: value for part in method.parts for name, value in part.defaults.items()}
    if not (method.builtin and defaults.keys() & _ADVICE.keys()):
        if moved := _moved(estimates, run(method, _in_units(batch, spread)), spread):
            yield (
                f'The answer of "{method.name}" depends on the units of the data. Beside the same '
                f"prior in units of their spread, it takes {moved}. Check that it suits them."
            )
        return
    for name in (name for name in _ADVICE if name in defaults):
        options = method.parts[0].options
        if not np.array_equal(options[name], defaults[name]):
            continue
        # Each prior on tau2 has defaults that suit a spread of about 1, so the data are rescaled.
        unit = spread if name == "hyperparameters" else 1.0
        suited = with_options([method], _suited(name, options, batch, spread))[0]
        other = run(suited, _in_units(batch, unit))
        if moved := _moved(estimates, other, unit):
            yield (
                f'The answer of "{method.name}" is driven by the default of its option "{name}", '
                f"which is in the units of the data. It takes {moved}. Set it with "
                f"{argument('options')}: {_ADVICE[name]}."
            )
            method, estimates = suited, other  # the next default is judged apart from this one


def _in_units(batch: Data, unit: float) -> Data:
    return replace(batch, y=batch.y / unit, v=batch.v / unit**2)


def _moved(estimates: Estimates, other: Estimates, unit: float) -> str | None:
    """Words for the first interval that lies elsewhere than the other fit's, which is in `unit`."""
    for name in sorted(estimates.keys() & other.keys(), key=lambda n: (traits_of(n).power, n)):
        e, power = estimates[name], traits_of(name).power
        if power and e.value is not None and e.lower is not None and np.ndim(e.value) == 1:
            ours, theirs = _figures(estimates, name), _figures(other, name) * unit**power
            if np.abs(ours - theirs).max() > NOTICEABLE * max(np.ptp(ours), np.ptp(theirs)):
                return f"{name} from {_text(theirs)} to {_text(ours)}"
    return None


def _suited(name: str, options: Mapping[str, Any], batch: Data, spread: float) -> dict[str, Any]:
    if name == "hyperparameters":
        return {"nu": options["nu"] / spread, "psi2": options["psi2"] / spread**2}
    if name in ("tau2", "scale", "tau_max"):  # the nearest value that the data do not rule out
        low, high = tau2_at(batch, special.chdtri(batch.residual_df, [0.025, 0.975]))[0]
        high = max(high, np.median(batch.v))
        if name == "tau2":
            return {name: float(np.clip(options[name], low, high))}
        if name == "tau_max":
            return {name: max(options[name], 2 * float(np.sqrt(low)))}
        least = max(low / 4, np.median(batch.v) / 25)  # a prior reaches to twice its scale
        return {name: float(np.clip(options[name], np.sqrt(least), 2 * np.sqrt(high)))}
    vague = min(1e6 * float(spread**2 + (batch.y**2).max()), MAX_MAGNITUDE)
    return {name: np.inf if name == "psi2" else vague}


def _figures(estimates: Estimates, estimand: str) -> Array:
    e = estimates[estimand]
    return np.array([np.asarray(part).flat[0] for part in (e.value, e.lower, e.upper)], dtype=float)


def _text(figures: Array) -> str:
    return "{:.4g} [{:.4g}, {:.4g}]".format(*figures)


def direction_of(data: Data) -> str:
    """The side on which the trials' weighted mean lies."""
    return "negative" if (data.y / data.v).sum() < 0 else "positive"


def assumed_sides(methods: Sequence[Method], batch: Data) -> tuple[list[str], list[str]]:
    """Which effects the corrections take as favoured, and a warning if the data are the others."""
    names: dict[str, list[str]] = {}
    for method in methods:
        if method.builtin and (side := method.parts[-1].options.get("side")):
            names.setdefault(favoured_side(side, batch), []).append(method.name)
    remarks, doubts = [], []
    for side, own in names.items():
        verb = "takes" if len(own) == 1 else "take"
        remarks.append(f"{listing(own)} {verb} {side} effects to be the ones that are favoured.")
        if (other := direction_of(batch)) != side:
            doubts.append(
                f"The estimates are mostly {other}, but {remarks.pop()} If it is the {other} ones, "
                f"give {argument('options', {'side': other})}."
            )
    return remarks, doubts
