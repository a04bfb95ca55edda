"""Notes on default priors, which are in the units of the data and may not suit them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from simstudy.core.catalogue import REGISTERED, Method
from simstudy.core.data import Data
from simstudy.core.estimate import Estimates
from simstudy.datasets.options import with_options
from simstudy.io.messages import argument
from simstudy.methods.fitting import tau2_at

NOTICEABLE = 0.1  # a move of an estimate or a bound, as a share of the interval's width
_POWERS = {"beta0": 1, "beta_f": 1, "tau2": 2, "zeta2": 2}  # of the unit, in each estimand

Run: TypeAlias = Callable[[Method, Data], Estimates]


def prior_notes(method: Method, batch: Data, estimates: Estimates, run: Run) -> Iterator[str]:
    """Fit again with each default in turn made to suit the data, and see if the answer moves."""
    if not (method.builtin and method.name.startswith("bayes-")):
        return
    options = method.parts[0].options
    defaults = REGISTERED.methods()[method.name].parts[0].options
    for name, changes, unit, advice in _alternatives(batch, dict(options)):
        if options[name] != defaults[name]:
            continue
        rescaled = replace(batch, y=batch.y / unit, v=batch.v / unit**2)
        other = run(with_options([method], changes)[0], rescaled)
        for estimand in (name for name in _POWERS if name in estimates and name in other):
            ours = _figures(estimates, estimand)
            theirs = _figures(other, estimand) * unit ** _POWERS[estimand]
            if np.abs(ours - theirs).max() > NOTICEABLE * max(np.ptp(ours), np.ptp(theirs)):
                yield (
                    f'The answer of "{method.name}" is driven by the default of its option '
                    f'"{name}", which is in the units of the data. It gives {_text(ours)} for '
                    f"{estimand}, and {_text(theirs)} with one that suits them. {advice}"
                )
                break


def _alternatives(
    batch: Data, options: dict[str, Any]
) -> Iterator[tuple[str, dict[str, Any], float, str]]:
    """An option, the options to change, the unit in which to measure the data, and advice."""
    if "psi2" in options:
        flat = argument("options", {"psi2": np.inf})
        yield (
            "psi2",
            {"psi2": np.inf},
            1.0,
            f'Set "nu" and "psi2", or give {flat} for a flat prior.',
        )
    if "tau2" in options:
        low, high = tau2_at(batch, special.chdtri(batch.residual_df, [0.025, 0.975]))[0]
        nearest = float(np.clip(options["tau2"], low, max(high, np.median(batch.v))))
        if nearest != options["tau2"]:
            yield "tau2", {"tau2": nearest}, 1.0, f"Set it with {argument('options')}."
    if "hyperparameters" in options:
        unit = float(np.sqrt(batch.y.var() + np.median(batch.v)))
        same = {"nu": options["nu"] / unit, "psi2": options["psi2"] / unit**2}
        advice = f"They are those of the prior on tau2: set them with {argument('options')}."
        yield "hyperparameters", same, unit, advice


def _figures(estimates: Estimates, estimand: str) -> Any:
    e = estimates[estimand]
    return np.array([np.ravel(part)[0] for part in (e.value, e.lower, e.upper)], dtype=float)  # type: ignore[arg-type]


def _text(figures: Any) -> str:
    return "{:.4g} [{:.4g}, {:.4g}]".format(*figures)
