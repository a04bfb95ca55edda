"""The local scheduler lets in only those with its certificate."""

import ssl

import pytest
from commands import assert_identical, study
from distributed import Client, Security
from support import write

import simstudy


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
