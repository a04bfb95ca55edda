"""Draws of the generalised pivots of a meta-regression.

T, L and R are those of Möbius (2014, Algorithms 4.8, 5.3, 5.5 and 5.7), and S, which has a t
variate, that of Knapp (2008, eq. 3.38).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.profile import Workspace, evaluate, inverse_form, prepare, solve, workspace
from simstudy.kernels.vector.compiler import helper, kernel, plain
from simstudy.kernels.vector.quantiles import Selection, select, selection
from simstudy.kernels.vector.simd import (
    RUN,
    WIDE,
    WIDTH,
    aligned,
    any_lane,
    chunks,
    load,
    load_wide,
    padded,
    spread,
    sqrt,
    store,
    where,
)
from simstudy.kernels.vector.variates import fill_chisquare, fill_normal, new_state, seed

TERMS = WIDE

_ANGLES = np.pi * (np.arange(TERMS) + 0.5) / TERMS
_NODES = (1 + np.cos(_ANGLES)) / 2
_CHEBYSHEV = np.cos(np.outer(_ANGLES, np.arange(TERMS))) * (2 / TERMS)


@helper
def _tabulate(work: Workspace, q0: float, series: Array) -> None:
    """Expand s p(s q(0)), which is smooth and bounded on [0, 1], in Chebyshev polynomials.

    The series is only a start for Newton's method, but mostly one that needs no step.
    """
    s = load_wide(_NODES, 0)
    store(work.numbers, 0, s * solve(work, s * q0, s * 0.0))
    total = 0.0
    for node in range(TERMS):
        total += load_wide(_CHEBYSHEV, node) * work.numbers[node // WIDTH, node % WIDTH]
    store(series, 0, total)


@helper
def _start(series: Array, terms: int, s: Any) -> Any:
    """Sum the series by Clenshaw's recurrence."""
    twice = s * 4.0 - 2.0
    near, far = 0.0, 0.0
    for term in range(terms - 1, 0, -1):
        near, far = twice * near + (series[term] - far), near
    tau2 = (twice * near * 0.5 + (series[0] / 2 - far)) / s
    return where((s < 1.0) & (tau2 > 0.0), tau2, 0.0)


@helper
def _store_coefficients(
    work: Workspace, normal: Array, source: int, out: Array, column: int
) -> None:
    """L and R from the fit in the workspace. R uses a triangular root of the covariance, which
    has the same distribution as the principal root. L takes the first of R's normal variates."""
    u, gamma, factor, p = work.u, work.gamma, work.factor, len(work.gamma)
    for a in range(p):
        centre = -u[a, p]
        for b in range(a, p):
            centre += load(gamma, b) * u[a, b]
        sd = sqrt(inverse_form(work, u[a]))
        store(out, (1 + a, column), centre - load_wide(normal, (0, source)) * sd)
    for a in range(p - 1, -1, -1):
        noise = load_wide(normal, (a, source)) * sqrt(load(factor, (a, a)))
        for b in range(a + 1, p):
            noise -= load(factor, (b, a)) * load(work.spare, b)
        store(work.spare, a, noise)
        pivot = -u[a, p]
        for b in range(a, p):
            pivot += (load(gamma, b) - load(work.spare, b)) * u[a, b]
        store(out, (1 + p + a, column), pivot)


