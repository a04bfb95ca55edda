"""Packs a study's code for workers, which need not see the user's files."""

from __future__ import annotations

import os
import pickle
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from simstudy.core.catalogue import StudyCode
from simstudy.core.errors import IncompleteError, InputError
from simstudy.plugins import applied
from simstudy.plugins.identity.inputs import FILE, Input, as_it_is, folder_of, is_users_file
from simstudy.plugins.identity.source import Setting
from simstudy.plugins.identity.watching import Watcher
from simstudy.plugins.shipping import pickling
from simstudy.plugins.shipping.mirror import Fetch, Mirror


class _Surroundings(NamedTuple):
    """What the plugins have around them on the coordinator."""

    cwd: str
    search_path: list[str]
    folders: dict[str, str]  # by identifier
    known: Mapping[str, Sequence[Input]]  # files, likewise
    sources: list[Input]


def pack(
    code: StudyCode,
    known: Mapping[str, Sequence[Input]] | None = None,
    settings: Mapping[str, Sequence[Setting]] | None = None,
) -> bytes:
    """With the files that each part is already `known` to read, and its files' `settings`."""
    plugins = code.plugins
    try:
        packed = pickling.dumps((code, settings or {}), plugins)
    except Exception:
        for part in plugins:
            try:
                pickling.dumps((part, (settings or {}).get(part.identifier)), plugins)
            except Exception as error:
                raise InputError(
                    f"{part.location}: {part.identifier} cannot be sent to workers: {error}. "
                    "Open files, locks and connections belong inside the function."
                ) from None
        raise
    folders = {part.identifier: folder_of(part) for part in plugins}
    files = {part.file for part in plugins if os.path.isfile(part.file)}
    surroundings = _Surroundings(
        os.getcwd(),
        [os.path.abspath(folder) for folder in sys.path if folder and is_users_file(folder)],
        folders,
        known or {},
        [as_it_is(FILE, os.path.abspath(file)) for file in files],
    )
    callees = applied.pack() if b"apply" in packed else {}  # the name, in the plugins' code
    return pickle.dumps((surroundings if plugins else None, packed, callees))


def unpack(shipment: bytes, root: str, fetch: Fetch) -> tuple[StudyCode, Watcher | None]:
    """In a sandbox's process. If it does not see the user's files as the coordinator does, they
    are copied to `root` with `fetch`."""
    there, packed, callees = pickle.loads(shipment)
    if there is None:
        return pickling.loads(packed, "")[0], None
    mirror = None if _is_shared(there) else Mirror(root, fetch)
    root = mirror.root if mirror else ""
    applied.unpack(callees, root)

    def here(path: str) -> str:
        return root * is_users_file(path) + os.path.normpath(os.path.join(there.cwd, path))

    if mirror:
        mirror.bring(here(there.cwd))
    with suppress(OSError):
        os.chdir(here(there.cwd))
    sys.path.extend(dict.fromkeys(map(here, there.search_path)))
    folders = {identifier: here(folder) for identifier, folder in there.folders.items()}
    search_path = list(sys.path)
    sys.path.extend(filter(is_users_file, folders.values()))  # for compiled modules
    try:
        code, settings = pickling.loads(packed, root)
    except Exception as error:
        raise IncompleteError(
            f"a worker cannot load the study's plugins: {type(error).__name__}: {error}. "
            "Install there what they import."
        ) from None
    finally:
        sys.path[:] = search_path
    known = {name: [here(one.name) for one in files] for name, files in there.known.items()}
    (watcher := Watcher(folders, known, settings, mirror)).install()
    return code, watcher


def _is_shared(there: _Surroundings) -> bool:
    files = [*there.sources, *(one for files in there.known.values() for one in files)]
    return all(map(os.path.isdir, filter(is_users_file, there.folders.values()))) and all(
        as_it_is(FILE, os.path.join(there.cwd, one.name)).state == one.state
        for one in files
        if is_users_file(one.name)
    )
