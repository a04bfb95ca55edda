"""Live tests. `make test-slurm`, `test-sge` and `test-condor` start a throwaway queue for them."""

import json
import os
import shutil
import socket
import subprocess

import psutil
import pytest
from commands import (
    MARK,
    SCENARIO,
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
from support import executable, write

import simstudy
from simstudy.cluster.queues.common import RUNNING, USUAL_ENVIRONMENT
from simstudy.cluster.study_jobs import COORDINATOR, WORKER, StudyJobs
from simstudy.io.files import read_json

KIND = os.environ.get("SIMSTUDY_TEST_QUEUE")
SLURM = KIND == "slurm"
pytestmark = [pytest.mark.live, pytest.mark.skipif(not KIND, reason="needs a throwaway queue")]
slurm_only = pytest.mark.skipif(not SLURM, reason="is about Slurm")
HOLD = {"slurm": "--begin=now+3600", "sge": "-h", "htcondor": "hold = true"}.get(KIND)
SHORTEST = "00:01:00" if SLURM else "00:00:40"  # Slurm counts in minutes
KEYS = gated_keys(0.4)
PROFILE = {"kind": KIND, "memory": "1GB", "walltime": "00:20:00", "host": "127.0.0.1"}


class Site:
    """A workspace whose path would break an unquoted script."""

    def __init__(self, root):
        self.folder = root / 'it\'s a "folder" $PATH; 100%j'
        self.file, self.gate = study(self.folder, **KEYS), self.folder / "gate"
        self.study_jobs = StudyJobs(KIND, self.folder / "jobs/s")

    def arguments(self, verb, **keys):
        lines = [f"{key} = {json.dumps(value)}" for key, value in (PROFILE | keys).items()]
        profile = write(self.folder / "p.toml", "\n".join(lines))
        return self.folder, verb, self.file, "--cluster", profile

    def submit(self, environment=(), **keys):
        Running(*self.arguments("submit", **keys), **dict(environment)).wait()

    def status(self):
        return read_json(self.folder / "jobs/s/status.json") or {}

    def logs(self):
        return [log.read_text() for log in self.study_jobs.logs.glob("*.log")]

    def running(self, role):
        return {job.id for job in self.study_jobs.jobs(role) if job.state == RUNNING}

    def wait_for_progress(self):
        before = stored(self.folder)
        wait_until(lambda: stored(self.folder) > before or self.status().get("error"), 180)
        assert not self.status().get("error")

    def assert_finishes(self, local):
        self.gate.unlink(missing_ok=True)
        wait_until(lambda: not self.study_jobs.jobs(), 240)
        assert state(self.folder) == "done"
        assert_identical(performance(self.folder), local)
        assert not self.study_jobs.connection.parent.exists()


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    return simstudy.run(study(folder, **KEYS), folder, workers=1).performance


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    site.study_jobs.cancel(site.study_jobs.jobs(), patience=0)


def before_sbatch(folder, body):
    """The PATH with a script that stands before the real sbatch, which it knows as $real."""
    executable(folder / "bin/sbatch", f"real={shutil.which('sbatch')}\n{body}")
    return {"PATH": f"{folder / 'bin'}:{os.environ['PATH']}"}


def test_a_coordinator_hands_over_before_its_walltime(site, local, tmp_path):
    timed_out = "Batch job submission failed: Socket timed out on send/recv operation"
    accepts_and_fails = f'"$real" "$@"; echo "sbatch: error: {timed_out}" >&2; exit 1'
    site.gate.touch()
    site.submit(
        before_sbatch(tmp_path, accepts_and_fails) if SLURM else {}, coordinator_walltime=SHORTEST
    )
    first = wait_until(lambda: site.running(COORDINATOR))
    wait_until(lambda: site.running(COORDINATOR) - first, 120)
    site.assert_finishes(local)
    assert any("The run goes on in" in log for log in site.logs())
    assert not any("already running" in log for log in site.logs())


def test_workers_that_reach_their_walltime_are_replaced(site, local):
    site.gate.touch()
    with Running(*site.arguments("run", walltime=SHORTEST)) as running:
        first = wait_until(lambda: site.running(WORKER))
        wait_until(lambda: site.running(WORKER) - first, 180)
        site.gate.unlink()
        running.finish()
    site.assert_finishes(local)
    assert not SLURM or any("TIME LIMIT" in log for log in site.logs())


def test_run_survives_cancelled_workers_and_opens_no_door(site, local):
    keys = {"cores": 2, "port": "8700-8800", "environment": [*USUAL_ENVIRONMENT, MARK]}
    site.gate.touch()
    with Running(*site.arguments("run", **keys)) as running:
        site.wait_for_progress()
        assert {address.ip for address in running.listening()} == {"127.0.0.1"}
        ends = [c for c in psutil.Process(running.process.pid).net_connections() if c.raddr]
        assert ends and all(8700 in (end.laddr.port, end.raddr.port) for end in ends)
        assert site.study_jobs.connection.stat().st_mode & 0o777 == 0o600
        (worker, *_) = running.family("execution.sandbox_process")
        assert worker.environ()["OPENBLAS_NUM_THREADS"] == "1"
        cancelled = site.running(WORKER)
        site.study_jobs.cancel(site.study_jobs.jobs(), patience=0)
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
    kill = (
        ["scancel", "--signal=KILL", "--full"] if SLURM else [site.study_jobs.queue.cancel_command]
    )
    subprocess.run([*kill, *site.running(COORDINATOR)], check=True)
    wait_until(lambda: not site.study_jobs.jobs())
    assert state(site.folder) == "interrupted"
    site.gate.unlink()
    site.submit(jobs=2)
    site.assert_finishes(local)


def test_waiting_is_no_fault_and_cancel_spares_other_jobs(site, tmp_path):
    other = Site(tmp_path / "other")
    for place in (site, other):
        place.submit(directives=[HOLD])
    assert state(site.folder) == "queued"
    assert (
        "1 coordinator job waiting" in invoke("status", "s.toml", "--workspace", site.folder).stdout
    )
    for place, remaining in ((other, 1), (site, 0)):
        assert "ended 1 batch job" in invoke("cancel", "s.toml", "--workspace", place.folder).stdout
        assert len(site.study_jobs.jobs()) == remaining and not other.study_jobs.jobs()
    assert state(site.folder) == "interrupted"


@pytest.mark.skipif(KIND == "htcondor", reason="has no partitions")
def test_a_rejected_partition_is_quoted(site):
    for verb in ("run", "submit"):
        message = command(*site.arguments(verb, queue="nowhere"), status=2).stderr
        assert ("partition specified: nowhere" if SLURM else 'queue "nowhere"') in message


def assert_gives_up(site, words, **keys):
    message = command(*site.arguments("run", **keys), status=1).stderr
    assert "after 3 attempts" in message and words in message
    assert len(site.logs()) == 3 and not site.study_jobs.jobs()


@pytest.mark.parametrize("folder", ["plain", pytest.param("back\\slash", marks=slurm_only)])
def test_a_job_that_dies_at_start_up_has_its_log_quoted(tmp_path, folder):
    setup = ["echo no such module", "exit 3"]
    assert_gives_up(Site(tmp_path / folder), "| no such module", setup=setup)


def test_a_worker_that_cannot_reach_the_scheduler_has_its_log_quoted(site):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # held, but not listening
        port = closed.getsockname()[1]
        misdirect = f"sed -i -E 's/(127.0.0.1):[0-9]+/\\1:{port}/' jobs/s/keys/connection.json"
        assert_gives_up(
            site, 'firewall is in the way, set "port"', setup=[misdirect], connect_timeout=2
        )


@slurm_only
def test_a_worker_with_other_versions_is_refused(site):
    write(site.folder / "old/numba-0.1.dist-info/METADATA", "Name: numba\nVersion: 0.1\n")
    assert_gives_up(site, "numba is 0.1 there, but", setup=['export PYTHONPATH="$PWD/old"'])


@slurm_only
@pytest.mark.parametrize(
    ("verb", "role"), [("run", "workers'"), ("submit", "coordinator's"), ("submit", None)]
)
def test_a_job_that_can_never_start_ends_the_run_with_its_reason(site, verb, role):
    if role:
        message = command(*site.arguments(verb, queue="brief"), status=2).stderr
        assert f"{role} job" in message and "| PartitionTimeLimit" in message
    else:
        site.submit(queue="brief", coordinator_walltime="00:04:00")
    wait_until(lambda: not site.study_jobs.jobs())
    assert role or (state(site.folder) == "failed" and "| PartitionTimeLimit" in site.logs()[0])


@slurm_only
def test_the_profile_wins_over_the_environment(site):
    variables = {"SBATCH_PARTITION": "brief", "SBATCH_TIMELIMIT": "3", "SBATCH_WAIT": "1"}
    variables |= {"SBATCH_ACCOUNT": "lab", "SQUEUE_PARTITION": "brief", "SCANCEL_STATE": "RUNNING"}
    site.submit(variables, directives=["--hold"])
    (job,) = site.study_jobs.jobs()
    granted = subprocess.check_output(["squeue", "-h", "-j", job.id, "-o", "%P %l %a"], text=True)
    assert granted.split() == ["main", "20:00", "lab"]
    assert "ended 1 batch job" in command(site.folder, "cancel", "s.toml", **variables).stdout
    assert not site.study_jobs.jobs()


@slurm_only
def test_one_allocation_finishes_a_study_where_jobs_may_not_submit(site, local, tmp_path):
    refusing = '[ -z "$SLURM_JOB_ID" ] && exec "$real" "$@"; echo "Access denied" >&2; exit 1'
    environment = before_sbatch(tmp_path, refusing)
    site.submit(environment)
    wait_until(lambda: not site.study_jobs.jobs())
    assert 'on Slurm "nodes"' in site.logs()[0] and "| Access denied" in site.logs()[0]

    site.gate.touch()
    site.submit(environment, nodes=3, setup=['echo "on $SLURMD_NODENAME"'])
    wait_until(lambda: site.status().get("workers") == 3, 180)
    assert len(site.study_jobs.jobs()) == 1
    site.assert_finishes(local)
    assert {"on n1", "on n2", "on n3"} <= set("".join(site.logs()).splitlines())


@slurm_only
def test_run_with_nodes_keeps_its_workers_in_one_job(site, local):
    command(*site.arguments("run", nodes=2))
    site.assert_finishes(local)
    assert len(site.logs()) == 1


@pytest.mark.skipif(KIND != "sge", reason="is about Grid Engine")
def test_a_job_in_an_error_state_has_its_reason_quoted(site):
    message = command(*site.arguments("run", directives=["-i /no/input"]), status=1).stderr
    assert "after 3 attempts" in message and "can't open /no/input" in message
    assert not site.study_jobs.jobs()


@pytest.mark.skipif(KIND != "htcondor", reason="is about HTCondor")
def test_held_jobs_have_their_reason_quoted(site):
    held = ["periodic_hold = true", 'periodic_hold_reason = "over quota"', "requirements = false"]
    message = command(*site.arguments("run", directives=held), status=1).stderr
    assert "after 3 attempts" in message and "over quota" in message
    assert not site.study_jobs.jobs()
    site.submit(directives=["periodic_hold = time() > QDate + 15", *held[1:]])
    wait_until(lambda: state(site.folder) == "failed")
    assert "over quota" in invoke("status", "s.toml", "--workspace", site.folder).stdout


@slurm_only
def test_settling_and_stress_give_on_a_queue_what_they_give_here(site, tmp_path):
    ranged = SCENARIO.replace("tau2 = 0.2", "tau2 = { range = [0, 1] }\npoints = 2")
    keys = {"methods": ["dl+kh"], "replicates": 200, "scenario": ranged}
    here = study(tmp_path / "here", **keys).parent
    study(site.folder, **keys)
    profile = site.arguments("run")[-1]
    for folder, place in ((here, ("--workers", "1")), (site.folder, ("--cluster", profile))):
        command(folder, "run", "s.toml", "--settle", *place)
        command(folder, "stress", "s.toml", "--method", "dl+kh", "--budget", "20000", *place)
    ours, theirs = (simstudy.load(folder / "results/s") for folder in (here, site.folder))
    assert (here / "results/s/settle.parquet").exists() and len(ours.stress)
    assert ours.verdicts.equals(theirs.verdicts)
    assert ours.stress.to_json() == theirs.stress.to_json()
    assert len(site.logs()) >= 2 and not site.study_jobs.jobs()
