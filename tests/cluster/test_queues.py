"""The five queues' scripts, and what is made of their commands' output."""

import getpass
import json
import os
import re
import subprocess

import dask
import pytest
from commands import invoke, study
from support import ROOT, executable, write

from simstudy.cluster.profile import read_profile
from simstudy.cluster.queues import QUEUES
from simstudy.cluster.queues.common import RUNNING, STUCK, WAITING, QueueBusy
from simstudy.cluster.study_jobs import StudyJobs

PROFILE = (
    'cores = 4\nmemory = "8GiB"\nwalltime = "1-01:30:00"\naccount = "acc"\nsetup = ["umask 22"]\n'
)
HEADERS = {
    "slurm": ["-J job", "-p short", "-A acc", "--cpus-per-task=4", "--mem=8G", "-t 25:30:00"],
    "pbs": [
        "-N job",
        "-q short",
        "-A acc",
        "-l select=1:ncpus=4:mem=8192MB",
        "-l walltime=25:30:00",
    ],
    "sge": ["-N job", "-q short", "-P acc", "-pe smp 4", "-l mem_free=2048M", "-l h_rt=25:30:00"],
    "lsf": ["-J job", "-q short", '-P "acc"', "-n 4", '-R "span[hosts=1]"', "-W 25:30"],
    "htcondor": ["batch_name = job", "accounting_group = acc", "allowed_job_duration = 91800"],
}
PREFIXES = {"slurm": "#SBATCH ", "pbs": "#PBS ", "sge": "#$ ", "lsf": "#BSUB ", "htcondor": ""}
USER = getpass.getuser()
LISTINGS = {
    "slurm": ("squeue", "1|ours-a|R|None\n2|ours-b|PD|Priority\n3|theirs|R|None"),
    "pbs": (
        "qstat",
        "".join(
            f"Job Id: {n}\n    Job_Name = {name}\n"
            f"    Job_Owner = {user}@login\n    job_state = {s}\n\n"
            for n, name, user, s in [
                (1, "ours-a", USER, "R"),
                (2, "our\n\ts-b", USER, "Q"),
                (3, "theirs", USER, "R"),
            ]
        ),
    ),
    "sge": (
        "qstat",
        "<job_info>"
        + "".join(
            f"<job_list><JB_job_number>{n}</JB_job_number><JB_name>{name}</JB_name>"
            f"<state>{state}</state></job_list>"
            for n, name, state in [(1, "ours-a", "r"), (2, "ours-b", "qw"), (3, "theirs", "r")]
        )
        + "</job_info>",
    ),
    "lsf": ("bjobs", "1 ours-a RUN\n2 ours-b PEND\n3 theirs RUN"),
    "htcondor": (
        "condor_q",
        "".join(f"{job} undefined undefined\n" for job in ("1 ours-a 2", "2 ours-b 1", "3 x 2")),
    ),
}


@pytest.mark.parametrize("kind", QUEUES)
def test_a_script_asks_for_the_profile_and_keeps_paths_as_text(kind, tmp_path, monkeypatch):
    folder = tmp_path / 'it\'s "here" $(touch spoilt) `touch spoilt`'
    python = executable(folder / "python", 'printf "%s\\n" "$PWD" "$OMP_NUM_THREADS" "$@"')
    queue = 'queue = "short"' * (kind != "htcondor")
    text = f'kind = "{kind}"\npython = {json.dumps(str(python))}\n{PROFILE}{queue}'
    monkeypatch.chdir(folder)
    study_jobs = StudyJobs(kind, folder)
    files = study_jobs.worker_files(read_profile(write(folder / "p.toml", text)), "job")
    lines = list(files.values())[-1].splitlines()
    assert {PREFIXES[kind] + line for line in HEADERS[kind]} <= set(lines)
    assert "\numask 22\n" in files["job.sh"]
    said = subprocess.check_output(["bash", "-c", files["job.sh"]], cwd=tmp_path, text=True)
    assert said.splitlines()[:2] == [str(folder), "1"]
    assert said.splitlines()[-3:] == [str(study_jobs.connection), "job", "4"]
    assert not list(tmp_path.rglob("spoilt"))


@pytest.mark.parametrize("kind", QUEUES)
def test_only_our_own_jobs_are_listed(kind, tmp_path, monkeypatch):
    name, output = LISTINGS[kind]
    (tmp_path / "output").write_text(output)
    executable(tmp_path / name, f"cat {tmp_path}/output")
    executable(tmp_path / "qselect", "echo 1 2 3")
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    found = [job[:3] for job in QUEUES[kind]().jobs("ours-")]
    assert found == [("1", "ours-a", RUNNING), ("2", "ours-b", WAITING)]


