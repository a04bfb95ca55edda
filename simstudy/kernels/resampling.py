"""The parametric bootstrap (Domínguez Islas 2015, §2.3.3), and changes of sign for tests.

A trial's variance is the sum of two independent, scaled chi-squared parts, one for each arm. So
`v`, `df` and `noise` have a last axis of two. A variance in one piece has zero for its second part.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.vector.compiler import helper, kernel, plain
from simstudy.kernels.vector.quantiles import Selection, select, selection
from simstudy.kernels.vector.simd import (
    CHUNK_NUMBERS,
    RUN,
    WIDTH,
    aligned,
    load,
    padded,
    spread,
    sqrt,
    store,
)
from simstudy.kernels.vector.variates import (
    fill_chisquare,
    fill_normal,
    load_state,
    new_state,
    random_words,
    seed,
)


@helper
def _fill_trial(state: Array, v: Array, df: Array, variates: Array, count: int) -> None:
    """One trial's normal variates, and the chi-squared ones of each part that is estimated."""
    fill_normal(state, variates[0][:count])
    if df[0] != math.inf:
        fill_chisquare(state, df[0], variates[1][:count])
        if v[1] != 0:
            fill_chisquare(state, df[1], variates[2][:count])


@helper
def _trial(y: float, v: Array, df: Array) -> Any:
    """What `_sample` needs of a trial, as single numbers that can stay in registers."""
    parts = 0 if df[0] == math.inf else 1 if v[1] == 0 else 2
    first = 1 / v[0] if parts == 0 else df[0] / v[0] if parts == 1 else v[0] / df[0]
    return y, math.sqrt(v[0] + v[1]), parts, first, v[1] / df[1]


@helper
def _sample(trial: Any, variates: Array, at: int) -> Any:
    """A vector of a trial's estimates, its precisions, and the first part's shares of its
    variance. A variance in one piece is kept if its df is infinite."""
    y, sd, parts, first_scale, second_scale = trial
    estimate = load(variates, (0, at)) * sd + y
    if parts == 0:
        return estimate, spread(first_scale), spread(1.0)
    if parts == 1:
        return estimate, first_scale / load(variates, (1, at)), spread(1.0)
    first = load(variates, (1, at)) * first_scale
    precision = 1.0 / (first + load(variates, (2, at)) * second_scale)
    return estimate, precision, first * precision


@kernel
def _resample(
    y: Array,
    v: Array,
    df: Array,
    key: Array,
    fresh: bool,
    state: Array,
    variates: Array,
    out: Array,
) -> None:
    if fresh:
        seed(state, key)
    for first in range(0, out.shape[2], RUN):
        count = min(RUN, out.shape[2] - first)
        for i in range(len(y)):
            _fill_trial(state, v[i], df[i], variates, count)
            trial = _trial(y[i], v[i], df[i])
            for at in range(0, count, WIDTH):
                estimate, precision, _ = _sample(trial, variates, at)
                store(out, (0, i, first + at), estimate)
                store(out, (1, i, first + at), precision)


