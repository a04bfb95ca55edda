"""Two stores beside a study's sums. Each can be computed again, so damage to it is no news."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from simstudy.performance.sums import Record
from simstudy.store.parts import Index, Store


def estimates_store(jobs: Path) -> Store:
    """The answers of slow methods, as `simulation.kept` lays them out. Its records are large."""
    return Store(jobs / "estimates", group_rows=32)


def figures_store(jobs: Path) -> Store:
    """The figures of a study's added measures, as `execution.measuring` lays them out."""
    return Store(jobs / "measures")


def append(store: Store, records: Sequence[Record]) -> None:
    """Such a store is made with its first record."""
    if records:
        if store.problems() or not store.parts:
            store.tidy()
        store.append(records)


class KeptEstimates:
    """Gives what was kept when it was first asked, and stores more."""

    def __init__(self, jobs: Path) -> None:
        self._jobs = jobs

    @functools.cached_property
    def _store(self) -> Store:
        return estimates_store(self._jobs)

    @functools.cached_property
    def _index(self) -> tuple[Index, dict[int, list[int]]]:
        index, rows = self._store.index(), dict[int, list[int]]()
        for row, key in enumerate(index.configuration.tolist()):
            rows.setdefault(key, []).append(row)
        return index, rows

    def of(
        self, configuration: int, methods: list[int], block: int | None = None
    ) -> tuple[Record, ...]:
        """The pieces of a configuration's methods, by their keys."""
        try:
            return self._read(configuration, methods, block)
        except FileNotFoundError:  # the parts have been merged since
            for name in ("_store", "_index"):
                vars(self).pop(name, None)
            return self._read(configuration, methods, block)

    def _read(self, key: int, methods: list[int], block: int | None) -> tuple[Record, ...]:
        index, places = self._index
        if key not in places:
            return ()
        rows = np.array(places[key])
        wanted = np.isin(index.method[rows], methods) & (
            block is None or index.block[rows] == block
        )
        return tuple(self._store.records(index, rows[wanted]))

    def append(self, records: Sequence[Record]) -> None:
        if records:
            append(self._store, records)
