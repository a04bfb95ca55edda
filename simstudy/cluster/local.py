"""Workers on this machine, one single-threaded process for each core."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING

from simstudy.cluster.backend import Backend
from simstudy.cluster.worker import WorkerPool
from simstudy.core.errors import IncompleteError
from simstudy.io.processes import describe_exit

if TYPE_CHECKING:
    from simstudy.cluster.scheduler import RunningScheduler

LOOPBACK = "127.0.0.1"
FAILED_STARTS = 3  # for each worker, in a row
MOST_WITHOUT_DASK = 32  # workers; one process could not follow which plugins more are running


def local_backend(workers: int) -> AbstractContextManager[Backend]:
    return nullcontext(_Direct(workers)) if workers <= MOST_WITHOUT_DASK else local_dask(workers)


class _Direct(Backend):
    """The sandboxes themselves, with no scheduler to start and no port."""

    def __init__(self, workers: int) -> None:
        self.client, self._workers = None, workers

    def threads(self) -> int:
        return self._workers


class _LocalDask(Backend):
    def __init__(self, scheduler: RunningScheduler, pool: WorkerPool) -> None:
        self.client, self._scheduler, self._pool = scheduler.client, scheduler, pool
        self._size, self._failed_starts = len(pool.members), 0
        self._joined: set[str] = set()

    def threads(self) -> int:
        return self._scheduler.threads()

    def poll(self, progress: int) -> None:
        if arrived := set(self._scheduler.worker_names()) - self._joined:
            self._joined |= arrived
            self._failed_starts = 0
        for name, status in self._pool.ended().items():
            self._failed_starts += name not in self._joined
            if self._failed_starts >= FAILED_STARTS * self._size:
                raise IncompleteError(f"workers end as they start ({describe_exit(status)})")
            self._pool.add()


@contextmanager
def local_dask(workers: int) -> Iterator[Backend]:
    pool = WorkerPool(workers, "local")
    with ExitStack() as stack:
        stack.callback(pool.stop)
        from simstudy.cluster.scheduler import (
            running_scheduler,  # Dask loads while the workers start
        )

        scheduler = stack.enter_context(running_scheduler(host=LOOPBACK))
        stack.callback(pool.stop)
        pool.connect(scheduler.connection | {"host": LOOPBACK, "timeout": 120})
        yield _LocalDask(scheduler, pool)
