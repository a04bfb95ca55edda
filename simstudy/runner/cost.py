"""Measures what the missing work will cost."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import IncompleteError
from simstudy.execution.execute import seconds_per_replicate
from simstudy.execution.tasks import Crash
from simstudy.runner.plan import Plan

SAMPLES = 8  # jobs that are timed


def seconds_of_work(plan: Plan, missing: Array) -> float:
    """On one core. Jobs are drawn in proportion to their work, at even steps through the study."""
    k = np.array([job.k for job in plan.jobs])
    work = missing.sum(axis=1) * k
    marks = (np.arange(SAMPLES) + 0.5) / SAMPLES * work.sum()
    jobs, counts = np.unique(np.searchsorted(np.cumsum(work), marks), return_counts=True)
    total = 0.0
    with plan.sandbox() as sandbox:
        for job, count in zip(jobs, counts, strict=True):
            methods = np.flatnonzero(missing[job])
            each = sandbox.call(seconds_per_replicate, plan.jobs[job], tuple(methods.tolist()))
            if isinstance(each, Crash):
                raise IncompleteError(f"{each.culprit or 'a trial'} {each.reason}")
            total += count / SAMPLES * work.sum() * each / (len(methods) * k[job])
    return total
