"""Random streams keyed by identity, never by order."""

from __future__ import annotations

import functools
import hashlib
import json
import pickle
import random
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

# Replicates are simulated in blocks of this many. It is part of the streams' identity.
BLOCK = 500
T = TypeVar("T")
_drawing: set[str] = set()  # the plugins that have used a global generator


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


def minding_global_generators(name: str, attempt: Callable[[bool], T]) -> T:
    """Run a plugin, which may draw from `np.random` or `random`, and leave those as they were.

    To seed them takes longer than a quick plugin does. So `attempt` is told to seed them only once
    the plugin of this name has been seen to draw, and is then made again.
    """
    before = _global_states()
    try:
        if name not in _drawing:
            result = attempt(False)
            if pickle.dumps(_global_states()) == pickle.dumps(before):
                return result
            _drawing.add(name)
        return attempt(True)
    finally:
        if name in _drawing:
            np.random.set_state(before[0])
            random.setstate(before[1])


def _global_states() -> tuple[Any, Any]:
    return np.random.get_state(legacy=False), random.getstate()


def seed_global_generators(key: NDArray[np.uint64]) -> None:
    words = np.ascontiguousarray(key, dtype="<u8")
    np.random.seed(words.view("<u4"))
    random.seed(words.tobytes())  # which it hashes, so that the two streams differ
