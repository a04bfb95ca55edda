"""Reads a cluster profile."""

from __future__ import annotations

import ipaddress
import math
import os
import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from simstudy.core.errors import InputError, about, suggest
from simstudy.io.files import bundled, read_toml
from simstudy.io.schema import Strict, validated

_Lines = BeforeValidator(lambda value: value.splitlines() if isinstance(value, str) else value)
_Text = BeforeValidator(lambda value: str(value) if isinstance(value, int) else value)
_EXISTING_KEYS = {"kind", "address", "tls_ca_file", "tls_cert", "tls_key", "connect_timeout"}


class Profile(Strict):
    kind: Literal["slurm", "pbs", "sge", "lsf", "htcondor", "existing"]
    jobs: int = Field(1, ge=1, le=10_000)
    nodes: int | None = Field(None, ge=1, le=10_000)
    cores: int = Field(1, ge=1, le=1024)
    memory: str = ""
    walltime: str = "01:00:00"
    queue: str | None = None
    account: str | None = None
    setup: Annotated[list[str], _Lines] = []
    directives: Annotated[list[str], _Lines] = []
    omit: Annotated[list[str], _Lines] = []
    environment: Annotated[list[str], _Lines] | None = None
    python: str | None = None
    parallel_environment: str = "smp"
    coordinator_memory: str = "2GB"
    coordinator_walltime: str | None = None
    host: str | None = None
    port: Annotated[str, _Text] | None = None
    interface: str | None = None
    worker_interface: str | None = None
    connect_timeout: float = Field(30.0, gt=0)
    address: str | None = None
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None

    @property
    def on_loopback(self) -> bool:
        try:
            return self.host == "localhost" or ipaddress.ip_address(self.host or "").is_loopback
        except ValueError:
            return False

    @property
    def workers(self) -> int:
        return (self.nodes or self.jobs) * self.cores

    def ports(self) -> range:
        """Those that the coordinator may listen on. Port 0 is any that is free."""
        if self.port is None:
            return range(1)
        match = re.fullmatch(r"(\d{1,5})(?: ?[-:] ?(\d{1,5}))?", self.port)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= first <= last <= 65_535:
            raise InputError(
                f'"port" must be a number up to 65535 or a range such as "8700-8800", '
                f'not "{self.port}"'
            )
        return range(first, last + 1)

    def for_coordinator(self) -> Profile:
        if self.nodes:
            return self
        walltime = self.coordinator_walltime or self.walltime
        changes = {"cores": 1, "memory": self.coordinator_memory, "walltime": walltime}
        return self.model_copy(update=changes)

    def for_workers(self, workers: int) -> Profile:
        """With as many jobs, or nodes, as it takes to have that many workers."""
        count = math.ceil(workers / self.cores)
        return self.model_copy(update={"nodes" if self.nodes else "jobs": count})


def find_profile(name: str | os.PathLike[str], workspace: Path) -> Path:
    """A path, or the name of a profile of the workspace or a bundled one."""
    folders = (bundled("cluster"), workspace / "cluster")
    known = {path.stem: path for folder in folders for path in sorted(folder.glob("*.toml"))}
    given = Path(name).expanduser()
    for path in (given, workspace / given, known.get(str(name), given)):
        if os.path.isfile(path):
            return path
    hint = suggest(given.stem, known)
    raise InputError(f'"{name}" is neither a cluster profile nor the name of one. {hint}')


def read_profile(path: Path) -> Profile:
    given = read_toml(path)
    with about(path):
        profile = validated(Profile, given)
        if profile.kind == "existing":
            return _checked_existing(profile, path.parent)
        for key in profile.model_fields_set & _EXISTING_KEYS - {"kind", "connect_timeout"}:
            raise InputError(f'"{key}" is only for kind = "existing"')
        if profile.host and profile.interface:
            raise InputError('give "host" or "interface", not both')
        for key in ("queue", "account", "parallel_environment"):
            if not re.fullmatch(r"[\w.,:@/+*=-]+", getattr(profile, key) or "-"):
                raise InputError(f'"{key}" must be one word, not {getattr(profile, key)!r}')
        if not all(line.isprintable() for line in profile.directives):
            raise InputError('each of "directives" must be one line')
        for name in profile.environment or ():
            if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
                raise InputError(
                    f'"environment" lists the names of variables, and {name!r} is none'
                )
        profile.ports()
        gigabytes = profile.cores
        if profile.nodes:
            _check_nodes(profile)
            gigabytes += math.ceil(memory_bytes(profile.coordinator_memory) / 10**9)
        profile = profile.model_copy(update={"memory": profile.memory or f"{gigabytes}GB"})
        for job in (profile, profile.for_coordinator()):
            memory_bytes(job.memory)
            walltime_seconds(job.walltime)
    return profile


def _check_nodes(profile: Profile) -> None:
    if profile.kind != "slurm":
        raise InputError('"nodes" is only for kind = "slurm"')
    for key in sorted(profile.model_fields_set & {"jobs", "coordinator_walltime"}):
        raise InputError(f'with "nodes", one job holds everything. Leave out "{key}".')


def _checked_existing(profile: Profile, folder: Path) -> Profile:
    for key in sorted(profile.model_fields_set - _EXISTING_KEYS):
        raise InputError(f'"{key}" has no meaning for kind = "existing"')
    if not (profile.address or "").startswith("tls://"):
        raise InputError(
            'kind = "existing" needs address = "tls://HOST:PORT". Whoever reaches a scheduler '
            "without TLS can run code as its owner."
        )
    files = {}
    for key in ("tls_ca_file", "tls_cert", "tls_key"):
        if name := getattr(profile, key):
            files[key] = str(folder / Path(name).expanduser())
            if not os.path.isfile(files[key]):
                raise InputError(f'"{key}": there is no file {files[key]}')
    return profile.model_copy(update=files)


def walltime_seconds(text: str) -> int:
    """Queues disagree on what 30:00 means, so only the full form is taken."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", text)
    parts = map(int, match.groups("0")) if match else ()
    seconds = sum(part * unit for part, unit in zip(parts, (86_400, 3600, 60, 1), strict=False))
    if not seconds:
        raise InputError(f'a walltime is written as "01:30:00" or "2-00:00:00", not "{text}"')
    return seconds


def memory_bytes(text: str) -> int:
    from dask.utils import parse_bytes

    if re.fullmatch(r"\d+(\.\d+)? ?[MGT](i?B)?", text, re.I) and parse_bytes(text) >= 10**6:
        return int(parse_bytes(text))
    raise InputError(f'memory is written with its unit, as in "8GB", not "{text}"')
