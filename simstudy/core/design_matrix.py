"""Checks on design matrices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import InputError
from simstudy.core.limits import MAX_P


def check_design_matrix(x: Array, names: Sequence[str] | None = None) -> None:
    """Refuse a (k, p) matrix, intercept first, whose coefficients cannot all be estimated."""
    k, p = x.shape
    check_dimensions(k, p)
    names = names or [f"moderator {j}" for j in range(1, p)]
    centred = x[:, 1:] - x[:, 1:].mean(axis=0)
    spread = np.linalg.norm(centred, axis=0)
    constant = spread <= 1e-13 * np.linalg.norm(x[:, 1:], axis=0)
    if constant.any():
        raise InputError(
            f"{names[constant.argmax()]} is constant, so it is collinear with the intercept, "
            "which is added for you. Leave it out."
        )
    dependent = np.abs(np.diag(np.linalg.qr(centred / spread, mode="r"))) < 1e-9
    if dependent.any():
        raise InputError(
            f"{names[dependent.argmax()]} is collinear with the moderators before it. Leave it out."
        )


def check_dimensions(k: int, p: int) -> None:
    if p > MAX_P:
        raise InputError(f"{p} coefficients are more than the limit of {MAX_P}")
    if k <= p:
        raise InputError(
            f"k = {k} trials are too few for p = {p} coefficients (with the intercept): "
            "k must be greater than p"
        )
