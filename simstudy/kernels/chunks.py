"""Cuts the draws of many replicates into pieces that stay in the processor's cache."""

from __future__ import annotations

from collections.abc import Iterator

from simstudy.core.data import Array
from simstudy.kernels.simd import WIDTH, aligned, padded

RUN = 256  # draws whose random numbers are made together
CHUNK_NUMBERS = 60_000  # held at once


def chunks(
    replicates: int, statistics: int, draws: int, width: int = WIDTH
) -> Iterator[tuple[slice, Array]]:
    """Some replicates' rows, and room for them: (rows, statistics, draws in whole vectors).

    Each chunk has the memory of the one before.
    """
    step = min(replicates, max(1, CHUNK_NUMBERS // (statistics * padded(draws, width))))
    buffer = aligned(step, statistics, padded(draws, width))
    for first in range(0, replicates, step):
        yield slice(first, min(first + step, replicates)), buffer[: replicates - first]
