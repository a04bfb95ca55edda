"""Turns a method's two-sided answers on coefficients into one-sided p-values."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from simstudy.core.catalogue import Method
from simstudy.core.data import Array
from simstudy.core.errors import ContractError
from simstudy.core.estimands import traits_of
from simstudy.core.outcome import Issue, Outcome

LEAST_P = 1e-5  # that is read from intervals
# The gaps between the normal scores at which intervals are found. A study only counts rejections,
# which are exact at any gap.
STUDY_GAP, FIT_GAP = 0.5, 0.05


def one_sided(
    outcome: Outcome,
    method: Method,
    alternative: str,
    scores: Array,
    at_levels: Callable[[Array], Outcome],
) -> Outcome:
    """The outcome with a one-sided p-value for each coefficient that has a test or an interval.

    `at_levels` runs the method again. It is called for the intervals whose bounds stand at the
    normal `scores`, and only if some coefficient has no other test.
    """
    sign, part = 1 if alternative == "less" else -1, method.parts[-1]
    again = functools.cache(lambda: at_levels(2 * special.ndtr(scores) - 1))
    estimates = dict(outcome.estimates)
    for name, estimate in outcome.estimates.items():
        e: Any = estimate
        if not traits_of(name).is_directed or (
            e.p_value is not None and "alternative" in part.options
        ):
            continue
        if e.p_value is not None and e.value is not None:
            p = np.where(sign * e.value < 0, e.p_value / 2, 1 - e.p_value / 2)
        elif not any(field is None for field in (e.value, e.se, e.df)):
            p = t_test(e, alternative)
        elif e.lower is not None and "levels" in part.arguments:
            outcome.errors = again().errors | outcome.errors
            p = np.full(len(e.lower), np.nan)
            if name in again().estimates:
                p = _from_intervals(again().estimates[name], sign, scores)
        elif e.lower is not None or e.p_value is not None:
            error = ContractError(
                f'has no one-sided test of "{name}". Give its value with its p_value, or take the '
                'argument "levels" and give intervals, or have an option "alternative".'
            )
            n = len(e.lower if e.p_value is None else e.p_value)
            outcome.fail(np.ones(n, dtype=bool), Issue("error", str(error), exception=error))
            continue
        else:
            continue
        estimates[name] = replace(estimate, p_value=p)
    outcome.estimates = estimates
    return outcome


def t_test(e: Any, alternative: str) -> Array:
    """The one-sided p-value of an estimate with `se` and `df`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.where(e.value == 0, 0, e.value / e.se)
    return np.asarray(special.stdtr(e.df, t if alternative == "less" else -t))


def normal_scores(levels: Array, gap: float, draws: int | None) -> Array:
    """Where to find intervals: at each level's own one-sided bound, and evenly as far into the
    tail as the draws reach."""
    least = min(max(LEAST_P, 1 / draws if draws else 0), (1 - levels.max()) / 2)
    last = -special.ndtri(least)
    scores = np.unique([*np.arange(gap, last, gap), last, *np.abs(special.ndtri(levels))])
    return scores[scores > 0]


def _from_intervals(e: Any, sign: int, scores: Array) -> Array:
    """The tail beyond the bound that meets zero, interpolated on the scale of normal scores."""
    lower, upper = (e.lower, e.upper) if sign > 0 else (-e.upper, -e.lower)
    rows = np.arange(len(lower))
    with np.errstate(invalid="ignore", divide="ignore"):
        if e.empty is not None:  # sets shrink to a point before they vanish
            first = e.empty.argmin(axis=-1)
            centre = np.where(e.empty.all(axis=-1), 0, (lower + upper)[rows, first] / 2)
            lower, upper = (np.where(e.empty, centre[:, None], end) for end in (lower, upper))
        bounds = np.concatenate([lower[:, ::-1], upper], axis=-1)
        scores = np.concatenate([-scores[::-1], scores])
        negative = (bounds < 0).sum(axis=-1)
        before, after = np.maximum(negative - 1, 0), np.minimum(negative, len(scores) - 1)
        low, high = bounds[rows, before], bounds[rows, after]
        share = np.where(np.isfinite(high - low) & (low < high), low / (low - high), 0.5)
    return np.asarray(special.ndtr(-(scores[before] + share * (scores[after] - scores[before]))))
