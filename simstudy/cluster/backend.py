"""What the runner asks of a set of workers, and the simplest such set: someone else's."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from simstudy.cluster.profile import Profile
from simstudy.core.errors import IncompleteError, InputError
from simstudy.io.processes import package_versions, version_differences


class Backend:
    """The workers behind a Dask client. Without one, they are the coordinator's own sandboxes."""

    client: Any
    outlives_run = False

    def threads(self) -> int:
        """How many tasks can run at once just now."""
        raise NotImplementedError

    def poll(self, progress: int) -> None:
        """Called often, with a count that grows as work comes back. It replaces lost workers,
        or raises if the work cannot go on."""


class ClientBackend(Backend):
    """A client that the user made. Its workers are checked as they arrive, and left running."""

    outlives_run = True

    def __init__(self, client: Any) -> None:
        if not hasattr(client, "register_plugin") or client.asynchronous:
            raise InputError("client must be a dask.distributed.Client that is not asynchronous")
        self.client = client
        self._threads: dict[str, int] = {}
        self._polled = -1e9
        self.poll(0)

    def threads(self) -> int:
        return sum(self._threads.values())

    def poll(self, progress: int) -> None:
        if time.monotonic() - self._polled < 2:
            return
        try:
            if self.client.status != "running":
                raise OSError(f"its client is {self.client.status}")
            threads = self.client.nthreads()
            arrived = sorted(threads.keys() - self._threads.keys())
            found = arrived and self.client.run(
                _remote_versions(), workers=arrived, on_error="ignore"
            )
        except (OSError, RuntimeError) as error:
            raise IncompleteError(f"lost the scheduler: {error}. Finished work is kept.") from None
        for address, versions in (found or {}).items():
            if differences := version_differences(package_versions(), versions):
                raise IncompleteError(f"the worker {address} is refused: {differences}")
        self._threads, self._polled = threads, time.monotonic()


def _remote_versions() -> Any:
    # A local function travels by value, so that it runs where simstudy is missing too.
    def versions() -> dict[str, str]:
        try:
            from simstudy.io import processes
        except ImportError:
            return {}
        return processes.package_versions()

    return versions


@contextmanager
def existing_backend(profile: Profile) -> Iterator[Backend]:
    """Certificates that the profile does not name come from Dask's own configuration."""
    from distributed import Client, Security

    files = {
        "tls_ca_file": profile.tls_ca_file,
        "tls_client_cert": profile.tls_cert,
        "tls_client_key": profile.tls_key,
    }
    try:
        security = Security(require_encryption=True, **{k: v for k, v in files.items() if v})
        client = Client(
            profile.address,
            security=security,
            set_as_default=False,
            timeout=profile.connect_timeout,
        )
    except (OSError, TypeError, RuntimeError) as error:
        raise IncompleteError(
            f"cannot reach the scheduler at {profile.address}: {error.__cause__ or error}. "
            "Check address, tls_ca_file, tls_cert and tls_key in the profile."
        ) from None
    try:
        yield ClientBackend(client)
    finally:
        client.close()
