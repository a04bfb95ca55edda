"""Maximin Latin hypercubes on the unit cube."""

from __future__ import annotations

import io
from contextlib import suppress
from pathlib import Path

import numpy as np

from simstudy.core import streams
from simstudy.core.data import Array
from simstudy.core.errors import InputError
from simstudy.core.limits import MAX_CUBE_CELLS
from simstudy.io.files import write_atomically
from simstudy.kernels.maximin import spread_out

CANDIDATES = 5  # random hypercubes, of which the best is the start for annealing
MAX_POINTS_TO_COMPARE = 2000


def maximin_hypercube(points: int, axes: int, rng: np.random.Generator) -> Array:
    """(points, axes), with one point in each of `points` equal slices of every axis."""
    design = starting_hypercube(points, axes, rng)
    return spread_out(design, rng) if axes > 1 and points > 2 else design


def starting_hypercube(points: int, axes: int, rng: np.random.Generator) -> Array:
    """The best of a few random hypercubes, where there are few enough distances to compare."""
    from pyDOE3 import lhs  # slow to import, and a stored hypercube does not need it

    compare = 1 < points <= MAX_POINTS_TO_COMPARE and axes < 1000
    criterion = "maximin" if compare else None
    return np.asarray(lhs(axes, points, criterion, iterations=CANDIDATES, seed=rng))


class Hypercubes:
    """A study's hypercubes. They are kept with its work, which another processor would
    otherwise orphan by moving the points."""

    def __init__(self, seed: int, folder: Path | None) -> None:
        self._seed, self._folder = seed, folder
        self._made: dict[str, Array] = {}

    def get(self, name: str, points: int, axes: int) -> Array:
        if points * axes > MAX_CUBE_CELLS:
            raise InputError(
                f"a hypercube of {points:,} points and {axes:,} axes is beyond the limit of "
                f"{MAX_CUBE_CELLS:,} values. Use fewer points, or a draw in place of a range."
            )
        identity = ("hypercube", self._seed, name, points, axes)
        file = f"{streams.digest(*identity).hex()[:16]}.npy"
        if file not in self._made:
            cube = self._stored(file, (points, axes))
            if cube is None:
                cube = maximin_hypercube(points, axes, streams.generator(*identity))
            self._made[file] = cube
        return self._made[file]

    def _stored(self, file: str, shape: tuple[int, int]) -> Array | None:
        if self._folder is None:
            return None
        with suppress(OSError, ValueError, EOFError):
            cube: Array = np.load(self._folder / file, allow_pickle=False)
            if cube.shape == shape and _is_latin(cube):
                return cube
        return None

    def save(self) -> None:
        for file, cube in self._made.items():
            if self._folder and self._stored(file, cube.shape) is None:
                self._folder.mkdir(parents=True, exist_ok=True)
                np.save(buffer := io.BytesIO(), cube, allow_pickle=False)
                write_atomically(self._folder / file, buffer.getvalue())


def _is_latin(cube: Array) -> bool:
    slices = np.sort(cube, axis=0) * len(cube) - np.arange(len(cube))[:, None]
    return bool(np.all(np.abs(slices - 0.5) < 0.5001))
