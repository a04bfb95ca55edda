"""Reads and checks the draws of a study file."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.core.errors import InputError, listing, suggest
from simstudy.core.limits import MAX_P, checked_count
from simstudy.core.parameters import Choice, Draw, NumpyDraw, Parameter, ScipyDraw, check_number

_NUMPY = {"normal": ("mean", "sd"), "uniform": ("min", "max"), "integers": ("min", "max")}
_NUMBER = Parameter()
_MOST_SUMMED = 100_000
_ROUND = (
    'Draw "integers", "choice" or a discrete distribution; or draw a factor with '
    "per_study = true, and round it in a formula."
)


def check_keys(name: str, given: dict[str, Any], allowed: Collection[str]) -> None:
    for key in given:
        if key not in allowed:
            raise InputError(f'"{name}": unknown key "{key}". {suggest(key, allowed)}')


def parse_draw(name: str, parameter: Parameter, given: dict[str, Any]) -> Draw:
    given = dict(given)
    kind = str(given.pop("draw"))
    columns = given.pop("columns", 1) if name == "moderators" else 1
    draw: Draw
    if kind == "choice":
        draw = _choice(name, parameter, given)
    elif kind == "normal" and given.keys() & {"min", "max"}:
        mean, sd = _arguments(name, kind, _NUMBER, given, _NUMPY[kind], ("min", "max"))
        bounds = {key: given[key] for key in ("min", "max") if key in given}
        draw = _scipy(name, parameter, "norm", {"loc": mean, "scale": sd} | bounds)
    elif kind in _NUMPY and not (kind == "uniform" and given.keys() & {"loc", "scale"}):
        draw = _numpy(name, parameter, kind, given)
    else:
        draw = _scipy(name, parameter, kind, given)
    return replace(draw, columns=checked_count("columns", columns, 1, MAX_P))


def _arguments(
    name: str,
    kind: str,
    parameter: Parameter,
    given: dict[str, Any],
    required: Collection[str],
    optional: Collection[str] = (),
) -> list[float]:
    check_keys(name, given, (*required, *optional))
    if not all(key in given for key in required):
        raise InputError(f'"{name}": a draw of "{kind}" needs {" and ".join(required)}')
    return [check_number(name, parameter, given[key]) for key in required]


def _choice(name: str, parameter: Parameter, given: dict[str, Any]) -> Choice:
    check_keys(name, given, ("values",))
    if not isinstance(given.get("values"), list) or not given["values"]:
        raise InputError(f'"{name}": a draw of "choice" needs a list, such as values = [20, 45]')
    return Choice(tuple(check_number(name, parameter, value) for value in given["values"]))


def _numpy(name: str, parameter: Parameter, kind: str, given: dict[str, Any]) -> NumpyDraw:
    if parameter.integer and kind != "integers":
        raise InputError(f'"{name}" is a whole number, but "{kind}" is continuous. {_ROUND}')
    first, second = _arguments(name, kind, parameter, given, _NUMPY[kind])
    draw = NumpyDraw(kind, first, second)
    if kind == "normal":
        _check_support(name, parameter, kind, draw)
        if second <= 0:
            raise InputError(f'the sd of "{name}" must be above zero')
    elif first >= second:
        raise InputError(f'the min of "{name}" must be below its max')
    elif kind == "integers" and (first % 1 or second % 1 or max(-first, second) > 1e15):
        raise InputError(f'the min and max of "{name}" must be whole numbers below 1e15')
    return draw


def _scipy(name: str, parameter: Parameter, kind: str, given: dict[str, Any]) -> ScipyDraw:
    from scipy import stats  # slow to import

    kinds = stats.rv_continuous | stats.rv_discrete
    known = {key: value for key, value in vars(stats).items() if isinstance(value, kinds)}
    if kind not in known:
        hint = suggest(kind, [*_NUMPY, "choice", *known])
        others = f"There are: {listing([*_NUMPY, 'choice'])} and the distributions of scipy.stats."
        raise InputError(f'"{name}": unknown draw "{kind}". {hint if "?" in hint else others}')
    if parameter.choices:
        raise InputError(f'"{name}" is a word, so it cannot be drawn')
    discrete = isinstance(known[kind], stats.rv_discrete)
    shapes = (known[kind].shapes or "").replace(",", " ").split()
    defaults = {"loc": 0.0} if discrete else {"loc": 0.0, "scale": 1.0}
    _arguments(name, kind, _NUMBER, given, shapes, (*defaults, "min", "max"))
    numbers = {key: check_number(f"{name}.{key}", _NUMBER, value) for key, value in given.items()}
    low, high = numbers.pop("min", -math.inf), numbers.pop("max", math.inf)
    if low >= high:
        raise InputError(f'the min of "{name}" must be below its max')
    if discrete and numbers.get("loc", 0) % 1:
        raise InputError(f'"{name}": the loc of "{kind}" must be a whole number')
    if parameter.integer and not discrete:
        raise InputError(f'"{name}" is a whole number, but "{kind}" is continuous. {_ROUND}')
    arguments = sorted(item for item in numbers.items() if item not in defaults.items())
    draw = ScipyDraw(kind, tuple(arguments), low, high)
    if discrete and type(known[kind])._cdf is stats.rv_discrete._cdf:  # it defines none
        _check_reach(name, draw, known[kind](**dict(arguments)))
    try:
        with np.errstate(all="ignore"):
            valid = not np.isnan([*draw.support, *draw.tail_areas]).any()
    except (ValueError, TypeError, ArithmeticError, IndexError):
        valid = False
    if not valid:
        raise InputError(f'"{name}": SciPy has no {draw}. See its page on scipy.stats.{kind}.')
    _, first, last = draw.tail_areas
    if not abs(last - first) > max(1e-9 * max(first, last), 1e-290):
        raise InputError(f'"{name}": {draw} has next to no probability between its min and max')
    _check_support(name, parameter, kind, draw)
    return draw


def _check_reach(name: str, draw: ScipyDraw, distribution: Any) -> None:
    """Without a distribution function, SciPy adds up the chances of all smaller values, at each
    step of its search for a quantile."""
    with np.errstate(all="ignore"):
        least, most = distribution.support()
        far = least + _MOST_SUMMED
        is_far = min(most, draw.high) > far and (
            math.isfinite(draw.high) or draw.low > far or distribution.sf(far) > 1e-7
        )
    if is_far:
        raise InputError(
            f'"{name}": {draw} reaches values that SciPy takes too long to draw. Truncate it with '
            f"a max of at most {_MOST_SUMMED:,}."
        )


def _check_support(name: str, parameter: Parameter, kind: str, draw: Draw) -> None:
    """A continuous draw may end at a bound that the parameter must not reach."""
    low, high = draw.support
    for mend, bound, end, sign, strict in (
        ("min", parameter.at_least, low, 1, False),
        ("min", parameter.above, low, 1, draw.discrete),
        ("max", parameter.at_most, high, -1, False),
        ("max", parameter.below, high, -1, draw.discrete),
    ):
        # A limit that only guards against overflow is no reason to ask for a max.
        if bound is None or abs(bound) >= 1e15:
            continue
        if sign * (end - bound) < 0 or (strict and end == bound):
            raise InputError(
                f'a {kind} draw would leave the values that "{name}" may take, which end at '
                f"{bound:g}. Truncate it with a {mend}."
            )
