"""Notes on data that can be read, but may not be what the methods assume."""

from __future__ import annotations

import re

import numpy as np

from simstudy.core.data import Array
from simstudy.datasets.read.columns import Request
from simstudy.datasets.read.groups import repeated_studies
from simstudy.datasets.read.trials import TrialRows, rounding_unit
from simstudy.io.messages import argument

_LOGARITHM = re.compile(r"log|(^|[\W_]|se)ln|^l(or|rr|hr)$", re.I)
_RATIO = re.compile(
    r"ratio(?!n)|(^|[\W\d_])(a|adj|c)?(or|rr|hr|irr|smr|sir|rom)s?($|[\W\d_])", re.I
)
_DIFFERENCE = re.compile(r"diff|mean|hedges|cohen|(^|[\W_])(s?md|wmd|d|g|z)($|[\W_])", re.I)
# By convention these hold effects on the scale on which they are pooled.
_ANALYSED = re.compile(r"yi(\W.*|_.*)?|te|_?es", re.I)
LOPSIDED = 0.05  # the gap between an interval's two halves, as a share of its width


def doubts(rows: TrialRows, request: Request, moderators: list[str]) -> list[str]:
    notes = [] if request.group else list(repeated_studies(rows, moderators))
    if "effect" in rows.values:
        notes += _wrong_scale(rows, request) or _lopsided_limits(rows, request)
    return notes


def _wrong_scale(rows: TrialRows, request: Request) -> list[str]:
    name, effects, flag = rows.columns["effect"], rows.values["effect"], argument("ratio", True)
    if request.ratio:
        twice = f'By its name, "{name}" holds logarithms already. If so, leave out {flag}.'
        return [twice] if _LOGARITHM.search(name) else []
    if _LOGARITHM.search(name) or (effects <= 0).any():
        return []
    spread = rows.columns.get("se") or rows.columns.get("variance") or ""
    if _RATIO.search(name):
        sign = "its name says so"
    elif _LOGARITHM.search(spread):
        sign = f'"{spread}" seems to belong to their logarithms'
    elif "lower" in rows.values:
        positive = (rows.values["lower"] > 0).all()
        if not positive or _lopsided(rows, False).sum() <= _lopsided(rows, True).sum():
            return []
        sign = "its limits are symmetric on the log scale"
    elif len(effects) > 3 and effects.min() < 1 < effects.max() and 0.5 < np.median(effects) < 2:
        # Few differences that are far from zero would all be positive too.
        is_near_one = np.sum(effects < 1) * 4 >= len(effects) <= 4 * np.sum(effects > 1)
        if _DIFFERENCE.search(name) or _ANALYSED.fullmatch(name) or not is_near_one:
            return []
        sign = "its values are all positive, and lie on both sides of 1"
    else:
        return []
    return [
        f'"{name}" may hold ratios, for {sign}. It was pooled as it stands, which is wrong for '
        f"ratios: {flag} takes their logarithms."
    ]


def _lopsided(rows: TrialRows, logarithms: bool) -> Array:
    """The rows whose limits do not have the estimate in their middle, rounding aside."""
    given = [rows.values[role] for role in ("lower", "effect", "upper")]
    unit = max(map(rounding_unit, given))
    lower, effect, upper = np.log(given) if logarithms else given
    rounding = 2 * unit / (given[0] if logarithms else 1)
    return np.asarray(np.abs(upper + lower - 2 * effect) > LOPSIDED * (upper - lower) + rounding)


def _lopsided_limits(rows: TrialRows, request: Request) -> list[str]:
    if "lower" not in rows.values or not (found := _lopsided(rows, request.ratio)).any():
        return []
    return [
        f"The estimate is not midway between its limits{' on the log scale' * request.ratio} in "
        f"{rows.names(np.flatnonzero(found))}. Check them: the standard error comes from their "
        "distance, as if the interval were a normal one."
    ]