def resamples(
    y: Array, v: Array, df: Array, key: Array, draws: int
) -> Iterator[tuple[Array, Array]]:
    """One replicate's samples, some at a time: estimates and precisions, each (samples, k)."""
    k, state = len(y), new_state()
    given = plain(y), plain(v), plain(df), plain(key, np.uint64)
    step = RUN * max(1, CHUNK_NUMBERS // (RUN * k))
    for first in range(0, draws, step):
        count = min(step, draws - first)
        out = aligned(2, k, padded(count))
        _resample(*given, first == 0, state, aligned(3, RUN), out)
        yield out[0, :, :count].T, out[1, :, :count].T


@helper
def _standard_deviation(row: Array, length: int, spare: Array) -> float:
    """About the first number, which is near enough to the mean for one pass to be accurate."""
    for i in range(length, len(row)):
        row[i] = row[0]
    totals = squares = 0.0
    for at in range(0, len(row), WIDTH):
        deviation = load(row, at) - row[0]
        totals += deviation
        squares += deviation * deviation
    store(spare, 0, totals)
    store(spare, WIDTH, squares)
    total = square = 0.0
    for lane in range(WIDTH):
        total += spare[lane]
        square += spare[WIDTH + lane]
    return math.sqrt((square - total * total / length) / (length - 1))


@kernel
def _statistics(
    residuals: Array,
    v: Array,
    df: Array,
    noise: Array,
    seeds: Array,
    state: Array,
    scratch: Array,
    wanted: Selection,
    drawn: Array,
    sd: Array,
    quantiles: Array,
) -> None:
    k = v.shape[1]
    sums, variates = scratch[:6], scratch[6:]
    for r in range(len(v)):
        seed(state, seeds[r])
        for first in range(0, drawn.shape[1], RUN):
            count = min(RUN, drawn.shape[1] - first)
            for row in range(6):
                for at in range(0, count, WIDTH):
                    store(sums, (row, at), spread(0.0))
            # One pass is accurate, for the residuals are centred where the samples are.
            for i in range(k):
                _fill_trial(state, v[r, i], df[r, i], variates, count)
                trial = _trial(residuals[r, i], v[r, i], df[r, i])
                noise_0, noise_1 = noise[r, i, 0], noise[r, i, 1]
                for at in range(0, count, WIDTH):
                    y, term, share = _sample(trial, variates, at)
                    rest = 1.0 - share
                    square = term * term * (share * share * noise_0 + rest * rest * noise_1)
                    for power in range(3):
                        store(sums, (power, at), load(sums, (power, at)) + term)
                        store(sums, (3 + power, at), load(sums, (3 + power, at)) + square)
                        term, square = term * y, square * y
            for at in range(0, count, WIDTH):
                variance = 1.0 / load(sums, (0, at))
                shift = load(sums, (1, at)) * variance
                q = load(sums, (2, at)) - shift * load(sums, (1, at))
                excess = load(sums, (5, at)) + shift * (
                    shift * load(sums, (3, at)) - load(sums, (4, at)) * 2.0
                )
                store(drawn, (0, first + at), shift)
                store(drawn, (1, first + at), shift / sqrt(variance))
                store(drawn, (2, first + at), shift / sqrt(variance * (excess * variance + 1.0)))
                store(drawn, (3, first + at), (q - (k - 1.0)) * variance)
        select(drawn, wanted, quantiles[r])
        for row in range(len(drawn)):
            sd[r, row] = _standard_deviation(drawn[row], wanted.length, variates[0])


class Statistic(NamedTuple):
    """A statistic's standard deviation (n,) and quantiles (n, m) over the bootstrap samples."""

    sd: Array
    quantiles: Array


class Bootstrap(NamedTuple):
    """The statistics of eqs. 2.25 to 2.28. The first three are centred at the observed average."""

    shift: Statistic
    t: Statistic
    t_lssa: Statistic
    zeta2: Statistic


def bootstrap(
    residuals: Array,
    v: Array,
    df: Array,
    noise: Array,
    seeds: Array,
    draws: int,
    probabilities: Array,
) -> Bootstrap:
    """Summarise the samples that `resamples` would give, without ever holding them.

    `residuals` (n, k) are the estimates less their weighted average, and `noise` is the squared
    coefficient of variation of each part, as the large-sample variance takes it.
    """
    n = len(v)
    given = *map(plain, (residuals, v, df, noise)), plain(seeds, np.uint64)
    scratch = new_state(), aligned(9, RUN), selection(probabilities, draws)
    sd, bounds = np.empty((n, 4)), np.empty((n, 4, len(probabilities)))
    _statistics(*given, *scratch, aligned(4, padded(draws)), sd, bounds)
    return Bootstrap(*(Statistic(sd[:, j], bounds[:, j]) for j in range(4)))


@kernel
def _fill(seeds: Array, state: Array, out: Array) -> None:
    for r in range(len(seeds)):
        seed(state, seeds[r])
        lanes = load_state(state)
        for start in range(0, out.shape[1], WIDTH):
            drawn, lanes = random_words(lanes)
            store(out, (r, start), drawn)


def words(seeds: Array, count: int) -> Array:
    """Random 64-bit words (n, count), from each replicate's own seed (n, 2)."""
    out = aligned(len(seeds), padded(count), dtype=np.uint64)
    _fill(plain(seeds, np.uint64), new_state(), out)
    return out[:, :count]


@kernel
def _z(y: Array, v: Array, flips: Array, out: Array) -> None:
    k, m = y.shape[1], out.shape[1]
    mean, tau2, total, weighted = np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    for r in range(len(y)):
        weight = pairs = 0.0
        for i in range(k):
            pairs += weight / v[r, i]
            weight += 1 / v[r, i]
        for d in range(m):
            mean[d], tau2[d], total[d], weighted[d] = 0.0, 1.0 - k, 0.0, 0.0
        # The inner loops run over the draws, so that they are vectorised.
        for i in range(k):
            bits, bit = flips[r, i // 64], np.uint64(1) << np.uint64(i % 64)
            share = y[r, i] / v[r, i] / weight
            for d in range(m):
                mean[d] += -share if bits[d] & bit else share
        for i in range(k):
            bits, bit = flips[r, i // 64], np.uint64(1) << np.uint64(i % 64)
            own, w = y[r, i], 1 / v[r, i]
            for d in range(m):
                tau2[d] += w * ((-own if bits[d] & bit else own) - mean[d]) ** 2
        per_excess = weight / (2 * pairs)
        for d in range(m):
            tau2[d] = max(tau2[d], 0.0) * per_excess
        for i in range(k):
            bits, bit = flips[r, i // 64], np.uint64(1) << np.uint64(i % 64)
            own, variance = y[r, i], v[r, i]
            for d in range(m):
                w = 1 / (variance + tau2[d])
                total[d] += w
                weighted[d] += w * (-own if bits[d] & bit else own)
        for d in range(m):
            out[r, d] = weighted[d] / math.sqrt(total[d])


def dersimonian_laird_z(y: Array, v: Array, flips: Array) -> Array:
    """The z statistics (n, m) of the mean. Trial i changes sign where bit i % 64 of its word in
    `flips` (n, words, m) is set."""
    out = np.empty((len(y), flips.shape[-1]))
    _z(plain(y), plain(v), plain(flips, np.uint64), out)
    return out
