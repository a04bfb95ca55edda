"""Draws a report's figures on several cores, and keeps those that have not changed."""

from __future__ import annotations

import functools
import hashlib
import json
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, suppress
from pathlib import Path
from threading import Thread
from typing import Any, NamedTuple

import loky
import matplotlib

from simstudy.core.errors import PACKAGE_DIR, InputError
from simstudy.io.files import read_json, write_each
from simstudy.io.processes import (
    ONE_THREAD,
    available_cores,
)
from simstudy.report.figures import draw
from simstudy.report.figures.panels import method_looks
from simstudy.report.figures.rendering import Rendered, rendered
from simstudy.report.page.contents import Picture
from simstudy.report.view import View
from simstudy.results.stored import StoredResults

MOST_PROCESSES = 4
FEWEST_EACH = 4  # figures that repay a process's imports
_OF_VERDICTS = "answer", "scorecard"
CACHE = ".figures"  # in the results folder, which outlasts a change of its tables


class Drawn(NamedTuple):
    title: str
    image: Rendered


class Drawing(ExitStack):
    """Other processes start on the figures at once. `finish` joins in, and gives them all."""

    def __init__(self, view: View, pictures: Sequence[Picture]) -> None:
        super().__init__()
        self._view, self._pictures, self._cache = view, pictures, view.stored.folder / CACHE
        self._keys = [_key(view, picture) for picture in pictures]
        self._found = {at: found for at, key in enumerate(self._keys) if (found := self._kept(key))}
        self._new = [at for at in range(len(pictures)) if at not in self._found]
        # Others take from the left. The answers are left to this process, which has the verdicts.
        self._waiting = deque(sorted(self._new, key=lambda at: pictures[at].kind in _OF_VERDICTS))
        others = min(available_cores(), MOST_PROCESSES, len(self._new) // FEWEST_EACH) - 1
        self._feeders: list[Thread] = []
        self.callback(self._waiting.clear)
        if others < 1:
            return
        # Unlike multiprocessing, loky neither runs a user's script again nor forks its threads.
        opened = view.stored.folder, view.stored.manifest, _settings()
        pool = loky.ProcessPoolExecutor(others, initializer=_open, initargs=opened, env=ONE_THREAD)
        self.callback(pool.shutdown, kill_workers=True)
        self._feeders = [Thread(target=self._feed, args=[pool], daemon=True) for _ in range(others)]
        for feeder in self._feeders:
            feeder.start()

    def finish(self) -> list[Drawn | None]:
        tried = set()
        with suppress(IndexError):
            while True:
                tried.add(at := self._waiting.pop())
                self._draw(at)
        for feeder in self._feeders:
            feeder.join()
        for at in set(self._new) - tried - self._found.keys():  # to see why another could not
            self._draw(at)
        self._keep()
        return [self._found.get(at) for at in range(len(self._pictures))]

    def _draw(self, at: int) -> None:
        if found := _drawn(self._view, self._pictures[at]):
            self._found[at] = found

    def _feed(self, pool: Executor) -> None:
        """One figure at a time, so that none waits for a process while this one is idle."""
        with suppress(Exception):  # none is left, or `finish` will draw it
            pool.submit(int).result()  # the process has started
            while True:
                at = self._waiting.popleft()
                if found := pool.submit(_drawn_elsewhere, self._pictures[at]).result():
                    self._found[at] = found

    def _kept(self, key: str) -> Drawn | None:
        with suppress(OSError, TypeError):
            title, width, height = (read_json(self._cache / f"{key}.json") or {}).get("figure")  # type: ignore[misc]
            png, pdf = ((self._cache / f"{key}.{kind}").read_bytes() for kind in ("png", "pdf"))
            return Drawn(title, Rendered(png, pdf, width, height))
        return None

    def _keep(self) -> None:
        """One that lacked a font is drawn again next time, for the font may have come."""
        with suppress(OSError):
            self._cache.mkdir(exist_ok=True)
            for path in self._cache.iterdir():
                if path.stem not in self._keys:
                    path.unlink()
            files = {}
            for at in self._new:
                if (found := self._found.get(at)) and not found.image.lacking:
                    image = found.image
                    about = json.dumps(
                        {"figure": [found.title, image.width, image.height]}
                    ).encode()
                    for kind, content in (("png", image.png), ("pdf", image.pdf), ("json", about)):
                        files[self._cache / f"{self._keys[at]}.{kind}"] = content
            write_each(files)


@functools.cache
def _code_hash() -> bytes:
    package = PACKAGE_DIR
    files = (
        f
        for name in ("report", "results", "performance", "core")
        for f in sorted((package / name).rglob("*.py"))
    )
    settings = repr([matplotlib.__version__, sorted(_settings().items())])
    return hashlib.sha256(b"".join(map(Path.read_bytes, files)) + settings.encode()).digest()


def _key(view: View, picture: Picture) -> str:
    """A hash of all that a figure shows."""
    stored, options = view.stored, picture.options
    study = {
        key: value for key, value in view.study.items() if key not in ("methods", "extra_plugins")
    }
    key = hashlib.sha256(
        _code_hash() + repr([picture, study]).encode() + stored.digest("configurations")
    )
    if picture.kind in (*_OF_VERDICTS, "published"):
        key.update(repr([stored.manifest.get(name) for name in ("content", "files")]).encode())
        key.update(
            b"".join(stored.digest(name) for name in ("settle", "stress") if stored.has(name))
        )
    elif picture.kind != "design":
        looks = method_looks(view)
        key.update(repr([looks[name] for name in options["methods"]]).encode())
        for measure in [options["measure"]] if "measure" in options else ["coverage", "width"]:
            rows = (
                view.select(measure, options["estimand"], all_levels=True)
                .only(options["methods"])
                .rows
            )
            key.update(rows.assign(method=rows["method"].cat.codes).to_numpy(dtype=float).tobytes())
    return key.hexdigest()[:24]


def _drawn(view: View, picture: Picture) -> Drawn | None:
    try:
        figure = draw(view, picture.kind, **picture.options)
    except InputError:  # there is nothing finite to draw, which the tables show
        return None
    return Drawn(figure.heading, rendered(figure))


_view: View | None = None  # in another process


def _settings() -> dict[Any, Any]:
    """The user's settings of matplotlib, which all figures must share."""
    return {name: matplotlib.rcParams[name] for name in matplotlib.rcParams if name != "backend"}


def _open(folder: Path, manifest: dict[str, Any], settings: dict[Any, Any]) -> None:
    global _view
    matplotlib.rcParams.update(settings)
    with suppress(InputError):
        stored = StoredResults(folder)
        _view = View(stored, typeset=True) if stored.manifest == manifest else None


def _drawn_elsewhere(picture: Picture) -> Drawn | None:
    return None if _view is None else _drawn(_view, picture)
