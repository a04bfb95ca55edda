"""Gives single replicates: recalled for slow methods, and computed again for quick ones."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from simstudy.core.catalogue import Method
from simstudy.core.errors import InputError
from simstudy.core.limits import checked_count
from simstudy.core.outcome import Outcome
from simstudy.core.parameters import Configuration
from simstudy.core.streams import BLOCK
from simstudy.io.messages import chosen_names, say
from simstudy.runner.plan import Plan
from simstudy.runner.stored.blocks import StoredWork
from simstudy.runner.stored.same_data import MOVED, stored_digest
from simstudy.simulation.block import COLUMNS, columns_of, outcomes, sample_of
from simstudy.simulation.calling import Monitor
from simstudy.simulation.memory import Memory
from simstudy.simulation.sample import SAME_DATA, Sample
from simstudy.store.parts import Store
from simstudy.store.side_stores import KeptEstimates


def _applying(plan: Plan, configuration: Configuration) -> list[Method]:
    job = plan.job_of[plan.study.configurations.index(configuration)]
    return [m for m, applies in zip(plan.code.methods, plan.applies[job], strict=True) if applies]


def estimates(
    plan: Plan, configuration: Configuration, patterns: Iterable[str] = ()
) -> pd.DataFrame:
    """A row for each replicate, method, estimand and level, with the numbers of the run."""
    known = {method.name: method for method in _applying(plan, configuration)}
    methods = [known[name] for name in chosen_names(known, patterns, "runs in this configuration")]
    frames, keys = [], [plan.code.keys[plan.code.methods.index(method)] for method in methods]
    job = plan.job_of[plan.study.configurations.index(configuration)]
    key, work = int(plan.keys[job]), StoredWork(plan, Store(plan.study.paths.jobs))
    kept = KeptEstimates(plan.study.paths.jobs).of(key, keys)
    for block, count in enumerate(plan.wanted.tolist()):
        sample = sample_of(plan.code, configuration, block, slice(0, count), Monitor())
        _warn_if_moved(work, job, block, sample)
        memories = [
            Memory(key, own, method.name, block, range(count), kept)
            for own, method in zip(keys, methods, strict=True)
        ]
        found = outcomes(plan.code, sample, methods, Monitor(), memories)
        for method, outcome in zip(methods, found, strict=True):
            frames.append(as_frame(method, outcome, sample, plan.study.levels, block * BLOCK))
    table = pd.concat(frames).sort_values("replicate", kind="stable", ignore_index=True)
    return table.astype({"covered": "boolean", "error": "string"})


def _warn_if_moved(work: StoredWork, job: int, block: int, sample: Sample) -> None:
    if abs(sample.digest() - stored_digest(work, job, block)) > SAME_DATA:
        first = block * BLOCK
        replicates = f"{first:,} to {first + len(sample.unusable) - 1:,}"
        say(f"The replicates {replicates} are not those behind the results, for {MOVED}.")


def one_fit(
    plan: Plan, configuration: Configuration, replicate: int, name: str
) -> tuple[Method, Sample, int]:
    """The method, the data as the run showed them to it, and the replicate's row in them."""
    checked_count("replicate", replicate, 0, plan.study.replicates - 1)
    known = {method.name: method for method in _applying(plan, configuration)}
    if name not in known and (reason := plan.skipped.get(name, {}).get(configuration.scenario)):
        raise InputError(f'"{name}" is skipped here: it {reason}')
    names = chosen_names(known, [name], "runs in this configuration")
    if len(names) > 1:
        raise InputError(f'"{name}" picks {len(names)} methods. Name one.')
    method, (block, row) = known[names[0]], divmod(replicate, BLOCK)
    # A user's batched function may draw random numbers for its whole block at once.
    alone = all(part.builtin or not part.batched for part in method.all_parts)
    rows = slice(row, row + 1) if alone else slice(0, int(plan.wanted[block]))
    sample = sample_of(plan.code, configuration, block, rows, Monitor())
    if plan.code.models[configuration.model].batched:  # another would be called 500 times
        whole = sample_of(
            plan.code, configuration, block, slice(0, plan.wanted_in(block)), Monitor()
        )
        job = plan.job_of[plan.study.configurations.index(configuration)]
        _warn_if_moved(StoredWork(plan, Store(plan.study.paths.jobs)), job, block, whole)
    return method, sample, row - rows.start


def as_frame(
    method: Method, outcome: Outcome, sample: Sample, levels: tuple[float, ...], first: int
) -> pd.DataFrame:
    """A replicate that failed has its error, and no numbers."""
    n = len(sample.unusable)
    errors = np.array(
        [issue.message if (issue := outcome.errors.get(r)) else None for r in range(n)]
    )
    parts = [
        part
        for name, estimate in outcome.estimates.items()
        for part in columns_of(name, estimate, sample.truth.get(name), levels)
    ]
    common = {"replicate": first + np.arange(n), "method": method.name, "error": errors}
    frames = [pd.DataFrame(common | part) for part in parts or [{"estimand": None}]]
    frame = pd.concat(frames, ignore_index=True).reindex(columns=COLUMNS)
    frame = frame.astype(dict.fromkeys(COLUMNS[3:-1], float))
    is_entry = frame["estimand"].astype(str).str.endswith("]")
    frame = frame[~is_entry | frame[["truth", "value"]].notna().any(axis=1)]  # no such row
    frame.loc[frame["error"].notna(), COLUMNS[5:-1]] = math.nan
    return frame
