"""Lays an estimate out as the rows of `simstudy.estimates`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.core.estimate import Estimate, p_values

COLUMNS = ["replicate", "method", "estimand", "level", "truth", "value", "se", "lower", "upper"]
COLUMNS += ["p_value", "width", "covered", "error"]


def columns_of(
    name: str, estimate: Estimate, truth: Array | None, levels: tuple[float, ...]
) -> Iterator[dict[str, Any]]:
    """Some of the columns, with an entry a replicate: for each level, or each entry of a vector."""
    e: Any = estimate
    one_truth = truth[:, 0] if truth is not None and truth.shape[1] == 1 else None
    point = {"estimand": name, "truth": one_truth, "se": e.se, "p_value": p_values(e)}
    if e.value is not None and e.value.ndim == 2:
        for i, entry in enumerate(e.value.T):
            own = None if truth is None else truth[:, i]
            yield {"estimand": f"{name}[{i + 1}]", "truth": own, "value": entry}
    else:
        point["value"] = e.value
        if e.lower is None and e.volume is None:
            yield point
    if e.lower is None and e.volume is None:
        return
    bounds, inside = {}, None
    if e.lower is not None:
        with np.errstate(invalid="ignore"):
            bounds, width = {"lower": e.lower, "upper": e.upper}, e.upper - e.lower
        inside = None if truth is None else (e.lower <= truth) & (truth <= e.upper)
    else:
        width, inside = e.volume, None if truth is None else np.asarray(e.contains(truth))
    empty = np.zeros(width.shape, dtype=bool) if e.empty is None else e.empty
    for j, level in enumerate(levels):
        yield (
            point
            | {key: np.where(empty[:, j], np.nan, bound[:, j]) for key, bound in bounds.items()}
            | {"level": level, "width": np.where(empty[:, j], 0.0, width[:, j])}
            | {"covered": None if inside is None else inside[:, j] & ~empty[:, j]}
        )
