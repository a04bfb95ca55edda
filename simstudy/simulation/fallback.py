"""Lets one method's answer stand in where another fails."""

from __future__ import annotations

from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import ContractError
from simstudy.core.outcome import Estimate, Issue, Outcome, p_values

_PLAIN_PARTS = ("value", "se", "df", "lower", "upper", "volume")


def with_fallback(first: Outcome, second: Outcome, n: int) -> Outcome:
    """The second's answer where the first has none. It has the estimands and parts that both give.
    A breach of the contract is no failure to be covered up."""
    takes = ~first.ok(n) & second.ok(n)
    takes[[row for row, e in first.errors.items() if isinstance(e.exception, ContractError)]] = (
        False
    )
    one, other = first.estimates or second.estimates, second.estimates or first.estimates
    estimates = {name: _either(e, other[name], takes) for name, e in one.items() if name in other}
    errors = {row: issue for row, issue in first.errors.items() if not takes[row]}
    warnings = {row: own for row, own in first.warnings.items() if not takes[row]}
    warnings |= {row: own for row, own in second.warnings.items() if takes[row]}
    found = Outcome(
        {name: e for name, e in estimates.items() if e}, errors, warnings, fell_back=takes
    )
    if one and not found.estimates:
        error = ContractError("has no estimand in common with its fallback")
        found.errors = dict.fromkeys(range(n), Issue("error", str(error), "", error))
    return found


def _either(one: Any, other: Any, takes: Array) -> Estimate | None:
    def chosen(ours: Any, theirs: Any) -> Array:
        return np.where(takes[:, None] if np.ndim(ours) == 2 else takes, theirs, ours)

    pairs = {name: (getattr(one, name), getattr(other, name)) for name in _PLAIN_PARTS}
    if one.p_value is not None or other.p_value is not None:
        pairs["p_value"] = p_values(one), p_values(other)
    parts: dict[str, Any] = {
        name: chosen(a, b) for name, (a, b) in pairs.items() if a is not None and b is not None
    }
    if one.contains and other.contains:
        parts["contains"] = lambda truth: chosen(one.contains(truth), other.contains(truth))
    if (sets := parts.get("lower", parts.get("volume"))) is not None:
        empties = (np.zeros(sets.shape, bool) if e.empty is None else e.empty for e in (one, other))
        parts["empty"] = chosen(*empties)
    return Estimate(**parts) if parts else None
