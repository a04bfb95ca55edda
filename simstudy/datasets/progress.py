"""Shows which method is at work, once a fit is large or has taken a while."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator, Sequence

from simstudy.core.catalogue import Method
from simstudy.io.messages import counted, say

MANY_TRIALS = 1000
LOG_SECONDS = 5.0


def with_progress(methods: Sequence[Method], k: int) -> Iterator[Method]:
    """A line that is kept up to date on a terminal, and a new one now and then in a log."""
    if k >= MANY_TRIALS and sys.stderr.isatty():
        from rich.console import Console  # slow to import
        from rich.progress import MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

        console = Console(stderr=True)
        columns = (
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
        )
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("", total=len(methods))
            for done, method in enumerate(methods):
                bar.update(task, completed=done, description=method.name, refresh=True)
                yield method
        return
    due = time.monotonic() + LOG_SECONDS * (k < MANY_TRIALS)
    for number, method in enumerate(methods, 1):
        if time.monotonic() >= due:
            say(f"Fitting {counted(k, 'trial')}: method {number} of {len(methods)}, {method.name}")
            due = time.monotonic() + LOG_SECONDS
        yield method
