"""All that must differ between Windows and POSIX: locks on files, child processes and limits."""

from __future__ import annotations

import math
import os
import signal
import subprocess
import sys
import time
import weakref
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing import connection
from pathlib import Path
from typing import IO, Any

IS_WINDOWS = sys.platform == "win32"
# How a closed terminal or a queue asks a process to end.
ENDING_SIGNALS = (signal.SIGTERM, getattr(signal, "SIGBREAK" if IS_WINDOWS else "SIGHUP"))

if sys.platform == "win32":
    import ctypes
    import msvcrt
    from ctypes import wintypes

    import psutil

    _OPEN_SECONDS = 10.0  # that a reader or a virus scanner may keep a file from being replaced
    _windows = ctypes.WinDLL("kernel32", use_last_error=True)
    _windows.CreateJobObjectW.restype = wintypes.HANDLE

    def lock(file: IO[Any], *, shared: bool = False, wait: bool = False) -> bool:
        """False if another process has it. Windows has no shared lock."""
        while True:
            try:
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
                return True
            except PermissionError:
                if not wait:
                    return False
            time.sleep(0.1)

    def unlock(file: IO[Any]) -> None:
        with suppress(OSError):
            msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)

    def replace(source: Path, target: Path) -> None:
        """Windows refuses while either file is open."""
        deadline = time.monotonic() + _OPEN_SECONDS
        while time.monotonic() < deadline:
            with suppress(PermissionError):
                return os.replace(source, target)
            time.sleep(0.02)
        os.replace(source, target)

    def is_own(path: Path) -> bool:
        """The folders in question are in the user's profile, which others cannot write to."""
        return True

    def process_table() -> str | None:
        return "windows"

    def start_time(pid: int) -> str | None:
        with suppress(psutil.Error):
            return f"{psutil.Process(pid).create_time():.2f}"
        return None

    def _job_around(process: int) -> Any:
        """A job, whose processes and their children all end when its handle is closed."""
        job = wintypes.HANDLE(_windows.CreateJobObjectW(None, None))
        limits = (wintypes.DWORD * 36)()  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, on 64 bits
        limits[4] = 0x2000  # its LimitFlags: JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
        if not (
            _windows.SetInformationJobObject(job, 9, limits, ctypes.sizeof(limits))
            and _windows.AssignProcessToJobObject(job, wintypes.HANDLE(process))
        ):
            raise ctypes.WinError(ctypes.get_last_error())
        return job

    def start_apart(command: Sequence[str], handle: int | None = None, **options: Any) -> Any:
        handles = [] if handle is None else [handle]
        for one in handles:
            os.set_handle_inheritable(one, True)
        startup = subprocess.STARTUPINFO(lpAttributeList={"handle_list": handles})
        flags = subprocess.CREATE_NEW_PROCESS_GROUP
        process: Any = subprocess.Popen(
            command, startupinfo=startup, creationflags=flags, **options
        )
        job = _job_around(int(process._handle))
        process.end_job = weakref.finalize(process, _windows.CloseHandle, job)
        return process

    def kill_with_children(process: Any) -> None:
        process.kill()
        process.end_job()

    def inherited_connection(handle: int) -> Any:
        os.set_handle_inheritable(handle, False)
        return connection.PipeConnection(handle)

    def end_with_parent(scratch: str) -> None:
        """The parent's job sees to that. One of our own has the children that a launcher let go."""
        _job_around(-1)

    def open_files_limit() -> float:
        return math.inf

    def raise_open_files_limit(wanted: int) -> None:
        """Windows has no such limit on sockets and pipes."""

    def yield_core() -> None:
        time.sleep(0)

else:
    import fcntl
    import resource

    def lock(file: IO[Any], *, shared: bool = False, wait: bool = False) -> bool:
        """False if another process has it. An `OSError` says that there are no locks here."""
        kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        try:
            fcntl.flock(file, kind if wait else kind | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def unlock(file: IO[Any]) -> None:
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_UN)

    def replace(source: Path, target: Path) -> None:
        source.replace(target)

    def is_own(path: Path) -> bool:
        return path.stat().st_uid == os.getuid()

    def process_table() -> str | None:
        """The same for those processes of a machine that can see each other."""
        try:
            boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
            return f"{boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
        except OSError:
            return None

    def start_time(pid: int) -> str | None:
        """It tells a process from a later one with the same number. None if it has ended."""
        try:
            state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        except OSError:
            return None
        return None if state in b"ZX" else fields[18].decode()

    def start_apart(command: Sequence[str], handle: int | None = None, **options: Any) -> Any:
        """A process that Ctrl-C does not reach, and that inherits one end of a connection."""
        handles = [] if handle is None else [handle]
        return subprocess.Popen(command, pass_fds=handles, start_new_session=True, **options)

    def kill_with_children(process: Any) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)

    def inherited_connection(handle: int) -> Any:
        os.set_inheritable(handle, False)
        return connection.Connection(handle)

    def end_with_parent(scratch: str) -> None:
        """A shell outlives a plugin that never lets go of the interpreter. When the parent dies and
        standard input closes, it removes the folder and kills this process group."""
        subprocess.Popen(["/bin/sh", "-c", 'read _; rm -rf "$0"; kill -s KILL 0', scratch])

    def open_files_limit() -> float:
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        return math.inf if hard == resource.RLIM_INFINITY else hard

    def raise_open_files_limit(wanted: int) -> None:
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if soft != resource.RLIM_INFINITY and wanted > soft:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))

    def yield_core() -> None:
        os.sched_yield()
