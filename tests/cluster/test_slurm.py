"""Live tests. `make test-slurm` starts a throwaway Slurm for them."""

import json
import os
import socket
import subprocess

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
from support import write

import simstudy
from simstudy.cluster.batch_queue import COORDINATOR, WORKER, BatchQueue
from simstudy.cluster.queues import RUNNING

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif("SIMSTUDY_TEST_SLURM" not in os.environ, reason="needs `make test-slurm`"),
]
KEYS = gated_keys(0.4)
PROFILE = {"kind": "slurm", "memory": "1GB", "walltime": "00:20:00", "host": "127.0.0.1"}


class Site:
    """A workspace whose path would break an unquoted script."""

    def __init__(self, root):
        self.folder = root / 'it\'s a "folder" $HOME; 100%j'
        self.file, self.gate = study(self.folder, **KEYS), self.folder / "gate"
        self.batch_queue = BatchQueue("slurm", self.folder / "jobs/s")

    def arguments(self, verb, **keys):
        lines = [f"{key} = {json.dumps(value)}" for key, value in (PROFILE | keys).items()]
        profile = write(self.folder / "p.toml", "\n".join(lines))
        return self.folder, verb, self.file, "--cluster", profile

    def submit(self, **keys):
        Running(*self.arguments("submit", **keys)).wait()

    def running(self, role):
        return {job.id for job in self.batch_queue.jobs(role) if job.state == RUNNING}

    def wait_for_progress(self):
        before = stored(self.folder)
        wait_until(lambda: stored(self.folder) > before, 180)

    def assert_finishes(self, local):
        self.gate.unlink(missing_ok=True)
        wait_until(lambda: not self.batch_queue.jobs(), 240)
        assert state(self.folder) == "done"
        assert_identical(performance(self.folder), local)
        assert not self.batch_queue.connection.parent.exists()


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    return simstudy.run(study(folder, **KEYS), folder, workers=1).performance


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    site.batch_queue.cancel(
        site.batch_queue.jobs(COORDINATOR) + site.batch_queue.jobs(WORKER), patience=0
    )


def scancel(ids, *flags):
    subprocess.run(["scancel", *flags, *ids], check=True)


def test_a_coordinator_hands_over_before_its_walltime(site, local):
    site.gate.touch()
    site.submit(coordinator_walltime="00:01:00")
    first = wait_until(lambda: site.running(COORDINATOR))
    wait_until(lambda: site.running(COORDINATOR) - first, 120)
    site.assert_finishes(local)
    assert any(
        "The run goes on in" in log.read_text() for log in site.batch_queue.logs.glob("*.log")
    )


def test_workers_that_reach_their_walltime_are_replaced(site, local):
    site.gate.touch()
    with Running(*site.arguments("run", walltime="00:01:00")) as running:
        first = wait_until(lambda: site.running(WORKER))
        wait_until(lambda: site.running(WORKER) - first, 180)
        site.gate.unlink()
        running.finish()
    site.assert_finishes(local)
    assert any("TIME LIMIT" in log.read_text() for log in site.batch_queue.logs.glob("*.log"))


def test_run_survives_cancelled_workers_and_opens_no_door(site, local):
    site.gate.touch()
    with Running(*site.arguments("run", cores=2)) as running:
        site.wait_for_progress()
        assert {address.ip for address in running.listening()} == {"127.0.0.1"}
        assert site.batch_queue.connection.stat().st_mode & 0o777 == 0o600
        (worker, *_) = running.family("execution.sandbox_process")
        assert worker.environ()["OPENBLAS_NUM_THREADS"] == "1"
        cancelled = site.running(WORKER)
        scancel(cancelled)
        wait_until(lambda: site.running(WORKER) - cancelled)
        site.gate.unlink()
        running.finish()
    site.assert_finishes(local)


def test_a_killed_coordinator_loses_its_workers_and_can_be_submitted_again(site, local):
    site.gate.touch()
    site.submit()
    site.wait_for_progress()
    assert state(site.folder) == "running"
    assert "already" in command(*site.arguments("submit"), status=1).stderr
    scancel(site.running(COORDINATOR), "--signal=KILL", "--full")
    wait_until(lambda: not site.batch_queue.jobs())
    assert state(site.folder) == "interrupted"
    site.gate.unlink()
    site.submit(jobs=2)
    site.assert_finishes(local)


def test_waiting_is_no_fault_and_cancel_spares_other_jobs(site, tmp_path):
    other = Site(tmp_path / "other")
    for place in (site, other):
        place.submit(directives=["--begin=now+3600"])
    assert state(site.folder) == "queued"
    assert (
        "1 coordinator job waiting" in invoke("status", "s.toml", "--workspace", site.folder).stdout
    )
    for place, remaining in ((other, 1), (site, 0)):
        assert "ended 1 batch job" in invoke("cancel", "s.toml", "--workspace", place.folder).stdout
        assert len(site.batch_queue.jobs()) == remaining and not other.batch_queue.jobs()
    assert state(site.folder) == "interrupted"


def test_a_rejected_partition_is_quoted(site):
    for verb in ("run", "submit"):
        message = command(*site.arguments(verb, queue="nowhere"), status=2).stderr
        assert "invalid partition specified: nowhere" in message.lower()


def assert_gives_up(site, words, **keys):
    message = command(*site.arguments("run", **keys), status=1).stderr
    assert "after 3 attempts" in message and words in message
    assert len(list(site.batch_queue.logs.glob("*.log"))) == 3 and not site.batch_queue.jobs()


@pytest.mark.parametrize("folder", ["plain", "back\\slash"])
def test_a_job_that_dies_at_start_up_has_its_log_quoted(tmp_path, folder):
    setup = ["echo no such module", "exit 3"]
    assert_gives_up(Site(tmp_path / folder), "| no such module", setup=setup)


def test_a_worker_that_cannot_reach_the_scheduler_has_its_log_quoted(site):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # held, but not listening
        port = closed.getsockname()[1]
        misdirect = f"sed -i -E 's/(127.0.0.1):[0-9]+/\\1:{port}/' jobs/s/keys/connection.json"
        assert_gives_up(site, "cannot reach the scheduler", setup=[misdirect], connect_timeout=2)


def test_a_worker_with_other_versions_is_refused(site):
    write(site.folder / "old/numba-0.1.dist-info/METADATA", "Name: numba\nVersion: 0.1\n")
    assert_gives_up(site, "numba is 0.1 there, but", setup=['export PYTHONPATH="$PWD/old"'])
