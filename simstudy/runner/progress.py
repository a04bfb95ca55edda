"""Shows progress: a bar on a terminal, a line now and then in a log, and the status file."""

from __future__ import annotations

import time
from collections import deque

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from simstudy.io.messages import duration
from simstudy.io.workspace import StudyPaths
from simstudy.runner.state import stop_file, write_status
from simstudy.runner.task_queue import TaskQueue

LOG_SECONDS = 15.0
MEMORY = 120  # seconds of progress from which the time left is judged


class ProgressDisplay:
    def __init__(self, paths: StudyPaths, task_queue: TaskQueue, jobs: int, quiet: bool) -> None:
        self._paths, self._task_queue, self._jobs = paths, task_queue, jobs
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
        self._task = self._bar.add_task("starting workers", total=task_queue.total)
        self._history: deque[tuple[float, int]] = deque(maxlen=MEMORY)
        self._shown = self._logged = time.monotonic()

    def __enter__(self) -> ProgressDisplay:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def tick(self, workers: int) -> None:
        now, task_queue = time.monotonic(), self._task_queue
        if now - self._shown < 1:
            return
        self._shown = now
        if stop_file(self._paths).exists():
            raise KeyboardInterrupt
        if task_queue.finished:  # waiting in a queue, or for the compiler, says nothing about speed
            self._history.append((now, task_queue.finished))
        left = self._seconds_left()
        text = f"{task_queue.jobs_done:,} of {self._jobs:,} jobs"
        if not workers:
            text += ", waiting for workers"
        elif left is not None:
            text += f", {duration(left)} left"
        self._bar.update(self._task, completed=task_queue.finished, description=text)
        write_status(self._paths, done=task_queue.jobs_done, seconds_left=left, workers=workers)
        if not self._live and now - self._logged > LOG_SECONDS:
            self._logged = now
            self._console.print(f"{task_queue.finished / task_queue.total:.0%}: {text}")

    def _seconds_left(self) -> float | None:
        if not self._history or self._history[-1][1] == self._history[0][1]:
            return None
        (then, before), (now, finished) = self._history[0], self._history[-1]
        return (self._task_queue.total - finished) * (now - then) / (finished - before)
