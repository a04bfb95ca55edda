"""Draws of the generalised pivot S, which has a t variate (Knapp 2008, eq. 3.38)."""

from __future__ import annotations

import math

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.chunks import RUN, chunks
from simstudy.kernels.compiler import kernel, plain
from simstudy.kernels.profile import Workspace, evaluate, inverse_form, prepare, solve, workspace
from simstudy.kernels.quantiles import quantiles
from simstudy.kernels.simd import (
    WIDTH,
    aligned,
    any_lane,
    load,
    spread,
    sqrt,
    store,
    where,
)
from simstudy.kernels.variates import fill_chisquare, fill_normal, new_state, seed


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


def student_quantiles(
    y: Array, v: Array, x: Array, df: Array, seeds: Array, draws: int, probabilities: Array
) -> Array:
    """The empirical quantiles of each coefficient's pivot, (n, p, probabilities)."""
    n, k, p = x.shape
    inputs = plain(y), plain(v), plain(x), plain(df), plain(seeds, np.uint64)
    scratch = workspace(k, p), new_state(), aligned(k + 3, RUN)
    out = np.empty((n, p, len(probabilities)))
    for rows, drawn in chunks(n, p, draws):
        _draw(*(array[rows] for array in inputs), *scratch, drawn)
        out[rows] = quantiles(drawn, probabilities, draws)
    return out