@pytest.mark.parametrize("kind", QUEUES)
def test_a_dry_run_of_each_bundled_profile_prints_scripts_and_writes_nothing(kind, tmp_path):
    profile = ROOT / "cluster" / f"{kind}.toml"
    said = invoke(
        "submit", study(tmp_path), "--cluster", profile, "--dry-run", "--workspace", tmp_path
    )
    assert re.findall(r"run_main\W+simstudy\.([\w.]+)", said.stdout) == [
        "cli.coordinator",
        "cluster.job_main",
    ]
    assert os.listdir(tmp_path) == ["s.toml"]


def header(folder, kind, keys=""):
    profile = read_profile(write(folder / "p.toml", f'kind = "{kind}"\nmemory = "2GiB"\n{keys}'))
    return QUEUES[kind]().header(profile, "job").replace(PREFIXES[kind], "").splitlines()


def test_lsf_is_told_the_unit_and_reserves_the_memory(tmp_path):
    assert {"-M 2048MB", '-R "rusage[mem=2048MB]"'} <= set(header(tmp_path, "lsf"))


def test_pbs_writes_the_log_while_the_job_runs(tmp_path):
    assert "-k oed" in header(tmp_path, "pbs")


@pytest.mark.parametrize(
    ("kind", "directive", "ours"),
    [
        ("slurm", "--mem-per-cpu=1G", "--mem=2G"),
        ("slurm", "--time=5", "-t 01:00:00"),
        ("pbs", "-l select=1:ncpus=1:model=a", "-l select=1:ncpus=1:mem=2048MB"),
        ("sge", "-l mem_free=1G", "-l mem_free=2048M"),
        ("lsf", "-R rusage[mem=100]", '-R "rusage[mem=2048MB]"'),
        ("htcondor", "Request_Disk = 5G", "request_disk = 1G"),
    ],
)
def test_a_line_of_ours_can_be_replaced_or_omitted(kind, directive, ours, tmp_path):
    others = header(tmp_path, kind)
    others.remove(ours)
    assert header(tmp_path, kind, f"directives = [{directive!r}]") == [*others, directive]
    assert header(tmp_path, kind, f"omit = [{ours[:-2]!r}]") == others


@pytest.mark.parametrize("kind", ["pbs", "sge", "htcondor"])
@pytest.mark.parametrize(
    ("key", "expected"),
    [("", "a $b||loaded"), ('environment = ["TOKEN", "MODULESHOME"]', "|secret|loaded")],
)
def test_a_job_finds_its_programs_and_gets_no_secret_unasked(
    kind, key, expected, tmp_path, monkeypatch
):
    write(tmp_path / "init/bash", "module() { export MODULE=${1}ed; }")
    for name, value in {"R_LIBS": "a $b", "TOKEN": "secret", "MODULESHOME": tmp_path}.items():
        monkeypatch.setenv(name, str(value))
    python = executable(tmp_path / "python", 'echo "$R_LIBS|$TOKEN|$MODULE"')
    text = f'kind = "{kind}"\npython = "{python}"\nsetup = ["module load"]\n{key}'
    files = StudyJobs(kind, tmp_path).worker_files(
        read_profile(write(tmp_path / "p.toml", text)), "job"
    )
    said = subprocess.check_output(["/bin/bash", "-c", files["job.sh"]], env={}, text=True)
    assert said.strip() == expected


PBS_HELD = "Job Id: 1\n    Job_Name = ours-a\n    job_state = H\n    comment = "


@pytest.mark.parametrize(
    ("kind", "listed", "reason", "state"),
    [
        ("htcondor", "1 ours-a 5 34 ", "Job has gone over its memory limit", STUCK),
        ("htcondor", "1 ours-a 5 1 ", "via condor_hold (by user me)", WAITING),
        ("pbs", PBS_HELD, "job held, too many failed attempts to run", STUCK),
        ("pbs", PBS_HELD, "Job held by me", WAITING),
    ],
)
def test_a_held_job_is_stuck_unless_its_owner_held_it(
    kind, listed, reason, state, tmp_path, monkeypatch
):
    executable(tmp_path / LISTINGS[kind][0], f"echo '{listed}{reason}'")
    executable(tmp_path / "qselect", "echo 1")
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    (job,) = QUEUES[kind]().jobs("ours-")
    assert (job.state, job.reason) == (state, reason)


