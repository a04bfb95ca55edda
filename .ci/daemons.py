"""What it takes to run a command beside a throwaway batch queue."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path


def answer(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, timeout=30).stdout.strip()


def wait_until(condition, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.3)
    return met


class Daemons(ExitStack):
    """Processes that are ended on the way out, with a temporary folder and one log."""

    def __enter__(self):
        self.home = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="queue-")))
        self._log = self.enter_context((self.home / "daemons.log").open("w"))
        return self

    def start(self, *command) -> None:
        daemon = subprocess.Popen(
            command, stdout=self._log, stderr=self._log, start_new_session=True
        )
        self.callback(daemon.wait)
        self.callback(daemon.terminate)

    def wait_for(self, condition, what: str) -> None:
        if not wait_until(condition, 60):
            sys.exit(f"{what} did not start:\n{Path(self._log.name).read_text()[-5000:]}")


@contextmanager
def private_network(kind: str, user: str | None = None):
    """This process moves to a network with loopback alone, where any port is free. What it
    mounts is private too. It can pass for another user, who then seems to own root's files."""
    if os.environ.get("SIMSTUDY_TEST_QUEUE") != kind:
        os.environ["SIMSTUDY_TEST_QUEUE"] = kind
        os.execvp("unshare", ["unshare", "--net", "--mount", sys.executable, *sys.argv])
    if os.getuid() == 0:
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        # With 127.0.0.1 alone, getaddrinfo takes the machine to have no IPv4.
        subprocess.run(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)
        if user:
            mapping = f"--map-user={user}", f"--map-group={user}"
            os.execvp("unshare", ["unshare", *mapping, sys.executable, *sys.argv])
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the daemons are ended
    with Daemons() as daemons:
        yield daemons
