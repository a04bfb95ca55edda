"""What must work alike on Windows and on Linux. `make test-windows` runs these under Wine."""

import os
import re
import shutil
import subprocess
import sys
import time

import psutil
import pytest
from commands import COMMAND, gated_keys, needs_tool, performance, stored, study, wait_until
from support import FIXTURES, write

from simstudy.io import system
from simstudy.io.files import write_atomically
from simstudy.io.lock import Locked, holding, is_held
from simstudy.plugins.identity.inputs import is_within
from simstudy.plugins.r import channel

pytestmark = pytest.mark.long
PIPES = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)  # Wine needs all three
READER = """
    from pathlib import Path
    from lib.helper import SHIFT

    @simstudy.method("reader")
    def reader(data):
        number = float((Path(__file__).parent / "data" / "number.txt").read_text())
        return {"beta0": simstudy.Estimate(value=number + SHIFT)}
    """


def started(folder, *arguments, **environment):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        [*COMMAND, *arguments], cwd=folder, env=os.environ | environment, **pipes
    )


def command(folder, *arguments, status=0, **environment):
    process = started(folder, *arguments, **environment)
    printed = b"".join(process.communicate(timeout=300)).decode(errors="replace")
    assert process.returncode == status, printed
    return printed


def with_reader(folder):
    study(folder, READER, methods=["reader"], replicates=20)
    (folder / "mine.py").write_bytes(
        (folder / "mine.py").read_text().replace("\n", "\r\n").encode()
    )
    write(folder / "data" / "number.txt", "1")
    write(folder / "lib" / "helper.py", "SHIFT = 0.3")


def bias(folder):
    return performance(folder).query("measure == 'bias'")["value"].iloc[0]


def test_an_edit_of_what_a_plugin_reads_is_seen_and_a_move_is_no_edit(tmp_path):
    with_reader(folder := tmp_path / "My Work")
    command(folder, "run", "s.toml", "--workers", "1")
    assert bias(folder) == pytest.approx(1)
    write(folder / "data" / "number.txt", "2")
    assert "number.txt" in command(folder, "run", "s.toml", "--workers", "1")
    write(folder / "lib" / "helper.py", "SHIFT = 1.3")
    command(folder, "run", "s.toml", "--workers", "1")
    assert bias(folder) == pytest.approx(3)
    folder = shutil.move(folder, tmp_path / "elsewhere")
    assert "Nothing to compute" in command(folder, "run", "s.toml")


def test_a_workspace_that_was_begun_on_windows_goes_on_without_computing(tmp_path):
    folder = shutil.copytree(FIXTURES / "windows", tmp_path / "copy")
    assert "Nothing to compute" in command(folder, "run", "s.toml")
    write(folder / "data" / "number.txt", "2")
    command(folder, "run", "s.toml", "--workers", "1")
    assert bias(folder) == pytest.approx(2)


def test_a_lock_has_one_holder_and_is_free_once_that_is_killed(tmp_path):
    code = "import pathlib, sys; from simstudy.io.lock import holding\n"
    code += "with holding(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    path = tmp_path / "a.lock"
    with subprocess.Popen([sys.executable, "-c", code, path], **PIPES) as holder:
        holder.stdout.readline()
        assert is_held(path)
        with pytest.raises(Locked, match=r"process \d+"), holding(path, 0):
            pass
        holder.kill()
    with holding(path, 10):
        assert is_held(path)
    assert not is_held(path)


def test_a_file_is_replaced_although_a_reader_has_it_open_for_a_moment(tmp_path):
    code = "import sys, time; file = open(sys.argv[1]); print(flush=True); time.sleep(1)"
    path = write(tmp_path / "a", "old")
    with subprocess.Popen([sys.executable, "-c", code, path], **PIPES) as reader:
        reader.stdout.readline()
        write_atomically(path, b"new")
    assert path.read_text() == "new"


def test_a_hung_plugin_is_named_and_ends_with_its_children(tmp_path):
    plugin = """
    import subprocess, sys

    @simstudy.method("stuck")
    def stuck(data):
        child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
        with open(f"{child.pid}.pid", "w"), open(f"{os.getpid()}.pid", "w"):
            pass
        time.sleep(600)
    """
    study(tmp_path, plugin, methods=["dl", "stuck"], time_limit=3)
    assert re.search(
        "stuck.* did not return", command(tmp_path, "run", "s.toml", "--workers", "1", status=1)
    )
    assert_gone([int(path.stem) for path in tmp_path.glob("*.pid")])


def assert_gone(pids):
    def is_alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.Error:
            return False

    assert pids
    wait_until(lambda: not any(map(is_alive, pids)), 30)


def test_a_killed_run_leaves_no_process_and_goes_on_to_the_same_figures(tmp_path):
    for name in ("killed", "whole"):
        study(tmp_path / name, **gated_keys(0.01) | {"replicates": 6000})
    folder = tmp_path / "killed"
    (folder / "gate").touch()
    with started(folder, "run", "s.toml", "--workers", "2") as run:
        wait_until(lambda: (folder / "jobs/s/parts").is_dir() and stored(folder) > 0, 240)
        children = [child.pid for child in psutil.Process(run.pid).children(recursive=True)]
        run.kill()
        assert_gone(children)
    (folder / "gate").unlink()
    time.sleep(0.5)
    for name in ("killed", "whole"):
        command(tmp_path / name, "run", "s.toml", "--workers", "1")
    assert performance(folder).equals(performance(tmp_path / "whole"))


def test_a_console_that_is_not_utf8_gets_the_table(tmp_path):
    write(tmp_path / "t.csv", "study,yi,vi\nŁuk,0.1,0.2\nB,0.5,0.1\nC,,0.1\n")
    assert "dl+wald" in command(
        tmp_path, "fit", "t.csv", "--method", "dl+wald", PYTHONIOENCODING="cp437"
    )


@pytest.mark.skipif(not system.IS_WINDOWS, reason="is about Windows")
def test_on_windows_case_does_not_count_and_queues_are_refused(tmp_path):
    assert is_within(r"C:\Work\Sub\a.txt", "c:/work") and not is_within(r"C:\Workshop", r"C:\Work")
    study(tmp_path)
    assert "from Windows" in command(tmp_path, "submit", "s.toml", "--cluster", "slurm", status=2)


@needs_tool("Rscript")
def test_r_answers_through_the_socket_that_windows_uses(tmp_path, monkeypatch):
    from simstudy.plugins.r.process import RProcess

    through_pipes = RProcess().ask("libraries")
    monkeypatch.setattr(channel, "started", channel.through_socket)
    process = RProcess()
    assert [process.ask("libraries") for _ in range(3)] == [through_pipes] * 3
    process.close()