def test_a_schedd_that_cannot_be_found_is_asked_again(tmp_path, monkeypatch):
    fails = """echo "Error: Can't find address of local schedd" >&2; exit 1"""
    executable(tmp_path / "condor_q", f"[ -e {tmp_path}/up ] && exit; touch {tmp_path}/up; {fails}")
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with pytest.raises(QueueBusy):
        QUEUES["htcondor"]().jobs("ours-")
    assert not QUEUES["htcondor"]().jobs("ours-")


def test_a_dry_run_shows_all_that_is_taken_from_the_environment(tmp_path, monkeypatch):
    for name, value in {"ACCOUNT": "lab", "CLUSTERS": "far", "PARTITION": "ignored"}.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    monkeypatch.setitem(dask.config.config, "jobqueue", {"slurm": {"queue": "ignored"}})
    profile = write(tmp_path / "p.toml", 'kind = "slurm"\nnodes = 3\ncores = 4')
    said = invoke("submit", study(tmp_path), "--cluster", profile, "--dry-run", "--workers", 17)
    wanted = ["-A lab", "--nodes=5", "--ntasks-per-node=1", "--cpus-per-task=4", "--mem=5723M"]
    assert {f"#SBATCH {line}" for line in wanted} <= set(said.stdout.splitlines())
    assert "# Submitted with: sbatch --clusters=far " in said.stdout
    assert "exec srun --nodes=5 " in said.stdout and "ignored" not in said.stdout


def test_pbs_is_asked_about_our_jobs_alone(tmp_path, monkeypatch):
    (tmp_path / "output").write_text(LISTINGS["pbs"][1])
    record = f'echo "${{0##*/}} $*" >> {tmp_path}/asked'
    executable(tmp_path / "qselect", f"{record}; echo 1 2 3 4")
    ended = "qstat: 4 Job has finished, use -x or -H to obtain historical job information"
    executable(tmp_path / "qstat", f"{record}; cat {tmp_path}/output; echo {ended} >&2; exit 35")
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    queue = QUEUES["pbs"]("far")
    assert len(queue.jobs("ours-")) == len(queue.jobs("ours-")) == 2
    selection = f"qselect -u {USER} -q @far"
    asked = [selection, "qstat -f 1 2 3 4", selection, "qstat -f 1 2 4"]
    assert (tmp_path / "asked").read_text().splitlines() == asked


@pytest.mark.parametrize("verb", ["run", "submit"])
def test_a_missing_sbatch_is_named(verb, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    said = invoke(verb, study(tmp_path), "--cluster", "slurm", "--workspace", tmp_path, status=2)
    assert "sbatch: command not found" in said.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('kind = "torque"', "'slurm', 'pbs'"),
        ('kind = "slurm"\ncore = 2', 'Did you mean "cores"?'),
        ('kind = "slurm"\nmemory = "8"', "with its unit"),
        ('kind = "slurm"\nwalltime = "30:00"', "a walltime is written as"),
        ('kind = "slurm"\nqueue = "a; b"', "must be one word"),
        ('kind = "slurm"\ndirectives = ["--job-name=x"]', "sets the name or the log"),
        ('kind = "slurm"\ndirectives = ["-M a,b"]', 'on one cluster, not on "a,b"'),
        ('kind = "slurm"\nport = "8800-8700"', 'a range such as "8700-8800"'),
        ('kind = "slurm"\nomit = ["--output"]', "by which simstudy knows its jobs"),
        ('kind = "pbs"\nenvironment = ["A=1"]', "the names of variables"),
        ('kind = "slurm"\nport = 70000', "up to 65535"),
        ('kind = "slurm"\nnodes = 2\njobs = 2', 'Leave out "jobs"'),
        ('kind = "pbs"\nnodes = 2', 'only for kind = "slurm"'),
        ('kind = "existing"\naddress = "tcp://127.0.0.1:1"', "without TLS"),
    ],
)
def test_a_bad_profile_is_refused(text, message, tmp_path):
    profile = write(tmp_path / "p.toml", text)
    said = invoke("submit", study(tmp_path), "--cluster", profile, "--dry-run", status=2)
    assert said.stderr.startswith(f"{profile}: ") and message in said.stderr


def test_a_path_that_grid_engine_would_change_is_refused(tmp_path):
    file = study(tmp_path / "$HOME")
    arguments = file, "--cluster", "sge", "--dry-run", "--workspace", file.parent
    assert "would replace $HOME" in invoke("submit", *arguments, status=2).stderr
