"""Runs that are cut short, and stores that are damaged."""

import json
import os
import shutil
import signal

import pytest
from commands import (
    Running,
    assert_identical,
    command,
    gated_keys,
    invoke,
    performance,
    state,
    stored,
    study,
    wait_until,
)

import simstudy
from simstudy.core.streams import BLOCK
from simstudy.store.parts import Store

pytestmark = pytest.mark.long

KEYS = gated_keys(0.03)


@pytest.fixture(scope="module")
def whole(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    for replicates in (BLOCK, None):  # two parts
        simstudy.run(study(folder, **KEYS), folder, client=client, replicates=replicates)
    return folder


def started(folder):
    (folder / "gate").touch()
    return Running(folder, "run", study(folder, **KEYS), "--workers", 1)


def resume(folder, client, whole):
    (folder / "gate").unlink(missing_ok=True)
    assert_identical(simstudy.run("s.toml", folder, client=client).performance, performance(whole))


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 1), (signal.SIGKILL, -9)])
def test_a_stopped_coordinator_leaves_its_work_and_no_process(
    whole, client, tmp_path, number, status
):
    with started(tmp_path) as running:
        before = wait_until(lambda: stored(tmp_path))
        os.killpg(running.process.pid, number)
        assert "Traceback" not in running.finish(status).stderr
    assert stored(tmp_path) >= before and state(tmp_path) == "interrupted"
    table = invoke("table", "s.toml", "--measure", "bias", "--workspace", tmp_path)
    assert "The run is not finished" in table.stderr
    resume(tmp_path, client, whole)


def test_a_coordinator_killed_as_its_workers_start_leaves_no_process(tmp_path):
    with started(tmp_path) as running:
        wait_until(lambda: running.family("sandbox_process"))
        running.process.kill()
        assert not running.finish(-9).family()


def test_a_killed_worker_is_replaced_and_a_second_run_is_turned_away(whole, tmp_path):
    with started(tmp_path) as running:
        wait_until(lambda: stored(tmp_path))
        assert state(tmp_path) == "running"
        assert not running.listening()
        second = invoke("run", "s.toml", "--workspace", tmp_path, status=1)
        assert f"already running (process {running.process.pid} " in second.stderr
        (worker,) = running.family("sandbox_process")
        worker.kill()
        (tmp_path / "gate").unlink()
        running.finish()
    assert_identical(performance(tmp_path), performance(whole))


def test_cancel_stops_a_local_run(tmp_path):
    with started(tmp_path) as running:
        wait_until(lambda: stored(tmp_path))
        assert "Stopped s." in invoke("cancel", "s.toml", "--workspace", tmp_path).stdout
        running.finish(1)


@pytest.mark.parametrize("damage", ["damaged", "missing"])
def test_only_the_work_of_a_damaged_part_is_done_again(whole, client, tmp_path, capsys, damage):
    folder = shutil.copytree(whole, tmp_path / "copy")
    part, *others = sorted((folder / "jobs/s/parts").iterdir(), key=os.path.getsize)
    os.truncate(part, 700) if damage == "damaged" else part.unlink()
    resume(folder, client, whole)
    assert f"{part.name} is {damage}. Its work will be done again" in capsys.readouterr().err
    assert all(path.exists() for path in others)
    blocks = Store(folder / "jobs/s").index()
    assert (blocks.replicates == BLOCK).sum() == 2 * 2 * 2000 // BLOCK  # each whole block once


def test_a_full_disk_keeps_the_finished_work_and_the_earlier_results(whole, client, tmp_path):
    folder = shutil.copytree(whole, tmp_path / "copy")
    before, file = stored(folder), study(folder, **KEYS | {"methods": ["*+kh", "gated"]})
    no_room = ["sh", "-c", 'ulimit -f 8; exec "$@"', "sh"]  # writes then fail, as on a full disk
    message = command(folder, "run", file, "--workers", 1, prefix=no_room, status=1).stderr
    assert "cannot write to" in message and "Finished work is kept" in message
    assert "Traceback" not in message and stored(folder) >= before
    assert_identical(performance(folder), performance(whole))
    study(folder, **KEYS)
    resume(folder, client, whole)


@pytest.mark.parametrize("file", ["jobs/s/store.json", "results/s/manifest.json"])
def test_a_newer_format_is_refused_and_left_alone(whole, tmp_path, file):
    folder = shutil.copytree(whole, tmp_path / "copy")
    (folder / file).write_text(json.dumps(json.loads((folder / file).read_text()) | {"format": 99}))
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    assert "format 99" in invoke("run", "s.toml", "--workspace", folder, status=2).stderr
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before


def test_results_stay_readable_if_their_writer_dies_between_two_renames(whole, client, tmp_path):
    folder = shutil.copytree(whole, tmp_path / "copy")
    (folder / "results/s/notes.txt").write_text("mine")
    (folder / "results/s").rename(folder / "results/.s.old")
    assert_identical(simstudy.load(folder / "results/s").performance, performance(whole))
    resume(folder, client, whole)
    assert (folder / "results/s/notes.txt").read_text() == "mine"
