"""Random streams keyed by identity, never by order."""

from __future__ import annotations

import functools
import hashlib
import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Replicates are simulated in blocks of this many. It is part of the streams' identity.
BLOCK = 500


def digest(*identity: object) -> bytes:
    """A hash of JSON-like values that is the same in every process."""
    text = json.dumps(identity, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).digest()


def key(*identity: object) -> int:
    """A signed 64-bit key."""
    return int.from_bytes(digest(*identity)[:8], "little", signed=True)


def generator(*identity: object) -> np.random.Generator:
    """The generator that belongs to an identity."""
    return np.random.Generator(np.random.PCG64(int.from_bytes(digest(*identity), "little")))


def replicate_keys(count: int, *identity: object) -> NDArray[np.uint64]:
    """128 random bits for each of `count` replicates."""
    return generator(*identity).bit_generator.random_raw((count, 2))


def derive(keys: NDArray[np.uint64], purpose: str) -> NDArray[np.uint64]:
    """The replicates' keys for one purpose, scrambled by SplitMix64's finaliser."""
    z = keys ^ np.frombuffer(digest(purpose)[:16], dtype="<u8")
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


class Reseeder:
    """Hands out one replicate's generator after another, far faster than building each anew."""

    def __init__(self, seeds: NDArray[np.uint64]) -> None:
        self._seeds = seeds.tolist()
        self._bits = np.random.Philox(0)
        self._state: Any = self._bits.state
        self._generator = np.random.Generator(self._bits)

    def __call__(self, row: int) -> np.random.Generator:
        self._state["state"]["key"] = self._seeds[row]
        self._bits.state = self._state
        return self._generator


@functools.cache
def numpy_signature() -> int:
    """Changes if NumPy changes a sampler, so that old and new data are never mixed."""
    rng = generator("signature")
    samples = [
        rng.normal(size=300),
        rng.uniform(size=9),
        rng.integers(1000, size=9),
        rng.chisquare([0.5, 3, 300], size=(30, 3)),
        rng.standard_t(5, size=9),
        rng.binomial([10, 10_000], 0.3, size=(30, 2)),
    ]
    return key([[f"{x:.4g}" for x in sample.ravel()] for sample in samples])
