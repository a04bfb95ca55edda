"""Starts R with a line to it: a pair of pipes, or where R cannot open those, a socket."""

from __future__ import annotations

import hmac
import os
import secrets
import socket
import subprocess
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, TypeAlias

from simstudy.core.errors import ProcessEndedError
from simstudy.io.processes import describe_exit
from simstudy.io.system import IS_WINDOWS

# Takes the two ends as R names them, more of its environment, and options of `Popen`.
Start: TypeAlias = Callable[..., "subprocess.Popen[bytes]"]
Started: TypeAlias = "tuple[subprocess.Popen[bytes], IO[bytes], IO[bytes]]"


def through_pipes(start: Start) -> Started:
    """The process, and the files for requests and for replies."""
    (theirs_in, requests), (replies, theirs_out) = os.pipe(), os.pipe()
    ours, theirs = (open(requests, "wb"), open(replies, "rb")), (theirs_in, theirs_out)  # noqa: SIM115
    try:
        return start([f"/dev/fd/{end}" for end in theirs], {}, pass_fds=theirs), *ours
    finally:
        for end in theirs:
            os.close(end)


def through_socket(start: Start) -> Started:
    """Any user of the machine can call the port, so only a caller with the secret is kept."""
    secret = secrets.token_hex(16)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(0.1)
        process = start(["port", str(server.getsockname()[1])], {"SIMSTUDY_R_SECRET": secret})
        while process.poll() is None:
            with suppress(OSError), server.accept()[0] as caller:
                caller.settimeout(2)
                files: Any = caller.makefile("wb"), caller.makefile("rb")
                if hmac.compare_digest(files[1].read(len(secret)), secret.encode()):
                    caller.settimeout(None)
                    caller.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    return process, files[0], files[1]  # which keep the socket open
    raise ProcessEndedError(f"R ended ({describe_exit(process.returncode)})", process.returncode)


started = through_socket if IS_WINDOWS else through_pipes
