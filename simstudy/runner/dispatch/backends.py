"""Chooses the workers for a run."""

from __future__ import annotations

import os
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from simstudy.cluster.backend import Backend, ClientBackend, existing_backend
from simstudy.cluster.batch import batch_backend
from simstudy.cluster.local import local_backend
from simstudy.cluster.profile import Profile, find_profile, read_profile
from simstudy.cluster.queues import QUEUES
from simstudy.core.errors import InputError, about
from simstudy.core.limits import MAX_WORKERS, checked_count
from simstudy.io.messages import argument
from simstudy.io.processes import allow_open_files, available_cores
from simstudy.io.workspace import StudyPaths
from simstudy.runner.run import Opener
from simstudy.runner.stored.state import write_status

LOCAL_OPEN_FILES = 3  # for each worker: two connections and a pipe


def opener(
    paths: StudyPaths,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    client: Any = None,
) -> Opener:
    """Check the choice now. The workers start only when there is work for them."""
    if client is not None:
        if workers is not None or cluster is not None:
            raise InputError("a client brings its own workers: leave out workers and cluster")
        backend = ClientBackend(client)
        return lambda _: nullcontext(backend)
    if cluster is not None:
        return cluster_opener(paths, sized_profile(find_profile(cluster, paths.workspace), workers))
    size = checked_count(
        "workers", available_cores() if workers is None else workers, 1, MAX_WORKERS
    )

    def open_backend(blocks: int) -> AbstractContextManager[Backend]:
        allow_open_files(min(size, blocks), LOCAL_OPEN_FILES)
        return local_backend(min(size, blocks))

    return open_backend


def sized_profile(path: Path, workers: int | None) -> Profile:
    """A number of workers replaces the profile's number of jobs, or of nodes."""
    profile = read_profile(path)
    if profile.kind in QUEUES:
        with about(path):
            QUEUES[profile.kind].server_of(profile)
    if workers is None:
        return profile
    if profile.kind == "existing":
        raise InputError(
            f"{path}: an existing scheduler has its own workers. Leave out {argument('workers')}."
        )
    return profile.for_workers(checked_count("workers", workers, 1, 10 * MAX_WORKERS))


def queue_status(profile: Profile) -> dict[str, str | None]:
    """Where `status` and `cancel` will find the jobs."""
    return {"queue": profile.kind, "server": QUEUES[profile.kind].server_of(profile)}


def cluster_opener(
    paths: StudyPaths, profile: Profile, deadline: float | None = None, adopt: bool = False
) -> Opener:
    if profile.kind == "existing":
        return lambda _: existing_backend(profile)

    def open_backend(blocks: int) -> AbstractContextManager[Backend]:
        write_status(paths, **queue_status(profile))
        needed = profile.for_workers(min(profile.workers, blocks))
        return batch_backend(needed, paths.jobs, deadline, adopt)

    return open_backend
