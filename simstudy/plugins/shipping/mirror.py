"""Copies of the coordinator's files, for a worker that cannot see them. Each comes when needed."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from pathlib import Path

from simstudy.plugins.identity.inputs import is_within

# Gives a file's contents and mode, the names in a folder, or None where there is nothing.
Fetch = Callable[[str], tuple[bytes, int] | list[str] | None]


class Mirror:
    """The coordinator's /a/b is at `root`/a/b."""

    def __init__(self, root: str, fetch: Fetch) -> None:
        for folder in (Path(root).parent, Path(root)):
            folder.mkdir(mode=0o700, exist_ok=True)
        self.root, self._fetch = os.path.realpath(root), fetch
        self._entries: dict[str, list[str]] = {self.root: []}  # of all that has been asked for
        self._lock = threading.RLock()

    def original(self, path: str) -> str:
        return path.removeprefix(self.root) or "/" if is_within(path, self.root) else path

    def bring(self, path: str, entries: bool = False) -> None:
        """Make a path in the mirror what it is on the coordinator, and perhaps a folder's too."""
        if not is_within(path, self.root):
            return
        with self._lock:
            if path not in self._entries:
                self.bring(os.path.dirname(path))
                self._entries[path] = [] if os.path.lexists(path) else self._copy(path)
            for name in self._entries[path] if entries else ():
                self.bring(os.path.join(path, name))

    def _copy(self, path: str) -> list[str]:
        found = self._fetch(self.original(path))
        if isinstance(found, list):
            os.mkdir(path)
            return found
        if found is not None:
            Path(path).write_bytes(found[0])
            os.chmod(path, found[1])
        return []
