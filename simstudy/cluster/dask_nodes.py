"""Dask's scheduler and worker with no open door: TLS only, and no HTTP server."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

from distributed import Scheduler, Security, Worker

SETTINGS = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.low-level-log-length": 100,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "1h",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.allowed-failures": 10,
    # A second task waits on the worker, not on the scheduler, so no time is lost in between.
    "distributed.scheduler.worker-saturation": 2.0,
    "distributed.comm.compression": False,
}


class _WithoutHttp:
    """Dask listens for plain HTTP even with its dashboard off."""

    def start_http_server(self, *_: Any, **__: Any) -> None:
        self.http_server = SimpleNamespace(port=0, address="")


class ClosedScheduler(_WithoutHttp, Scheduler):
    pass


class ClosedWorker(_WithoutHttp, Worker):
    pass


def security_from(certificate: str, key: str) -> Security:
    """Every role has the one throwaway certificate, which is also the only one trusted."""
    roles = ("client", "scheduler", "worker")
    return Security(
        require_encryption=True,
        tls_ca_file=certificate,
        **{f"tls_{role}_cert": certificate for role in roles},
        **{f"tls_{role}_key": key for role in roles},
    )
