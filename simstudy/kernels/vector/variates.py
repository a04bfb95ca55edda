"""Uniform, normal and chi-squared variates, a vector at a time.

Each lane runs its own SFC64 generator, bit for bit NumPy's. A state is an array (4, WIDTH) of
uint64, and `seed` starts it from one replicate's 128-bit key.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.vector.compiler import helper, kernel, plain
from simstudy.kernels.vector.simd import (
    WIDTH,
    aligned,
    any_lane,
    as_reals,
    as_words,
    halves,
    join,
    load,
    negate,
    padded,
    sqrt,
    store,
    where,
)

_ONE = np.uint64(0x3FF0000000000000)
_MANTISSA = np.uint64(0x000FFFFFFFFFFFFF)
_SIGN = np.uint64(0x8000000000000000)
_ROOT_HALF = np.uint64(0x3FE6A09E667F3BCD)
_TWO_TO_52 = np.uint64(0x4330000000000000)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

# Taylor coefficients, highest power first, enough for full double precision.
_ARTANH = np.array([2 / n for n in range(21, 0, -2)])
_SINE = np.array([(-1) ** (n // 2) / math.factorial(n) for n in range(15, 0, -2)])
_COSINE = np.array([(-1) ** (n // 2) / math.factorial(n) for n in range(16, -1, -2)])


def new_state() -> Array:
    return aligned(4, WIDTH, dtype=np.uint64)


@helper
def _scramble(z: Any) -> Any:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@helper
def seed(state: Array, key: Array) -> None:
    """Fill the lanes' states from the SplitMix64 sequences of the key's two words."""
    first, second = key[0], key[1]
    for word in range(3):
        for lane in range(WIDTH):
            first += _GOLDEN
            second += _GOLDEN
            state[word, lane] = _scramble(_scramble(first) + second)
    for lane in range(WIDTH):
        state[3, lane] = 1


@helper
def load_state(state: Array) -> Any:
    """The state as a tuple, which a loop can keep in registers."""
    return load(state, 0), load(state, 1), load(state, 2), load(state, 3)


@helper
def store_state(lanes: Any, state: Array) -> None:
    for word in range(4):
        store(state, word, lanes[word])


@helper
def random_words(lanes: Any) -> Any:
    """Random words, and the state after them."""
    a, b, c, counter = lanes
    words = a + b + counter
    return words, (b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + words, counter + 1)


@helper
def _to_unit(words: Any) -> Any:
    """Uniform on the open interval (0, 1), from 52 bits."""
    return as_reals((words >> 12) | _ONE) - (1 - 2.0**-53)


@helper
def _polynomial(coefficients: Array, x: Any) -> Any:
    total = x * coefficients[0] + coefficients[1]
    for n in range(2, len(coefficients)):
        total = total * x + coefficients[n]
    return total


@helper
def log(x: Any) -> Any:
    """The logarithm of positive normal numbers: split off a power of two, then a series."""
    shifted = as_words(x) + (_ONE - _ROOT_HALF)
    exponent = as_reals((shifted >> 52) | _TWO_TO_52) - (2.0**52 + 1023)
    m = as_reals((shifted & _MANTISSA) + _ROOT_HALF)
    s = (m - 1.0) / (m + 1.0)
    return exponent * math.log(2.0) + s * _polynomial(_ARTANH, s * s)


@helper
def _box_muller(radial: Any, words: Any) -> Any:
    """Two independent standard normal vectors from two of random words (Box and Muller 1958)."""
    radius = sqrt(log(_to_unit(radial)) * -2.0)
    # The top 52 bits give an angle in the first eighth of the circle, and the lowest three
    # reflect it into the others.
    angle = _to_unit(words) * (math.pi / 4)
    cosine = _polynomial(_COSINE, angle * angle)
    sine = angle * _polynomial(_SINE, angle * angle)
    swap = _to_unit(words << 61) > 0.5
    first, second = radius * where(swap, sine, cosine), radius * where(swap, cosine, sine)
    return (
        as_reals(as_words(first) ^ (words << 63)),
        as_reals(as_words(second) ^ ((words << 62) & _SIGN)),
    )


@helper
def _normal_pair(lanes: Any) -> Any:
    radial, lanes = random_words(lanes)
    angular, lanes = random_words(lanes)
    return _box_muller(radial, angular), lanes


@helper
def fill_normal(state: Array, out: Array) -> None:
    """Fill a one-dimensional array of whole vectors with standard normal variates."""
    lanes, whole = load_state(state), len(out) - len(out) % (4 * WIDTH)
    for start in range(0, whole, 4 * WIDTH):  # two pairs at once
        radial, lanes = random_words(lanes)
        angular, lanes = random_words(lanes)
        next_radial, lanes = random_words(lanes)
        next_angular, lanes = random_words(lanes)
        firsts, seconds = _box_muller(join(radial, next_radial), join(angular, next_angular))
        for pair in range(2):
            store(out, start + 2 * pair * WIDTH, halves(firsts)[pair])
            store(out, start + (2 * pair + 1) * WIDTH, halves(seconds)[pair])
    for start in range(whole, len(out), 2 * WIDTH):
        (first, second), lanes = _normal_pair(lanes)
        store(out, start, first)
        if start + WIDTH < len(out):
            store(out, start + WIDTH, second)
    store_state(lanes, state)


@helper
def _propose_gamma(u: Any, x: Any, d: float, c: float) -> Any:
    """One round of Marsaglia and Tsang (2000): the proposals, and which are rejected."""
    y = x * c
    root = y + 1.0
    cube = root * root * root
    # The log acceptance ratio is 3d (log(1 + y) - y + y²/2 - y³/3) >= -3d y⁴ / (4 min(1, 1 + y)),
    # and log u <= u - 1. This squeeze is tight enough that whole vectors skip the logarithms.
    unsure = negate((1.0 - u) * where(y < 0.0, root, 1.0) > (y * y) * (y * y) * (0.75 * d))
    if any_lane(unsure):
        positive = root > 0.0
        ratio = x * x * 0.5 + (1.0 - cube + log(where(positive, cube, 1.0))) * d
        unsure = unsure & negate(positive & (log(u) < ratio))
    return cube, unsure


@helper
def fill_chisquare(state: Array, df: float, out: Array) -> None:
    """Fill a one-dimensional array of whole vectors with chi-squared variates."""
    if not 0.0 < df < math.inf:  # no proposal would ever be accepted
        for i in range(len(out)):
            out[i] = math.nan
        return
    shape = df / 2 if df >= 2 else df / 2 + 1
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    fill_normal(state, out)
    lanes = load_state(state)
    for start in range(0, len(out), WIDTH):
        x = load(out, start)
        value, pending = x, x > -math.inf
        while True:
            words, lanes = random_words(lanes)
            proposal, rejected = _propose_gamma(_to_unit(words), x, d, c)
            value, pending = where(pending, proposal, value), pending & rejected
            if not any_lane(pending):
                break
            (x, _), lanes = _normal_pair(lanes)
        value = value * (2 * d)
        if df < 2:  # Gamma(a) is Gamma(a + 1) U^(1/a)
            words, lanes = random_words(lanes)
            store(out, start, _to_unit(words))
            for i in range(start, start + WIDTH):
                out[i] = out[i] ** (2 / df)
            value = value * load(out, start)
        store(out, start, value)
    store_state(lanes, state)


@kernel
def _normals(seeds: Array, state: Array, out: Array) -> None:
    for r in range(len(seeds)):
        seed(state, seeds[r])
        fill_normal(state, out[r])


@kernel
def _chisquares(seeds: Array, df: Array, state: Array, out: Array) -> None:
    for r in range(len(seeds)):
        seed(state, seeds[r])
        for i in range(df.shape[1]):
            fill_chisquare(state, df[r, i], out[r, i])


def normals(seeds: Array, count: int) -> Array:
    """Standard normal variates (n, count), from each replicate's own seed (n, 2)."""
    out = aligned(len(seeds), padded(count))
    _normals(plain(seeds, np.uint64), new_state(), out)
    return out[:, :count]


def chisquares(seeds: Array, df: Array, count: int) -> Array:
    """Chi-squared variates (n, m, count) for degrees of freedom (n, m)."""
    out = aligned(*df.shape, padded(count))
    _chisquares(plain(seeds, np.uint64), plain(df), new_state(), out)
    return out[..., :count]
