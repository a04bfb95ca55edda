"""Chooses the workers for a run."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

from simstudy.cluster.backend import Borrowed
from simstudy.cluster.local import local_backend
from simstudy.core.errors import InputError
from simstudy.core.limits import MAX_WORKERS, checked_count
from simstudy.core.processes import available_cores
from simstudy.runner.run import Opener


def opener(workers: int | None = None, client: Any = None) -> Opener:
    """Check the choice now. The workers start only when there is work for them."""
    if workers is not None and client is not None:
        raise InputError("give workers or client, not both")
    if client is not None:
        borrowed = Borrowed(client)
        return lambda _: nullcontext(borrowed)
    size = (
        available_cores() if workers is None else checked_count("workers", workers, 1, MAX_WORKERS)
    )
    return lambda blocks: local_backend(min(size, blocks))
