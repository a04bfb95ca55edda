"""Workers on this machine, which are the coordinator's own children."""

import contextlib

import psutil
import pytest
from commands import assert_identical, command, performance, study

import simstudy
from simstudy.cluster import local


def test_they_give_the_results_of_dask_and_end_with_the_run(client, tmp_path):
    file, before = study(tmp_path), set(psutil.Process().children())
    direct = simstudy.run(file, tmp_path / "a", workers=2)
    assert set(psutil.Process().children()) <= before
    assert_identical(direct.performance, simstudy.run(file, tmp_path, client=client).performance)


def test_a_worker_that_cannot_be_served_ends_the_run_with_the_reason(tmp_path, monkeypatch):
    def relay(*_):
        raise MemoryError("no room for the reply")

    monkeypatch.setattr("simstudy.execution.sandbox.Sandbox.relay", relay)
    with pytest.raises(simstudy.IncompleteError, match="no room for the reply"):
        simstudy.run(study(tmp_path), tmp_path, workers=1)


def test_many_workers_go_through_dask(tmp_path, monkeypatch):
    """With a port for each worker and one for the scheduler, all for TLS on loopback alone."""
    file, doors, poll = study(tmp_path), {}, local._LocalDask.poll
    expected = simstudy.run(file, tmp_path / "direct", workers=2).performance
    before = listening()

    def inspect_once(backend, progress):
        if not doors:
            backend.client.wait_for_workers(2)
            addresses = [backend.client.scheduler.address, *backend.client.nthreads()]
            doors.update(announced=set(addresses), open=listening() - before)
        poll(backend, progress)

    monkeypatch.setattr(local, "MOST_WITHOUT_DASK", 1)
    monkeypatch.setattr(local._LocalDask, "poll", inspect_once)
    assert_identical(simstudy.run(file, tmp_path, workers=2).performance, expected)
    assert len(doors["announced"]) == 3
    assert {f"tls://127.0.0.1:{port}" for _, port in doors["open"]} == doors["announced"]
    assert {host for host, _ in doors["open"]} == {"127.0.0.1"}
    assert listening() <= before


def listening():
    """The ports of this process and of all that it has started."""
    found, me = set(), psutil.Process()
    for process in (me, *me.children(recursive=True)):
        with contextlib.suppress(psutil.Error):
            found |= {tuple(c.laddr) for c in process.net_connections() if c.status == "LISTEN"}
    return found


def test_a_variable_that_a_plugin_sets_as_it_loads_reaches_the_workers(tmp_path):
    plugin = """
    os.environ["GUESS"] = "0.45"

    @simstudy.heterogeneity("guess")
    def guess(data):
        return float(os.environ["GUESS"])
    """
    command(tmp_path, "run", study(tmp_path, plugin, methods=["guess"]), "--workers", 1)
    bias = performance(tmp_path).query("estimand == 'tau2' and measure == 'bias'")
    assert set(bias["value"].round(9)) == {0.25}
