"""An R process that stays alive, and answers requests."""

from __future__ import annotations

import glob
import os
import re
import selectors
import shutil
import signal
import struct
import subprocess
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from simstudy.core.errors import ProcessEndedError
from simstudy.io import system
from simstudy.io.processes import SCRATCH, describe_exit, single_threaded_environment
from simstudy.plugins.identity import inputs, watching
from simstudy.plugins.identity.watching import unwatched
from simstudy.plugins.r import channel
from simstudy.plugins.r.serialisation import dumps, loads

INSTALL = (
    'Install R, for example with "apt install r-base-core" or from https://cran.r-project.org, '
    "so that Rscript is on the PATH."
)
_SOURCES = [
    Path(__file__).with_name(f"{name}.R")
    for name in ("start", "server", "registration", "identity", "watch", "session")
]
_SIZE = struct.Struct("=i")
_POLL_SECONDS = 0.0005  # for a reply, before going to sleep
_STACK_SECONDS = 2.0  # that an interrupted R has, to say where it was
R = "R"
libraries: list[str] = []  # those that R has before a plugin names others

_NEVER_RUN = ("doc", "help", "html", "include")
_VERSION = re.compile(rb"^Version:\s*(\S+)", re.M)
_PART_OF_R = re.compile(rb"^Priority:\s*base\s*$", re.M)


@unwatched()
def is_installed() -> bool:
    return shutil.which("Rscript") is not None


class RProcess:
    """It shares its parent's process group, and so ends with a sandbox that is stopped."""

    @unwatched()
    def __init__(self) -> None:
        self._process, self._requests, self._replies = channel.started(_start)
        self._waiting = getattr(selectors, "PollSelector", selectors.SelectSelector)()
        self._waiting.register(self._replies, selectors.EVENT_READ)
        self.close = weakref.finalize(self, _end, self._process, self._requests, self._replies)
        libraries[:] = self.ask("libraries")[0]

    @property
    def alive(self) -> bool:
        return self.close.alive

    def ask(self, *request: Any) -> tuple[Any, dict[str, Any] | None]:
        """Call a function of server.R. Gives its value, and its failure and warnings."""
        message = dumps(request)
        try:
            while True:
                self._send(message)
                value, remarks = self._reply()
                # A notebook's interrupt reaches an idle R too, which acts on it in the next call.
                if not (remarks and remarks["failure"] and remarks["failure"]["interrupted"]):
                    return value, remarks
        except (EOFError, ConnectionError):
            status = self._process.wait()
            self.close()
            raise ProcessEndedError(f"R ended ({describe_exit(status)})", status) from None
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt):
                self._note_where_it_is(error)
            self.close()  # its next reply would be taken for the answer to another request
            raise

    def _send(self, message: bytes) -> None:
        self._requests.write(_SIZE.pack(len(message)) + message)
        self._requests.flush()

    def _reply(self) -> Any:
        """Before it replies, R may tell of things that the plugin is about to use."""
        # To wake an idle core of a virtual machine takes longer than a quick plugin does.
        until = time.perf_counter() + _POLL_SECONDS
        while not self._waiting.select(0) and time.perf_counter() < until:
            system.yield_core()
        while True:
            (size,) = _SIZE.unpack(self._read(_SIZE.size))
            if len(message := loads(self._read(size))) == 2:
                return message
            kind, name, waits = message
            report(kind, name)
            if waits:
                self._send(b"")

    def _read(self, size: int) -> bytes:
        if len(raw := self._replies.read(size)) < size:
            raise EOFError
        return raw

    def _note_where_it_is(self, error: KeyboardInterrupt) -> None:
        if not system.IS_WINDOWS:  # where the console has told R too
            self._process.send_signal(signal.SIGINT)
        if self._waiting.select(_STACK_SECONDS):
            with suppress(Exception):
                error.add_note(call_stack(self._reply()[1]["failure"]))


def _start(ends: list[str], variables: dict[str, str], **options: Any) -> subprocess.Popen[bytes]:
    # A profile could change the numbers unnoticed, and workers would not have it.
    return subprocess.Popen(
        ["Rscript", "--no-init-file", _SOURCES[0], *ends, *_SOURCES[1:]],
        stdin=subprocess.DEVNULL,
        stdout=2,  # what a plugin prints is no data
        env=single_threaded_environment() | {"LANGUAGE": "en"} | _temporary_folder() | variables,
        **options,
    )


def _temporary_folder() -> dict[str, str]:
    """A killed R cannot tidy up, so in a sandbox it works in a folder that goes with that."""
    if folder := os.environ.get(SCRATCH):
        with suppress(OSError):
            os.makedirs(folder, 0o700, exist_ok=True)
            return {"TMPDIR": folder}
    return {}


def call_stack(failure: dict[str, Any]) -> str:
    lines = ["R's call stack (most recent call last):"]
    for call, place in zip(failure["calls"], failure["places"], strict=True):
        lines.append(f"  {call.strip()}" + f" at {place}" * bool(place))
    if failure["place"] and failure["place"] not in failure["places"]:
        lines.append(f"  ... at {failure['place']}")
    return "\n".join(lines)


def _end(process: subprocess.Popen[bytes], requests: IO[bytes], replies: IO[bytes]) -> None:
    with suppress(OSError):
        requests.close()  # an idle R then ends by itself, and tidies up
    replies.close()
    with suppress(subprocess.TimeoutExpired):
        process.wait(0.5)
    process.kill()
    process.wait()


def _description(package: str) -> bytes:
    with watching.unwatched():
        for library in libraries:
            with suppress(OSError):
                return Path(
                    library, "base" if package == R else package, "DESCRIPTION"
                ).read_bytes()
    return b""


def _version(package: str) -> str:
    found = _VERSION.search(_description(package))
    return found[1].decode() if found else inputs.ABSENT


inputs.INSTALLED_VERSION[R] = _version


def _package(name: str) -> None:
    name = R if _PART_OF_R.search(_description(name)) else name
    watching.note_version(R, name, _version(name))


def _own_package(folder: str) -> None:
    """One in a library that the plugin names counts as its files do, and travels with them."""
    watching.note_file(os.path.join(folder, "DESCRIPTION"))
    for inner, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if name not in _NEVER_RUN]
        for name in files:
            watching.note_file(os.path.join(inner, name))


def _sought(path: str) -> None:
    if os.path.isfile(path):
        watching.note_file(path)


# Python's own calls are watched, so doing here what R is about to do is a way to report it.
_REPORTS: dict[str, Callable[[str], object]] = {
    "read": watching.note_file,
    "written": lambda path: watching.note_file(path, os.O_WRONLY),
    "updated": lambda path: watching.note_file(path, os.O_RDWR | os.O_CREAT),
    "sought": _sought,
    "listed": os.listdir,
    "walked": lambda path: list(os.walk(path)),
    "matched": glob.glob,
    "started": lambda _: watching.note_process(),
    "package": _package,
    "own package": _own_package,
}


def report(kind: str, name: str) -> None:
    with suppress(OSError):  # R will meet it too
        _REPORTS[kind](name)
