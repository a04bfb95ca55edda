"""Turns the stored sums into the results folder, with the manifest that describes it."""

from __future__ import annotations

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from simstudy.core.data import Array
from simstudy.core.errors import listing
from simstudy.core.streams import BLOCK
from simstudy.io.files import write_json, writing
from simstudy.io.lock import holding
from simstudy.io.workspace import StudyPaths
from simstudy.performance import sums
from simstudy.results import batch_table, folder, tables
from simstudy.runner.manifest import make_manifest
from simstudy.runner.plan import configurations_table
from simstudy.runner.stored.blocks import StoredWork
from simstudy.runner.stored.measures import MeasuredWork
from simstudy.runner.stored.settled import SettledWork
from simstudy.runner.stored.worst_cases import WorstCases

CHUNK_RECORDS = 4000
_UNPUBLISHED = "unpublished"


def expect_new_figures(paths: StudyPaths) -> None:
    """Work that is computed again may give other figures under the same keys. So until the results
    have been written, even by a later run, a file says that they cannot be left as they are."""
    with writing(paths.jobs):
        (paths.jobs / _UNPUBLISHED).touch()


def publish(
    work: StoredWork,
    problems: list[str],
    timing: dict[str, Any] | None,
    partial: bool = False,
) -> None:
    """Write the results, unless those that are there already say the same. Partial ones, from
    the middle of a run, never replace finished ones."""
    study, measured = work.plan.study, MeasuredWork(work)
    if unfinished := measured.unfinished():
        problems = [
            *problems,
            f"Measures that are not finished are left out: {listing(unfinished)}.",
        ]
    unpublished = study.paths.jobs / _UNPUBLISHED
    target, manifest = study.paths.results, make_manifest(work, problems, timing)
    with writing(study.paths.jobs), holding(study.paths.jobs / "publish.lock"):
        old = folder.read_manifest(target)
        folder.recover(target)
        if old and partial and old["complete"]:
            return
        additions = _additions(work)
        same = old and old["content"] == manifest["content"] and not unpublished.exists()
        # Another release may have corrected what follows from the same sums.
        same = same and old and old["versions"]["simstudy"] == manifest["versions"]["simstudy"]
        if old and same and folder.is_whole(target, old):
            if old["inputs"] != manifest["inputs"]:  # an edit that changed nothing
                write_json(target / folder.MANIFEST, old | {"inputs": manifest["inputs"]})
            folder.update(target, additions)
            return
        with folder.replacing(target) as draft:
            failures: list[list[Any]] = []
            seconds: dict[str, list[float]] = {}
            _write_figures(work, measured, draft, failures, seconds)
            costs = {name: float(f"{np.median(own):.3g}") for name, own in seconds.items()}
            for name, table in {
                "configurations": configurations_table(
                    study, ((s, c) for s in study.scenarios for c in s.configurations)
                ),
                "failures": tables.from_rows(failures, tables.FAILURES),
                "published": tables.from_rows(study.published, tables.PUBLISHED),
            }.items():
                pq.write_table(table, draft / f"{name}.parquet")
            for name, content in additions.items():
                (draft / name).write_bytes(content)
            sizes = {path.name: path.stat().st_size for path in sorted(draft.iterdir())}
            write_json(
                draft / folder.MANIFEST, manifest | {"seconds_per_replicate": costs, "files": sizes}
            )
        if not partial:
            unpublished.unlink(missing_ok=True)


def _additions(work: StoredWork) -> dict[str, bytes]:
    """The files that may change while the study's own figures stay as they are."""
    found = {
        "settle": SettledWork(work.plan, work.store, work.index).table(),
        "stress": WorstCases(work.plan).table(),
    }
    return {f"{name}.parquet": tables.as_bytes(table) for name, table in found.items() if table}


def _write_figures(
    work: StoredWork,
    measured: MeasuredWork,
    draft: Path,
    failures: list[list[Any]],
    seconds: dict[str, list[float]],
) -> None:
    """Write the two large tables, and gather the failures and the methods' times on the way."""
    plan = work.plan
    places = [(c.scenario, c.index) for c in plan.study.configurations]
    names = [method.name for method in plan.code.methods]
    maker = tables.PerformanceRows(places, names, plan.study.levels)
    fallbacks, sizes = _fallback_layouts(work), (len(plan.study.levels), plan.study.replicates)
    with (
        pq.ParquetWriter(
            draft / "performance.parquet",
            tables.PERFORMANCE,
            use_dictionary=[n for n in tables.PERFORMANCE.names if n not in ("value", "mcse")],
            write_statistics=False,
        ) as performance,
        batch_table.writer(draft / "batches.parquet") as batches,
        ThreadPoolExecutor(1) as thread,  # compresses one chunk while the next is made
    ):
        written = thread.submit(lambda: None)
        for chunk in _chunks(work):
            groups = list(
                chunk.groups([fallbacks.get((places[p][0], m)) for p, m in chunk.without_layout()])
            )
            made = [(performance, maker.table(groups))]
            if parts := [t for g in groups for t in batch_table.tables(g, places, names, *sizes)]:
                made.append((batches, pa.concat_tables(parts)))
            written.result()
            written = thread.submit(_write, made)
            for (p, m, kind, message), rest in chunk.issues().items():
                failures.append([*places[p], names[m], kind, message, *rest])
            for m, each in chunk.seconds_per_replicate():
                seconds.setdefault(names[m], []).append(each)
        written.result()
        if plan.code.measures:
            with batch_table.measure_writer(draft / "measure-batches.parquet") as contributions:
                for figures, parts in measured.tables():
                    performance.write_table(figures)
                    contributions.write_table(parts)


