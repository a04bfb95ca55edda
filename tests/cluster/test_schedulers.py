"""Our scheduler lets in only those with its certificate, and itself connects to nobody."""

import os
import socket
import ssl
from contextlib import nullcontext

import pytest
from commands import assert_identical, performance, study
from distributed import Client, Scheduler, Security
from support import write

import simstudy
from simstudy.cluster.backend import Backend
from simstudy.cluster.dask_nodes import ClosedScheduler
from simstudy.cluster.local import local_dask
from simstudy.cluster.scheduler import running_scheduler
from simstudy.core.errors import IncompleteError
from simstudy.io.workspace import locate
from simstudy.runner.run import run_study


def knock(address, security):
    with Client(address, security=security, timeout=1, set_as_default=False) as visitor:
        return visitor.submit(abs, -1).result(timeout=30)


def test_a_client_without_the_certificate_is_turned_away(client):
    address, stranger = client.scheduler.address, Security.temporary()
    assert address.startswith("tls://127.0.0.1:") and knock(address, client.security) == 1
    # The stranger trusts the scheduler, so that it is the scheduler that refuses.
    stranger.tls_ca_file = client.security.tls_ca_file
    for door, security in ((address, stranger), (address.replace("tls:", "tcp:"), None)):
        with pytest.raises((OSError, ssl.SSLError)):
            knock(door, security)


def test_an_existing_scheduler_gives_the_same_results_and_stays_up(client, tmp_path):
    write(tmp_path / "cert.pem", client.security.tls_ca_file)
    write(tmp_path / "key.pem", client.security.tls_client_key)
    profile = f"""
    kind = "existing"
    address = "{client.scheduler.address}"
    tls_ca_file = "cert.pem"
    tls_cert = "cert.pem"
    tls_key = "key.pem"
    """
    file = study(tmp_path)
    there = simstudy.run(file, tmp_path / "a", cluster=write(tmp_path / "p.toml", profile))
    assert_identical(
        there.performance, simstudy.run(file, tmp_path / "b", client=client).performance
    )


def test_a_run_needs_no_connection_from_the_scheduler_to_a_worker(client, tmp_path, monkeypatch):
    file, attempts = study(tmp_path), []
    expected = simstudy.run(file, tmp_path / "a", client=client).performance

    async def firewall(address, **_):
        attempts.append(address)
        raise ValueError("no way through")

    monkeypatch.setattr(client.cluster.scheduler.rpc, "connect", firewall)
    backend = Backend()
    backend.client, backend.threads, backend.outlives_run = client, lambda: 1, True
    run_study(locate(file, tmp_path), lambda _: nullcontext(backend))
    assert list(client.run(abs, -2).values()) == [2] and not attempts
    assert_identical(performance(tmp_path), expected)


def test_the_scheduler_takes_a_free_port_of_its_range():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        with socket.create_server(("127.0.0.1", 0)) as other:
            ports = [taken.getsockname()[1], other.getsockname()[1]]
        with running_scheduler(ports, host="127.0.0.1") as scheduler:
            assert scheduler.connection["address"] == f"tls://127.0.0.1:{ports[1]}"
            with (
                pytest.raises(IncompleteError, match=r"already in use.* a wider range"),
                running_scheduler(ports, host="127.0.0.1"),
            ):
                pass


def test_a_worker_that_dies_is_not_waited_for():
    with local_dask(1) as backend:
        backend.client.wait_for_workers(1)
        assert backend.client.run(os._exit, 1) == {}


@pytest.mark.parametrize(("workers", "seconds"), [(2, 0.5), (100, 4), (500, 20), (5000, 20)])
def test_many_workers_are_told_to_send_fewer_heartbeats(workers, seconds):
    class Eager(Scheduler):  # a patch of Dask's own class would end the tests' shared worker
        def heartbeat_worker(self):
            return {"heartbeat-interval": 0.5}

    class Ours(ClosedScheduler, Eager):
        pass

    scheduler = object.__new__(Ours)
    scheduler.workers = range(workers)
    assert scheduler.heartbeat_worker()["heartbeat-interval"] == seconds
