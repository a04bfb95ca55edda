import signal

import pytest

from simstudy.core.catalogue import REGISTERED


def pytest_configure():
    # A shell's background job ignores Ctrl-C, and so would the processes that tests interrupt.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that take minutes")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "client" in item.fixturenames or item.path.parent.name == "runner":
            item.add_marker(pytest.mark.long)  # it runs whole studies
    if not config.getoption("--slow"):
        for item in items:
            if "slow" in item.keywords:
                item.add_marker(pytest.mark.skip(reason="takes minutes: `make test-slow`"))


@pytest.fixture(scope="session")
def client():
    """One real worker process, which spares most runs the start of a cluster."""
    from simstudy.cluster.local import local_dask

    with local_dask(1) as backend:
        backend.client.wait_for_workers(1)
        yield backend.client


@pytest.fixture(autouse=True)
def forget_what_a_test_registers():
    yield
    REGISTERED._own.clear()
