"""The five batch queues: their script headers, and how to submit, list and cancel jobs.

dask-jobqueue is not used. Its clusters do not reliably replace workers and leave paths unquoted,
its headers take settings from the user's jobqueue.yaml, and importing it takes over Ctrl-C.
"""

from __future__ import annotations

from simstudy.cluster.queues.common import BatchSystem
from simstudy.cluster.queues.htcondor import HTCondor
from simstudy.cluster.queues.lsf import LSF
from simstudy.cluster.queues.pbs import PBS
from simstudy.cluster.queues.sge import SGE
from simstudy.cluster.queues.slurm import Slurm

QUEUES: dict[str, type[BatchSystem]] = {
    "slurm": Slurm,
    "pbs": PBS,
    "sge": SGE,
    "lsf": LSF,
    "htcondor": HTCondor,
}
