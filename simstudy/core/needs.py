"""What a method may ask of the data."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from simstudy.core.data import Data
from simstudy.core.errors import ContractError, suggest
from simstudy.core.ragged import Ragged, batches_of, replicates_of

INTERCEPT_OPTIONAL = "intercept-optional"
_NAMED: dict[str, tuple[str, Callable[[Data], Any]]] = {
    "size": ("study sizes", lambda d: d.size is not None),
    "df": ("the degrees of freedom of the variances", lambda d: d.df is not None),
    "arms": ("two-arm trials", lambda d: d.arms is not None),
    "counts": ("event counts", lambda d: d.arms is not None and d.arms.events_t is not None),
    "means": ("the arms' means and SDs", lambda d: d.arms is not None and d.arms.sd_t is not None),
    "groups": ("each row's study", lambda d: d.group is not None),
    "vcov": ("the covariance of the sampling errors", lambda d: d.vcov is not None),
    "no-majority": (
        "study sizes, of which none is more than half their total",
        lambda d: d.size is not None and 2 * d.size.max(axis=-1) <= d.size.sum(axis=-1),
    ),
    "unequal-variances": (
        "variances that differ between trials",
        lambda d: (d.v != d.v[..., :1]).any(axis=-1),
    ),
    "intercept-only": ("a model without moderators", lambda d: not d.moderator_count),
    "moderators": ("a moderator", lambda d: d.moderator_count > 0),
    "intercept": (
        f'an intercept, as a plugin does unless it says needs="{INTERCEPT_OPTIONAL}"',
        lambda d: d.intercept,
    ),
    INTERCEPT_OPTIONAL: ("nothing", lambda d: True),
}
_OF_VALUES = re.compile(r"no-majority|unequal-variances|(size|df)>=\d+")
_LEAST = re.compile(r"(k|k-p|groups|groups-p|size|df)>=(\d+)")
_OF_GROUPS = re.compile(r"vcov|groups.*")
_EXTRA = re.compile(r"extra=(.+)")
_MEASURE = re.compile(r"measure=([\w|]+)")
_TRUTH = re.compile(r"truth=(\w+)")


def checked_needs(needs: str | Iterable[str]) -> tuple[str, ...]:
    """Needs in their standard spelling."""
    words = [needs] if isinstance(needs, str) else list(needs)
    checked = tuple(str(word).replace(" ", "") for word in words)
    for need in checked:
        patterns = _LEAST, _MEASURE, _TRUTH, _EXTRA
        if need not in _NAMED and not any(pattern.fullmatch(need) for pattern in patterns):
            forms = [*_NAMED, "k>=3", "k-p>=2", "size>=4", "df>=3", "measure=or|rr", "truth=theta"]
            forms += ["groups>=4", "groups-p>=1", "extra=NAME"]
            raise ContractError(f'unknown need "{need}". {suggest(need, forms)}')
    return checked


def unmet(needs: Iterable[str], data: Data, truths: Iterable[str] | None = None) -> str | None:
    """Why a method applies to no replicate, or None. Real data have no `truths`, and need none."""
    for need in needs:
        words, holds = _test(need, data, truths)
        if not np.any(holds):
            return f"needs {words}"
    return None


@functools.lru_cache(maxsize=1024)
def of_values(needs: tuple[str, ...]) -> tuple[str, ...]:
    """Those that one replicate of a configuration may meet, and another not."""
    return tuple(filter(_OF_VALUES.fullmatch, needs))


@functools.lru_cache(maxsize=1024)
def of_counts(needs: tuple[str, ...]) -> tuple[str, ...]:
    """Likewise, where replicates differ in their numbers of rows or of studies."""
    return tuple(
        need for need in needs if _LEAST.fullmatch(need) and not _OF_VALUES.fullmatch(need)
    )


def is_of_groups(need: str) -> bool:
    return bool(_OF_GROUPS.fullmatch(need))


def unsuited(needs: tuple[str, ...], batch: Data) -> dict[int, str]:
    """The replicates that do not meet a need, each with the cause."""
    causes: dict[int, str] = {}
    for need in of_counts(needs) + of_values(needs):
        words, holds = _test(need, batch, None)
        if holds is not True:
            rows = np.flatnonzero(~np.broadcast_to(holds, replicates_of(batch)))
            causes = dict.fromkeys(rows.tolist(), f"needs {words}") | causes
    return causes


def _test(need: str, data: Data, truths: Iterable[str] | None) -> tuple[str, Any]:
    """Words for a need, and whether it is met: by all the data, or by each replicate."""
    if isinstance(data, Ragged) and _OF_VALUES.fullmatch(need):
        words, each = "a row", np.zeros(len(data.k), dtype=bool)
        for rows, batch in batches_of(data):
            if batch.k:
                words, each[rows] = _test(need, batch, None)
        return words, each
    if need in _NAMED:
        words, holds = _NAMED[need]
        return words, holds(data)
    if match := _LEAST.fullmatch(need):
        name, least = match[1], int(match[2])
        counts = {"k": data.k, "k-p": data.residual_df}
        if name in counts:
            return f"{name.replace('-', ' - ')} of at least {least}", counts[name] >= least
        if name.startswith("groups"):
            if data.group is None:
                return _NAMED["groups"][0], False
            fewest = least + (data.p if name == "groups-p" else 0)
            why = f" for {data.p} coefficients" if name == "groups-p" and data.p > 1 else ""
            return f"at least {fewest} studies{why}", data.group_count >= fewest
        values = getattr(data, name)
        words = f"{_NAMED[name][0]}, each at least {least}"
        return words, values is not None and (values >= least).all(axis=-1)
    if match := _MEASURE.fullmatch(need):
        measures = match[1].split("|")
        return f"the measure {' or '.join(measures)}", data.measure in measures
    if match := _EXTRA.fullmatch(need):
        return f'the extra column "{match[1]}"', match[1] in (data.extra or ())
    estimand = need.removeprefix("truth=")
    return f"a model with a true {estimand}", truths is None or estimand in truths
