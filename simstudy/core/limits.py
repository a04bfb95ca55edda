"""Limits on input, well above real use, so that a slip of the finger is refused at once."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import InputError, listing

MAX_K = 20_000
MAX_P = 200
MAX_POINTS = 10_000
MAX_CUBE_CELLS = 20_000_000  # points times axes
MAX_DRAWS = 1_000_000
MAX_REPLICATES = 10_000_000
MAX_LEVELS = 20
MAX_CONFIGURATIONS = 200_000
MAX_DESIGN_VALUES = 50_000_000  # configurations times k
MAX_WORK_CELLS = 200_000_000  # configurations times methods times blocks
MAX_WORKERS = 1024
MAX_FILE_BYTES = 20_000_000
MAX_TABLE_CELLS = 2_000_000
MAX_MAGNITUDE = 1e60  # of any number; variances lie between its inverse and it


def checked_levels(levels: Iterable[object]) -> tuple[float, ...]:
    """Confidence levels, in their order and without repeats."""
    checked = []
    for level in levels:
        if isinstance(level, bool) or not isinstance(level, Real):
            raise InputError(f"a level must be a number such as 0.95, not {level!r}")
        value = float(level) if abs(level) < MAX_MAGNITUDE else math.inf  # type: ignore[operator]
        if not 0 < value < 1:
            hint = f" For {value:g}%, write {value / 100:g}." if 1 < value < 100 else ""
            raise InputError(f"a level must lie strictly between 0 and 1, not {value:g}.{hint}")
        checked.append(value)
    if not 1 <= len(checked) <= MAX_LEVELS:
        raise InputError(f"give between 1 and {MAX_LEVELS} levels, not {len(checked)}")
    return tuple(dict.fromkeys(checked))


def shown(number: Any) -> str:
    """For a message. A whole number may have more digits than a float, or a line, can hold."""
    is_huge = isinstance(number, int) and abs(number) > MAX_MAGNITUDE
    return f"one of about {math.log10(abs(number)):.0f} digits" if is_huge else str(number)


def checked_count(name: str, value: object, least: int, most: int) -> int:
    """A whole number within its limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0:
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if not least <= value <= most:  # type: ignore[operator]
        raise InputError(f"{name} must be between {least:,} and {most:,}, not {shown(value)}")
    return int(value)  # type: ignore[call-overload,no-any-return]


def check_design_matrix(
    x: Array, names: Sequence[str] | None = None, intercept: bool = True
) -> None:
    """Refuse a (k, p) matrix whose coefficients cannot all be estimated. `names` are those of the
    moderators, which follow the intercept if there is one."""
    k, p = x.shape
    check_dimensions(k, p, intercept)
    moderators = x[:, int(intercept) :]
    names = names or [f"moderator {j + 1}" for j in range(moderators.shape[1])]
    centred = moderators - intercept * moderators.mean(axis=0)
    spread = np.linalg.norm(centred, axis=0)
    constant = spread <= 1e-13 * np.linalg.norm(moderators, axis=0)
    if constant.any():
        fault = "is constant, so it is collinear with the intercept, which is added for you"
        fault = fault if intercept else "is zero in every trial"
        raise InputError(f"{names[constant.argmax()]} {fault}. Leave it out.")
    dependent = np.abs(np.diag(np.linalg.qr(centred / spread, mode="r"))) < 1e-9
    if dependent.any():
        raise InputError(
            f"{names[dependent.argmax()]} is collinear with the moderators before it. Leave it out."
        )


def check_dimensions(k: int, p: int, intercept: bool = True) -> None:
    if not p:
        raise InputError("without an intercept there must be a moderator")
    if p > MAX_P:
        raise InputError(f"{p} coefficients are more than the limit of {MAX_P}")
    if k <= p:
        raise InputError(
            f"k = {k} trials are too few for p = {p} coefficients"
            f"{' (with the intercept)' * intercept}: k must be greater than p"
        )


def checked_intercept(given: object) -> bool:
    if not isinstance(given, bool):
        raise InputError(f"intercept must be True or False, not {given!r}")
    return given


def place_of_level(levels: tuple[float, ...], given: float | None) -> int:
    """Among a study's. By default, of the one nearest to 0.95."""
    (wanted,) = checked_levels([0.95 if given is None else given])
    nearest = min(range(len(levels)), key=lambda place: abs(levels[place] - wanted))
    if given is not None and abs(levels[nearest] - wanted) > 1e-12:
        raise InputError(f"the study has no level {given}. There are: {listing(levels)}.")
    return nearest
