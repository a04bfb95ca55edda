"""The layout of the sums that stand for a run of replicates. It is part of the store's format.

One estimand has `POINT` sums of its point estimate, then `LEVEL` sums for each level. With e the
error of the estimate, d = e - SHIFT, where SHIFT is the first error, so that a large bias costs
the higher moments no precision. s2 is the squared standard error, and r = e / truth.
"""

from __future__ import annotations

import functools
import json
import math
from typing import NamedTuple

import numpy as np

N, SHIFT, D1, D2, D3, D4, SQUARE, SQUARE2, R1, R2, ZERO, S2, S4, S2_D1, S2_D2 = range(15)
POINT = 15

COVER, MISS_LOW, MISS_HIGH, WIDTH, WIDTH2, EMPTY, REJECT = range(7)
LEVEL = 7

# What an estimate has, as bit flags.
VALUE, SE, INTERVAL, TEST, REGION, VECTOR, TRUTH = (1 << bit for bit in range(7))

SHORT_ANSWER = "left out parts of the answer that it gave on other replicates"


def length(flags: int, levels: int) -> int:
    """How many sums an estimand with these flags has."""
    return POINT + (LEVEL * levels if flags & (INTERVAL | TEST | REGION) else 0)


def judged_by(flags: int, one_sided: bool) -> dict[str, int]:
    """The measures on which a verdict may rest, the preferred one first, with their slots. An
    interval is not judged as a test, unless the test is one-sided."""
    is_set = flags & (INTERVAL | REGION)
    size = {"rejection": REJECT} if flags & TEST and (one_sided or not is_set) else {}
    return size | ({"coverage": COVER} if is_set and flags & TRUTH else {})


@functools.lru_cache(maxsize=4096)
def parse_layout(layout: str) -> tuple[tuple[str, int], ...]:
    """A record's estimands and their flags, in the order of its sums."""
    return tuple((estimand, flags) for estimand, flags in json.loads(layout))


def richness(layout: str) -> tuple[int, str]:
    """Orders layouts. If a method leaves out parts of its answer on some replicates, the richest
    layout stands, and the replicates that fall short of it count as failed."""
    return sum(1 + flags.bit_count() for _, flags in parse_layout(layout)), layout


class Record(NamedTuple):
    """The sums of one method over the first `replicates` of one block of one configuration."""

    configuration: int  # a key
    method: int  # a key
    block: int
    replicates: int
    name: str  # the method's, for people
    layout: str  # JSON: [[estimand, flags], ...]
    sums: bytes  # float64, as `sums` lays them out
    issues: str  # JSON: [[kind, message, location, count, first replicate], ...], or ""
    batches: bytes = b""  # as `batches.pack` gives them; none if the block is not cut
    seconds: float = math.nan  # that the method would have taken by itself
    data: float = math.nan  # `Sample.digest` of those replicates; older work has none
    chances: bytes = b""  # of a block of `--settle`, as `Oracle.sums` gives them


def is_same(one: Record, other: Record) -> bool:
    """Whether two records have the same figures, but for another processor's rounding."""
    if one.layout != other.layout or len(one.sums) != len(other.sums):
        return False
    ours, theirs = np.frombuffer(one.sums), np.frombuffer(other.sums)
    return bool(np.allclose(ours, theirs, rtol=1e-6, atol=0, equal_nan=True))
