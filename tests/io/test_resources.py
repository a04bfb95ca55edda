"""A run uses the cores that it was granted, and has the open files that it needs."""

import os
import resource

import pytest
from support import write

from simstudy.core.errors import InputError
from simstudy.io import processes


@pytest.mark.parametrize(
    ("variables", "groups", "files", "cores"),
    [
        ({"NCPUS": "2", "SLURM_CPUS_PER_TASK": "many"}, "0::/", {"cpu.max": "max 100000"}, 64),
        ({"SLURM_JOB_ID": "1", "SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "8"}, "", {}, 4),
        ({"SLURM_JOB_ID": "1", "SLURM_CPUS_ON_NODE": "8"}, "", {}, 8),
        ({"JOB_ID": "1", "NSLOTS": "128"}, "", {}, 64),
        ({"PBS_JOBID": "1.server", "NCPUS": "6"}, "", {}, 6),
        ({}, "0::/", {"cpu.max": "250000 100000"}, 3),
        ({}, "0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "50000 100000"}, 1),
        (
            {"SLURM_CPUS_PER_TASK": "9"},
            "4:memory:/\n3:cpu,cpuacct:/docker/1f",  # the container sees its own group as the root
            {"cpu,cpuacct/cpu.cfs_quota_us": "500000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            5,
        ),
        ({}, "1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_the_cores_are_those_granted(variables, groups, files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(processes, "CGROUPS", tmp_path)
    monkeypatch.setattr(processes, "OWN_CGROUPS", write(tmp_path / "own", groups))
    for name, text in files.items():
        write(tmp_path / name, text)
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", variables)
        assert processes.available_cores() == cores


def test_the_soft_limit_on_open_files_is_raised_and_a_low_hard_one_is_named():
    before = _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (512, hard))
        processes.allow_open_files(400, 2)
        assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] > 800
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)
    with pytest.raises(InputError, match=f"the hard limit here is {hard:,}"):
        processes.allow_open_files(hard // 2, 2)
