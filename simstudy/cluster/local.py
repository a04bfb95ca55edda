"""Workers on this machine, one single-threaded process for each core."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from simstudy.cluster.backend import Backend
from simstudy.cluster.worker_pool import Crew
from simstudy.core.errors import IncompleteError
from simstudy.io.processes import describe_exit

if TYPE_CHECKING:
    from simstudy.cluster.scheduler import Hub

LOOPBACK = "127.0.0.1"
FALSE_STARTS = 3  # for each worker, in a row


class _Local(Backend):
    def __init__(self, hub: Hub, crew: Crew) -> None:
        self.client, self._hub, self._crew = hub.client, hub, crew
        self._size, self._false_starts = len(crew.members), 0
        self._joined: set[str] = set()

    def threads(self) -> int:
        return self._hub.threads()

    def tend(self, progress: int) -> None:
        if arrived := set(self._hub.worker_names()) - self._joined:
            self._joined |= arrived
            self._false_starts = 0
        for name, status in self._crew.ended().items():
            self._false_starts += name not in self._joined
            if self._false_starts >= FALSE_STARTS * self._size:
                raise IncompleteError(f"workers end as they start ({describe_exit(status)})")
            self._crew.add()


@contextmanager
def local_backend(workers: int) -> Iterator[Backend]:
    crew = Crew(workers, "local")
    with ExitStack() as stack:
        stack.callback(crew.dismiss)
        from simstudy.cluster.scheduler import hosting  # Dask loads while the workers start

        hub = stack.enter_context(hosting(host=LOOPBACK))
        stack.callback(crew.dismiss)
        crew.invite(hub.invitation | {"host": LOOPBACK, "timeout": 120})
        yield _Local(hub, crew)
