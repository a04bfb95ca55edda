"""Checks on design matrices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import InputError
from simstudy.core.limits import MAX_P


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