def _write(made: list[tuple[pq.ParquetWriter, pa.Table]]) -> None:
    for writer, table in made:
        writer.write_table(table)


def _chunks(work: StoredWork) -> Iterator[_Chunk]:
    plan, (_, methods, blocks) = work.plan, work.have.shape
    edges = np.searchsorted(work.cells, np.arange(len(plan.jobs) + 1) * methods * blocks)
    step = max(1, CHUNK_RECORDS // (methods * blocks))
    for first in range(0, len(plan.job_of), step):
        jobs = plan.job_of[first : first + step]
        chosen = np.concatenate([np.arange(edges[job], edges[job + 1]) for job in jobs])
        if len(chosen):
            place = np.repeat(np.arange(len(jobs)) + first, edges[jobs + 1] - edges[jobs])
            yield _Chunk(work, place, work.cells[chosen] // blocks % methods, work.rows[chosen])


def _ranks(layouts: list[str]) -> tuple[list[str], Array]:
    """The layouts from poorest to richest, and each one's rank."""
    ordered = sorted({*layouts, "[]"}, key=sums.richness)
    return ordered, np.array([ordered.index(layout) for layout in layouts], dtype=np.int32)


def _fallback_layouts(work: StoredWork) -> dict[tuple[str, int], int]:
    """Where a method never answered, its rows take the form that they have elsewhere in the
    scenario, so that the failure shows in every table."""
    plan, (_, methods, blocks) = work.plan, work.have.shape
    richest = np.zeros(plan.applies.size, dtype=np.int32)
    ranks = _ranks(work.index.layouts)[1][work.index.layout[work.rows]]
    np.maximum.at(richest, work.cells // blocks, ranks)
    richest, first = richest.reshape(-1, methods)[plan.job_of], 0
    found: dict[tuple[str, int], int] = {}
    for scenario in plan.study.scenarios:
        own = richest[first : first + len(scenario.configurations)]
        first += len(own)
        poorest = np.where(own > 0, own, own.max(axis=0)).min(axis=0)
        found |= {(scenario.name, m): int(rank) for m, rank in enumerate(poorest)}
    return found


class _Chunk:
    """The records of some configurations, sorted by configuration, method and block."""

    def __init__(self, work: StoredWork, place: Array, method: Array, rows: Array) -> None:
        index, (distinct, back) = work.index, np.unique(rows, return_inverse=True)
        columns = ["sums", "issues", "batches", "seconds"]
        self._records = work.store.read(index, distinct, columns).take(back)
        self._levels = len(work.plan.study.levels)
        self._place, self._method = place, method
        self._block, self._tried = index.block[rows], index.replicates[rows].astype(np.int64)
        new = np.append(True, (np.diff(place) != 0) | (np.diff(method) != 0))
        self._starts, self._cell = np.flatnonzero(new), np.cumsum(new) - 1
        self._layouts, ranks = _ranks(index.layouts)
        self._own = ranks[index.layout[rows]]
        self._best = np.maximum.reduceat(self._own, self._starts)

    def without_layout(self) -> Iterator[tuple[int, int]]:
        rows = self._starts[self._best == 0]
        return zip(self._place[rows].tolist(), self._method[rows].tolist(), strict=True)

    def groups(self, fallbacks: list[Any]) -> Iterator[tables.Blocks]:
        best, stored = self._best.copy(), self._records["sums"]
        packed = self._records["batches"].to_numpy(zero_copy_only=False)
        best[best == 0] = fallbacks
        tried = np.add.reduceat(self._tried, self._starts)
        for rank in np.unique(best[best > 0]):
            cells, rows = np.flatnonzero(best == rank), np.flatnonzero(best[self._cell] == rank)
            layout = self._layouts[rank]
            length = sum(sums.length(flags, self._levels) for _, flags in sums.parse_layout(layout))
            values, whole = np.zeros((len(rows), length)), self._own[rows] == rank
            values[whole] = pc.list_flatten(stored.take(rows[whole])).to_numpy().reshape(-1, length)
            firsts = self._starts[cells]
            where = np.searchsorted(rows, firsts), self._place[firsts], self._method[firsts]
            batches = packed[rows]
            batches[~whole] = b""
            yield tables.Blocks(layout, values, batches, self._block[rows], *where, tried[cells])

    def seconds_per_replicate(self) -> Iterator[tuple[int, float]]:
        """The median for each method, since some blocks have waited for the compiler."""
        each = self._records["seconds"].to_numpy() / self._tried
        for method in np.unique(self._method[~np.isnan(each)]).tolist():
            yield method, float(np.nanmedian(each[self._method == method]))

    def issues(self) -> dict[tuple[int, int, str, str], list[Any]]:
        """Location, count and first replicate, by configuration, method, kind and message."""
        found: dict[tuple[int, int, str, str], list[Any]] = {}
        texts = self._records["issues"]
        short = self._own < self._best[self._cell]
        for row in np.flatnonzero(short | (pc.binary_length(texts).to_numpy() > 0)).tolist():
            entries = json.loads(texts[row].as_py() or "[]")
            silent = self._tried[row] - sum(entry[3] for entry in entries if entry[0] == "error")
            if short[row] and silent > 0:
                entries.append(["error", sums.SHORT_ANSWER, "", silent, self._block[row] * BLOCK])
            for kind, message, location, count, replicate in entries:
                key = int(self._place[row]), int(self._method[row]), kind, message
                found.setdefault(key, [location, 0, int(replicate)])[1] += int(count)
        return found
