"""The store merges its small parts as it grows."""

import os

import numpy as np
import pytest

from simstudy.performance.sums import Record
from simstudy.store import parts
from simstudy.store.parts import Store


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "MAX_PARTS", 4)
    store = Store(tmp_path, group_rows=5)
    store.tidy()
    return store


def some_records(number):
    """Of unequal lengths, with numbers that no conversion would leave alone."""
    rng = np.random.default_rng(number)
    return [
        Record(
            *rng.integers(-(2**63), 2**63, 2).tolist(),
            block=number,
            replicates=row + 1,
            name=f"méthode {row}",
            layout=f'[["beta{row}", 1]]',
            sums=np.array([np.nan, -0.0, *rng.normal(size=9)])[: rng.integers(12)].tobytes(),
            issues='[["error", "no", "", 1, 0]]' * (row % 2),
            batches=rng.bytes(row),
            seconds=rng.uniform(),
            data=rng.normal(),
        )
        for row in range(rng.integers(1, 14))
    ]


def reopened(store):
    store = Store(store.folder)
    assert not store.problems()
    index = store.index()
    return store.records(index, np.arange(len(index.block)))


def test_merging_neither_loses_nor_repeats_a_record(store):
    written = []
    for number in range(30):
        written += some_records(number)
        store.append(some_records(number))
        assert sorted(reopened(store)) == sorted(written)
    assert len(list(store.folder.glob("parts/*"))) <= 4


@pytest.mark.parametrize("step", range(12))
def test_a_merge_that_is_interrupted_loses_nothing(store, monkeypatch, step):
    for number in range(4):
        store.append(some_records(number))
    before, steps = reopened(store), iter(range(step))

    def or_killed(function):
        def call(*arguments, **keywords):
            if next(steps, None) is None:  # nor does any later step happen
                raise KeyboardInterrupt
            return function(*arguments, **keywords)

        return call

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        for name in ("replace", "unlink"):
            patch.setattr(os, name, or_killed(getattr(os, name)))
        for number in (4, 5):
            store.append(some_records(number))
    assert set(before) <= set(reopened(store)) <= {*before, *some_records(4), *some_records(5)}
