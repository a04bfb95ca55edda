"""Which figures of a study's added measures are stored, and their tables."""

from __future__ import annotations

import json
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.core.data import Array
from simstudy.execution.measuring import HEAD, NO_ANSWER, figures_key, nulls_block
from simstudy.performance import batches
from simstudy.performance.added import needs_fallback, needs_null
from simstudy.results import tables
from simstudy.runner.stored.blocks import StoredWork, places_in
from simstudy.store.side_stores import figures_store

CHUNK_RECORDS = 10_000


class MeasuredWork:
    """A measure is due wherever a method has all its replicates.

    Attributes:
        missing: Whether figures are due but not stored, (jobs, methods, measures).
        nulls: For each job and estimand, the job without an effect, if a measure needs it.
    """

    def __init__(self, work: StoredWork) -> None:
        self.plan = plan = work.plan
        shape = (*plan.applies.shape, len(plan.code.measures))
        self._rows, due = np.full(shape, -1), plan.applies & (work.missing() == 0)
        measures, methods = plan.code.measures, plan.code.methods
        suits = np.array(
            [[bool(m.fallback) or not needs_fallback(one) for one in measures] for m in methods],
            bool,
        )
        self.nulls: dict[int, dict[str, int]] = {}
        for job, own in zip(plan.job_of.tolist(), plan.study.matches, strict=False):
            self.nulls.setdefault(job, {}).update(
                {e: int(plan.job_of[at]) for e, at in own.items()}
            )
        if measures:
            self.store = figures_store(plan.study.paths.jobs)
            self._index = index = self.store.index()
            keys = np.array([figures_key(plan.code, *place) for place in np.ndindex(shape[1:])])
            job, place = places_in(plan.keys, index.configuration), places_in(keys, index.method)
            serves = (job >= 0) & (place >= 0) & (index.replicates == plan.study.replicates)
            blocks = np.zeros((shape[0], shape[2]), dtype=int)
            for at, own in self.nulls.items():
                block = nulls_block({name: int(plan.keys[null]) for name, null in own.items()})
                blocks[at] = [block * needs_null(one) for one in measures]
            serves &= index.block == blocks[job, place % shape[2]]
            is_older = np.isnan(index.data)  # see `corrected`
            serves &= ~(is_older & plan.partly[job, place // shape[2]])
            self._rows.reshape(len(due), -1)[job[serves], place[serves]] = np.flatnonzero(serves)
        due = due[:, :, None] & suits
        self._rows[~due] = -1
        self.missing: Array = due & (self._rows < 0)

    def unfinished(self) -> list[str]:
        """These stay out of the results, where a mean over some configurations would mislead."""
        return [m.name for i, m in enumerate(self.plan.code.measures) if self.missing[..., i].any()]

    def tables(self) -> Iterator[tuple[pa.Table, pa.Table]]:
        """Rows of performance.parquet, each with its rows of measure-batches.parquet."""
        plan, rows = self.plan, np.where(self.missing.any(axis=(0, 1)), -1, self._rows)
        first = 0
        for scenario in plan.study.scenarios:
            own = rows[plan.job_of[first : first + len(scenario.configurations)]]
            first += len(own)
            if (own >= 0).any():
                layouts, step = self._layouts(own), max(1, CHUNK_RECORDS // own[0].size)
                for at in range(0, len(own), step):
                    chunk = slice(at, at + step)
                    if (layouts[chunk] >= 0).any():
                        yield self._tables(scenario.name, at, own[chunk], layouts[chunk])

    def _layouts(self, rows: Array) -> Array:
        """Where a method never answered, its rows take the form that they have elsewhere in the
        scenario, so that the failure shows in every table."""
        layouts = np.where(rows >= 0, self._index.layout[rows], -1)
        answered = (rows >= 0) & (np.array(self._index.layouts) != NO_ANSWER)[layouts]
        elsewhere = np.take_along_axis(layouts, answered.argmax(axis=0)[None], axis=0)
        return np.where(
            answered, layouts, np.where((rows >= 0) & answered.any(axis=0), elsewhere, -1)
        )

    def _tables(
        self, scenario: str, first: int, rows: Array, layouts: Array
    ) -> tuple[pa.Table, pa.Table]:
        study, code = self.plan.study, self.plan.code
        places = np.nonzero(layouts >= 0)
        rows, layouts = rows[places], layouts[places]
        parsed = {i: json.loads(self._index.layouts[i]) for i in np.unique(layouts).tolist()}
        labels = [label for layout in layouts.tolist() for label in parsed[layout]]
        counts = [len(parsed[layout]) for layout in layouts.tolist()]
        config, method, measure = (np.repeat(place, counts) for place in places)

        size = int(batches.block_starts(study.replicates)[-1])
        numbers = np.full((len(labels), len(HEAD) + size), np.nan)
        numbers[:, 2:4] = 0, study.replicates
        distinct, back = np.unique(rows, return_inverse=True)
        stored = self.store.read(self._index, distinct, ["sums"])["sums"].take(back)
        answered = np.repeat(self._index.layout[rows] == layouts, counts)
        numbers[answered] = pc.list_flatten(stored).to_numpy().reshape(-1, numbers.shape[1])

        keys = [
            pa.repeat(scenario, len(labels)),
            config + first,
            pa.array([method.name for method in code.methods]).take(method),
            [estimand for estimand, _ in labels],
            [level for _, level in labels],
            pa.array([measure.name for measure in code.measures]).take(measure),
        ]
        head = [pa.array(column, from_pandas=True) for column in numbers[:, : len(HEAD)].T]
        offsets = np.arange(len(labels) + 1, dtype=np.int32) * size
        contributions = pa.ListArray.from_arrays(offsets, numbers[:, len(HEAD) :].ravel())
        return (
            pa.table([*keys, *head], schema=tables.PERFORMANCE),
            pa.table([*keys, contributions], schema=tables.MEASURE_BATCHES),
        )

    def used_rows(self) -> Array:
        return np.asarray(self._rows[self._rows >= 0])
