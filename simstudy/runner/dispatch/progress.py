"""Shows progress: a bar on a terminal, a line now and then in a log, and the status file."""

from __future__ import annotations

import time
from collections import deque

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from simstudy.io.messages import duration
from simstudy.io.workspace import StudyPaths
from simstudy.kernels.vector.compiler import is_compiling
from simstudy.runner.dispatch.sources import TaskSource
from simstudy.runner.stored.state import stop_file, write_status

LOG_SECONDS = 15.0
MEMORY = 120  # seconds of progress from which the time left is judged


class ProgressDisplay:
    def __init__(self, paths: StudyPaths, quiet: bool) -> None:
        self._paths = paths
        self._work: TaskSource | None = None
        self._console = Console(stderr=True, quiet=quiet, markup=False, highlight=False)
        self._live = self._console.is_terminal or self._console.is_jupyter
        self._bar = Progress(
            BarColumn(),
            TaskProgressColumn(),
            TextColumn("{task.description}", markup=False),
            console=self._console,
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
            disable=quiet or not self._live,
        )
        self._task = self._bar.add_task("starting workers")
        self._history: deque[tuple[float, int]] = deque(maxlen=MEMORY)
        self._shown = self._logged = time.monotonic()

    def __enter__(self) -> ProgressDisplay:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def tick(self, work: TaskSource, workers: int) -> None:
        now = time.monotonic()
        if work is not self._work:
            self._work = work
            self._history.clear()
        if now - self._shown < 1:
            return
        self._shown = now
        if stop_file(self._paths).exists():
            raise KeyboardInterrupt
        if work.finished:  # waiting in a queue, or for the compiler, says nothing about speed
            self._history.append((now, work.finished))
        left = self._seconds_left(work.total)
        text, status = work.progress()
        if not workers:
            text += ", waiting for workers"
        elif not work.finished and is_compiling():
            text += ", compiling (only the first time)"
        elif left is not None:
            text += f", {duration(left)} left"
        self._bar.update(self._task, total=work.total, completed=work.finished, description=text)
        write_status(self._paths, seconds_left=left, workers=workers, **status)
        if not self._live and now - self._logged > LOG_SECONDS:
            self._logged = now
            self._console.print(f"{work.finished / work.total:.0%}: {text}")

    def _seconds_left(self, total: int) -> float | None:
        if not self._history or self._history[-1][1] == self._history[0][1]:
            return None
        (then, before), (now, finished) = self._history[0], self._history[-1]
        return (total - finished) * (now - then) / (finished - before)