@kernel
def _draw(
    y: Array,
    v: Array,
    x: Array,
    df: Array,
    seeds: Array,
    work: Workspace,
    state: Array,
    variates: Array,
    wanted: Selection,
    drawn: Array,
    quantiles: Array,
) -> None:
    """If `drawn` has room for one replicate alone, each overwrites the one before."""
    draws = -(-wanted.length // WIDTH) * WIDTH
    k, p = x.shape[1:]
    adjusted = df.shape[1]  # k, or 0 if the variances are taken as known
    normal, chisquare = variates[:p], variates[p:]
    series = np.empty(TERMS)
    terms = 8 if adjusted else TERMS  # other variances move the root more than the terms left out
    for r in range(len(y)):
        out = drawn[r % len(drawn)]
        if not prepare(y[r], v[r], x[r], work):
            out[:] = math.nan
            quantiles[r] = math.nan
            continue
        q0 = work.norms[p]
        _tabulate(work, q0, series)
        seed(state, seeds[r])
        for first in range(0, draws, RUN):
            count = min(RUN, draws - first)
            for a in range(p):
                fill_normal(state, normal[a][:count])
            for i in range(adjusted + 1):
                fill_chisquare(state, df[r, i] if i < adjusted else k - p, chisquare[i][:count])
            for source in range(0, count, WIDE):
                for i in range(adjusted):
                    store(work.v, i, v[r, i] * df[r, i] / load_wide(chisquare, (i, source)))
                target = load_wide(chisquare, (adjusted, source))
                tau2 = solve(work, target, _start(series, terms, target * (1 / q0)))
                store(out, (0, first + source), tau2)
                _store_coefficients(work, normal, source, out, first + source)
        if quantiles.size:
            select(out, wanted, quantiles[r])


def _arguments(
    y: Array, v: Array, x: Array, df: Array | None, seeds: Array
) -> tuple[tuple[Array, ...], tuple[Any, ...]]:
    """The kernel's arrays by replicate, and its scratch."""
    n, k, p = x.shape
    df = np.empty((n, 0)) if df is None else df
    variates = aligned(p + 1 + df.shape[1], RUN)
    variates.fill(1.0)  # the last wide vector may reach beyond those that are drawn
    given = *map(plain, (y, v, x, df)), plain(seeds, np.uint64)
    return given, (workspace(k, p, wide=True), new_state(), variates)


def pivot_chunks(
    y: Array, v: Array, x: Array, df: Array | None, seeds: Array, draws: int
) -> Iterator[tuple[slice, Array]]:
    """A few replicates at a time: their rows, and their pivots (rows, 1 + 2p, draws).

    The middle axis holds T, then L and then R for each coefficient. With `df`, every draw has
    its own pivots for the within-study variances. Each chunk overwrites the one before.
    """
    given, scratch = _arguments(y, v, x, df, seeds)
    nothing, none = selection(np.empty(0), draws), np.empty((len(y), 0, 0))
    for rows, drawn in chunks(len(y), 1 + 2 * x.shape[2], draws, WIDE):
        _draw(*(array[rows] for array in given), *scratch, nothing, drawn, none)
        yield rows, drawn[..., :draws]


def pivot_quantiles(
    y: Array, v: Array, x: Array, df: Array | None, seeds: Array, draws: int, probabilities: Array
) -> Array:
    """The empirical quantiles of the pivots, (n, 1 + 2p, probabilities)."""
    given, scratch = _arguments(y, v, x, df, seeds)
    drawn = aligned(1, 1 + 2 * x.shape[2], padded(draws, WIDE))
    quantiles = np.empty((len(y), drawn.shape[1], len(probabilities)))
    _draw(*given, *scratch, selection(probabilities, draws), drawn, quantiles)
    return quantiles


@kernel
def _draw_student(
    y: Array,
    v: Array,
    x: Array,
    df: Array,
    seeds: Array,
    work: Workspace,
    state: Array,
    variates: Array,
    out: Array,
) -> None:
    k, p = x.shape[1:]
    for r in range(len(y)):
        if not prepare(y[r], v[r], x[r], work):
            for a in range(p):
                for column in range(out.shape[2]):
                    out[r, a, column] = math.nan
            continue
        seed(state, seeds[r])
        for first in range(0, out.shape[2], RUN):
            count = min(RUN, out.shape[2] - first)
            for i in range(k + 2):  # for the variances, for T, and under the t variate
                fill_chisquare(state, df[r, i] if i < k else k - p, variates[i][:count])
            fill_normal(state, variates[k + 2][:count])
            for at in range(0, count, WIDTH):
                for i in range(k):
                    store(work.v, i, v[r, i] * df[r, i] / load(variates, (i, at)))
                q = load(variates, (k, at))
                tau2 = solve(work, q, spread(0.0))
                if any_lane(tau2 < 1e-300):  # where T is zero, q falls short of its target
                    q = where(tau2 > 0.0, q, evaluate(work, tau2)[0])
                factor = load(variates, (k + 2, at)) * sqrt(q / load(variates, (k + 1, at)))
                for a in range(p):
                    centre = 0.0 * tau2 - work.u[a, p]  # a T that is NaN spoils the draw
                    for b in range(a, p):
                        centre += load(work.gamma, b) * work.u[a, b]
                    sd = sqrt(inverse_form(work, work.u[a]))
                    store(out, (r, a, first + at), centre - factor * sd)


def student_chunks(
    y: Array, v: Array, x: Array, df: Array, seeds: Array, draws: int
) -> Iterator[Array]:
    """A few replicates' pivots at a time, (rows, p, draws). Each overwrites the one before."""
    n, k, p = x.shape
    inputs = plain(y), plain(v), plain(x), plain(df), plain(seeds, np.uint64)
    scratch = workspace(k, p), new_state(), aligned(k + 3, RUN)
    for rows, drawn in chunks(n, p, draws):
        _draw_student(*(array[rows] for array in inputs), *scratch, drawn)
        yield drawn[..., :draws]
