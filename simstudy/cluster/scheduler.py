"""A scheduler inside the coordinator, which therefore cannot outlive it."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from distributed import Client, Security, SpecCluster

from simstudy.cluster.dask_nodes import SETTINGS, ClosedScheduler
from simstudy.core.errors import IncompleteError
from simstudy.io.processes import package_versions


class RunningScheduler:
    """A running scheduler, and its client."""

    def __init__(self, client: Client, scheduler: Any, security: Security) -> None:
        self.client, self.scheduler = client, scheduler
        # All that a worker needs to join. It holds the key, so no command line may show it.
        self.connection = {
            "address": scheduler.address,
            "certificate": security.tls_ca_file,
            "key": security.tls_worker_key,
            "versions": package_versions(),
        }

    def threads(self) -> int:
        return len(self.scheduler.workers)

    def worker_names(self) -> list[str]:
        return [str(name) for name in list(self.scheduler.aliases)]


@contextmanager
def running_scheduler(ports: Sequence[int] = (0,), **options: Any) -> Iterator[RunningScheduler]:
    """Start a scheduler with a throwaway certificate. The options are `Scheduler`'s."""
    security = Security.temporary()
    settings = SETTINGS | {"distributed.scheduler.worker-ttl": options.pop("worker_ttl", None)}
    options |= {"protocol": "tls", "security": security, "ports": ports, "dashboard": False}
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(settings))
        stack.enter_context(_silenced("distributed", "tornado", "asyncio"))
        try:
            cluster = SpecCluster(
                scheduler={"cls": ClosedScheduler, "options": options},
                security=security,
                shutdown_on_close=False,
            )
        except (RuntimeError, ValueError) as error:
            cause: BaseException = error
            while cause.__cause__:
                cause = cause.__cause__
            advice = ". Give the profile another port, or a wider range." * bool(ports[0])
            raise IncompleteError(f"the scheduler cannot listen: {cause}{advice}") from None
        stack.callback(_close, cluster)
        client = Client(
            cluster, security=security, set_as_default=False, direct_to_workers=False, timeout=60
        )
        stack.callback(_close, client)
        yield RunningScheduler(client, cluster.scheduler, security)


def _close(node: Any) -> None:
    with suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        node.close(timeout=10)


@contextmanager
def _silenced(*names: str) -> Iterator[None]:
    """Dask logs each lost worker at length. Those that matter are reported in plain words."""
    levels = {name: logging.getLogger(name).level for name in names}
    for name in names:
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
