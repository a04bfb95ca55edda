"""One holder at a time, whatever the file system makes of flock."""

import errno
import fcntl
import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from simstudy.core.errors import IncompleteError
from simstudy.io import lock
from simstudy.io.lock import Locked, confirm_locks, holding, is_held

HOLDER = """
import pathlib, socket, sys
from simstudy.io import lock
socket.gethostname, lock.TOUCH_SECONDS = lambda: sys.argv[2], 0.02
with lock.holding(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


@pytest.fixture(autouse=True, params=["localflock", "noflock"])
def file_system(request, monkeypatch):
    """Another node's flock is not seen, or flock fails as it does on Lustre."""

    def flock(*_):
        if request.param == "noflock":
            raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.lock"


@pytest.mark.parametrize("host", [socket.gethostname(), "another-node"])
def test_a_living_holder_is_named_and_a_dead_one_is_replaced(path, host, monkeypatch):
    command = [sys.executable, "-c", HOLDER, path, host]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        assert is_held(path)
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda now=time.time: now() + 3600)  # a wrong clock
            with pytest.raises(Locked, match=f"process {holder.pid} on {host}"), holding(path, 0):
                pass
        holder.kill()
    assert is_held(path) == (host == "another-node")  # which cannot be known at once
    monkeypatch.setattr(lock, "TOUCH_SECONDS", 0.02)
    monkeypatch.setattr(lock, "SILENT_SECONDS", 0.3)
    with holding(path, 0):
        assert is_held(path)
    assert not is_held(path) and os.listdir(path.parent) == ["run.lock"]


def test_of_many_who_find_a_dead_holder_one_at_a_time_gets_the_lock(path, monkeypatch):
    monkeypatch.setattr(lock, "TOUCH_SECONDS", 0.02)
    claim = path.with_suffix(".holder") / "cut-short"
    claim.parent.mkdir()
    claim.touch()
    os.utime(claim, (0, 0))
    inside = threading.Lock()

    def enter(_):
        with holding(path):
            assert inside.acquire(blocking=False)
            time.sleep(0.01)
            confirm_locks(path.parent)
            inside.release()

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(enter, range(6)))


def test_a_holder_that_was_taken_for_dead_writes_no_more_and_frees_nothing(path):
    with holding(path):
        (claim,) = path.with_suffix(".holder").iterdir()
        successor = claim.rename(claim.with_name("successor"))
        with pytest.raises(IncompleteError, match="has lost its lock"):
            confirm_locks(path.parent / "estimates")
    assert successor.exists()
