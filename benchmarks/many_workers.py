"""How busy hundreds of real Dask workers are kept, over TLS on loopback, by a plugin that sleeps.

Many workers share a process. Each runs its tasks in its own thread, for there is no memory here
for hundreds of sandboxes.
"""

import asyncio
import json
import logging
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from unittest import mock

import psutil

from benchmarks.meters import ROOT, grid_study
from simstudy.cluster.backend import Backend
from simstudy.cluster.batch import OPEN_FILES
from simstudy.io.processes import allow_open_files, collect_garbage_seldom
from simstudy.io.workspace import locate
from simstudy.runner.dispatch.dispatcher import Dispatcher
from simstudy.runner.run import run_study

TO_A_PROCESS = 125
SLEEP = 0.5  # seconds for a replicate
PLUGIN = f"""
import time, simstudy

@simstudy.method("sleeper")
def sleeper(data):
    time.sleep({SLEEP})
    return {{"beta0": simstudy.Estimate(value=data.y[0])}}
"""


def host_workers(count):
    """The main function of a process of workers."""
    import dask

    from simstudy.cluster.dask_nodes import SETTINGS, ClosedWorker, security_from
    from simstudy.execution import sandbox
    from simstudy.plugins.shipping.shipment import unpack
    from simstudy.simulation.evaluate import Monitor

    collect_garbage_seldom()  # as a real worker does
    codes = {}

    def start(self):
        if not codes:
            codes["study"] = unpack(self._shipment, self._mirror, self._fetch)[0]

    def relay(self, request, hung):
        function, arguments = pickle.loads(request)
        return sandbox.RESULT + pickle.dumps((function(codes["study"], *arguments, Monitor()), {}))

    async def work(connection, scratch):
        options = {"nthreads": 1, "memory_limit": 0, "protocol": "tls", "host": "127.0.0.1"}
        options |= {"local_directory": scratch, "dashboard": False}
        security = security_from(connection["certificate"], connection["key"])
        for _ in range(count):
            await ClosedWorker(connection["address"], security=security, **options)
        await asyncio.to_thread(sys.stdin.read)

    sandbox.Sandbox.start, sandbox.Sandbox.relay = start, relay
    allow_open_files(count, 8)
    dask.config.set(SETTINGS)
    logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
    asyncio.run(work(*json.loads(sys.stdin.readline())))


@contextmanager
def hosted(workers):
    from simstudy.cluster.scheduler import running_scheduler

    allow_open_files(workers, OPEN_FILES)
    hosts = []
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory())
        scheduler = stack.enter_context(running_scheduler(host="127.0.0.1", worker_ttl="5 minutes"))
        for first in range(0, workers, TO_A_PROCESS):
            command = [sys.executable, "-m", __name__, str(min(TO_A_PROCESS, workers - first))]
            host = stack.enter_context(subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE))
            stack.callback(host.kill)
            hosts.append(host)
            host.stdin.write(json.dumps([scheduler.connection, scratch]).encode() + b"\n")
            host.stdin.flush()
        while scheduler.threads() < workers:  # Dask's own wait lists them all ten times a second
            assert all(host.poll() is None for host in hosts)
            time.sleep(0.2)
        backend = Backend()
        backend.client, backend.threads = scheduler.client, scheduler.threads
        yield backend


def measure(folder, workers=500, jobs=3300, replicates=50):
    collect_garbage_seldom()  # as the command does
    (folder / "sleeper.py").write_text(PLUGIN)
    keys = {"replicates": replicates, "methods": ["sleeper"], "plugins": ["sleeper.py"]}
    file, run, found = grid_study(folder, "many", jobs, **keys), Dispatcher.run, {}

    def clocked(self, work):
        self._backend = self._start()
        wall, processor = time.perf_counter(), time.process_time()
        run(self, work)
        found["wall"] = time.perf_counter() - wall
        found["processor"] = time.process_time() - processor
        found["tasks"], found["files"] = self.bundles, psutil.Process().num_fds()

    with mock.patch.object(Dispatcher, "run", clocked):
        summary = run_study(locate(file, folder), lambda _: hosted(workers), quiet=True)
    assert summary.computed == jobs and not summary.problems
    wall, peak = found["wall"], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    busy = jobs * replicates * SLEEP / (workers * wall)
    yield f"{workers} workers, first task to last", f"{busy:.1%} busy for {wall:.0f} s"
    yield "tasks", f"{found['tasks'] / wall:.0f} a second"
    share = found["processor"] / wall
    yield "the coordinator", f"{share:.0%} of a core, {peak:.0f} MB, {found['files']} open files"


if __name__ == "__main__":
    host_workers(int(sys.argv[1]))
