"""What real sites do to a run, played by stand-ins for Slurm's commands."""

import os
import signal
import time
from contextlib import contextmanager

import numpy as np
import pytest
from commands import Running, command, invoke, study, wait_until
from support import executable, write

from simstudy.cluster import study_jobs, worker_jobs
from simstudy.cluster.batch import WalltimeNear
from simstudy.cluster.profile import read_profile
from simstudy.cluster.queues import QUEUES
from simstudy.cluster.queues.common import WAITING, QueueBusy, QueuedJob
from simstudy.cluster.study_jobs import StudyJobs
from simstudy.cluster.worker_jobs import Pace, WorkerJobs
from simstudy.core.errors import IncompleteError
from simstudy.runner import submission

TIMED_OUT = "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation"
# Each cluster's jobs are lines in a file. A line of "trouble" says how the next sbatch fails.
COMMON = """
cd "$(dirname "$0")"; jobs=jobs
for word; do case $word in --clusters=*) jobs=jobs-${word#*=};; esac; done
touch $jobs trouble
"""
STAND_INS = {
    "sbatch": f"""
        trouble=$(head -1 trouble); sed -i 1d trouble
        [ "$trouble" = lost ] || echo "$$|${{word%.sh}}|PD|Priority" >> $jobs
        [ -z "$trouble" ] || {{ echo "{TIMED_OUT}" >&2; exit 1; }}""",
    "squeue": '[ $jobs = jobs ] || echo "CLUSTER: ${jobs#*-}"; cat $jobs',
    "scancel": 'for id; do sed -i "/^$id|/d" $jobs; done',
}


@pytest.fixture
def site(tmp_path, monkeypatch):
    for name, body in STAND_INS.items():
        executable(tmp_path / name, COMMON + body)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(study_jobs, "RETRY_SECONDS", (0.01, 0.02))
    for name in ("STEP_SECONDS", "QUICK_SECONDS", "UNLISTED_SECONDS", "SLOW_SECONDS"):
        monkeypatch.setattr(worker_jobs, name, 0.01)
    return tmp_path


def profile_file(site, text=""):
    return write(site / "p.toml", f'kind = "slurm"\nhost = "127.0.0.1"\n{text}')


def queued(site, file="jobs"):
    return (site / file).read_text().splitlines() if (site / file).exists() else []


@contextmanager
def keeping_jobs(site, text):
    profile = read_profile(profile_file(site, text))
    jobs = WorkerJobs(StudyJobs.of(profile, site / "s"), profile, adopt=False)
    try:
        jobs.poll([], 0)
        wait_until(lambda: jobs.poll([], 0) or jobs.reasons())
        yield jobs
    finally:
        jobs.stop()


def test_a_busy_controller_gets_each_job_once(site):
    write(site / "trouble", "lost\nlost\naccepted\naccepted\nlost\n")
    with keeping_jobs(site, "jobs = 3"):
        wait_until(lambda: len(queued(site)) >= 3)
        time.sleep(0.2)
    assert len({line.split("|")[1] for line in queued(site)}) == len(queued(site)) == 3


def test_a_controller_that_stays_busy_is_quoted(site):
    write(site / "trouble", "lost\n" * 100)
    with pytest.raises(QueueBusy, match=TIMED_OUT):
        StudyJobs("slurm", site, outage=0.1).submit({"job.sh": ""})


@pytest.mark.parametrize("directive", ["--clusters=far", "-M far", "#SBATCH --cluster far"])
def test_jobs_are_followed_on_the_cluster_of_a_directive(site, directive):
    with keeping_jobs(site, f'directives = ["{directive}"]'):
        time.sleep(0.1)
    assert (len(queued(site, "jobs-far")), queued(site)) == (1, [])


def test_status_and_cancel_follow_them_there(site):
    (work := site / "work").mkdir()
    file, profile = study(work), profile_file(site, 'directives = ["--clusters=far"]')
    invoke("submit", file, "--cluster", profile, "--workspace", work)
    assert "1 coordinator job waiting" in invoke("status", file, "--workspace", work).stdout
    assert "ended 1 batch job" in invoke("cancel", file, "--workspace", work).stdout
    assert not queued(site, "jobs-far")


@pytest.mark.parametrize(
    ("kind", "reason", "seconds", "hopeless"),
    [
        ("slurm", "QOSMaxWallDurationPerJobLimit", 0, True),
        ("slurm", "AssocMaxMemPerNode", 0, True),
        ("slurm", "QOSMaxCpuPerUserLimit", 1e6, False),
        ("slurm", "AssocMaxJobsLimit", 1e6, False),
        ("slurm", "PartitionDown", 1e6, False),
        ("pbs", "Can Never Run: Insufficient amount of resource: ncpus", 60, False),
        ("pbs", "Can Never Run: Insufficient amount of resource: ncpus", 1000, True),
        ("pbs", "Not Running: Insufficient amount of resource: ncpus", 1e6, False),
    ],
)
def test_only_a_reason_that_no_wait_cures_is_hopeless(kind, reason, seconds, hopeless):
    assert QUEUES[kind]().is_hopeless(QueuedJob("1", "", WAITING, reason), seconds) == hopeless


@pytest.mark.parametrize(
    ("text", "worked", "message"),
    [
        ("", True, None),
        ("", False, "24 coordinators in a row got no work done. The workers wait for: Priority"),
        ("nodes = 2", True, "the allocation's walltime is over"),
    ],
)
def test_coordinators_do_not_hand_over_for_ever(site, monkeypatch, text, worked, message):
    def run_study(*_, **__):
        raise WalltimeNear(worked, ["Priority"])

    monkeypatch.setattr(submission, "run_study", run_study)
    paths = map(str, (study(site / "work"), site / "work", profile_file(site, text)))
    order = submission.Submission(*paths, [], None, None, False, idle_coordinators=23)
    if message:
        with pytest.raises(IncompleteError, match=message):
            submission.coordinate(order)
    else:
        submission.coordinate(order)
        assert '"idle_coordinators": 0' in next(site.glob("work/jobs/s/logs/*.sh")).read_text()
    assert len(queued(site)) == (message is None)


@pytest.mark.parametrize("share", [0, 0.05, 1])
def test_the_queue_is_asked_twice_a_minute_at_most_and_never_ignored(share):
    pace, rng = Pace(0), np.random.default_rng(1)
    asked = [now for now in range(3600) if pace.due(now, rng.random() < share)]
    assert len(asked) <= 2 * 60 + 10 and 5 <= np.diff(asked).min() <= np.diff(asked).max() <= 45


def test_too_low_a_limit_on_open_files_is_named_before_any_job(site):
    file, profile = study(site / "work", replicates=200_000), profile_file(site, "jobs = 500")
    limit = ["sh", "-c", 'ulimit -n 1024; exec "$@"', "sh"]
    said = command(site / "work", "run", file, "--cluster", profile, prefix=limit, status=2).stderr
    assert "500 workers need 1,064 open files" in said and "at most 480 workers" in said
    assert not queued(site)


def test_ctrl_c_cancels_the_jobs_and_is_no_success(site):
    arguments = "run", study(site / "work"), "--cluster", profile_file(site)
    with Running(site / "work", *arguments) as running:
        wait_until(lambda: queued(site))
        running.process.send_signal(signal.SIGINT)
        assert "Interrupted" in running.finish(1).stderr
    assert not queued(site)
