"""What a method may ask of the data."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

import numpy as np

from simstudy.core.data import Data
from simstudy.core.errors import ContractError, suggest

INTERCEPT_OPTIONAL = "intercept-optional"
_NAMED: dict[str, tuple[str, Callable[[Data], bool]]] = {
    "size": ("study sizes", lambda d: d.size is not None),
    "df": ("the degrees of freedom of the variances", lambda d: d.df is not None),
    "arms": ("two-arm trials", lambda d: d.arms is not None),
    "counts": ("event counts", lambda d: d.arms is not None and d.arms.events_t is not None),
    "means": ("the arms' means and SDs", lambda d: d.arms is not None and d.arms.sd_t is not None),
    "no-majority": (
        "study sizes, of which none is more than half their total",
        lambda d: (
            d.size is not None and bool((2 * d.size.max(axis=-1) <= d.size.sum(axis=-1)).all())
        ),
    ),
    # Estimated variances are equal only by chance.
    "unequal-variances": (
        "variances that differ between trials",
        lambda d: d.df is not None or d.arms is not None or bool(np.ptp(d.v, axis=-1).any()),
    ),
    "intercept-only": ("a model without moderators", lambda d: not d.moderator_count),
    "moderators": ("a moderator", lambda d: d.moderator_count > 0),
    "intercept": (
        f'an intercept, as a plugin does unless it says needs="{INTERCEPT_OPTIONAL}"',
        lambda d: d.intercept,
    ),
    INTERCEPT_OPTIONAL: ("nothing", lambda d: True),
}
_LEAST = re.compile(r"(k|k-p|size|df)>=(\d+)")
_MEASURE = re.compile(r"measure=([\w|]+)")
_TRUTH = re.compile(r"truth=(\w+)")


def checked_needs(needs: str | Iterable[str]) -> tuple[str, ...]:
    """Needs in their standard spelling."""
    words = [needs] if isinstance(needs, str) else list(needs)
    checked = tuple(str(word).replace(" ", "") for word in words)
    for need in checked:
        if need not in _NAMED and not any(p.fullmatch(need) for p in (_LEAST, _MEASURE, _TRUTH)):
            forms = [*_NAMED, "k>=3", "k-p>=2", "size>=4", "df>=3", "measure=or|rr", "truth=theta"]
            raise ContractError(f'unknown need "{need}". {suggest(need, forms)}')
    return checked


def unmet(needs: Iterable[str], data: Data, truths: Iterable[str] | None = None) -> str | None:
    """Why a method does not apply, or None. Real data have no `truths`, and need none."""
    for need in needs:
        if need in _NAMED:
            words, holds = _NAMED[need]
            if not holds(data):
                return f"needs {words}"
        elif match := _LEAST.fullmatch(need):
            name, least = match[1], int(match[2])
            counts = {"k": data.k, "k-p": data.residual_df}
            if name in counts:
                if counts[name] < least:
                    return f"needs {name.replace('-', ' - ')} of at least {least}"
            elif getattr(data, name) is None or getattr(data, name).min() < least:
                return f"needs {_NAMED[name][0]}, each at least {least}"
        elif match := _MEASURE.fullmatch(need):
            if data.measure not in match[1].split("|"):
                return f"needs the measure {' or '.join(match[1].split('|'))}"
        elif (match := _TRUTH.fullmatch(need)) and truths is not None and match[1] not in truths:
            return f"needs a model with a true {match[1]}"
    return None
