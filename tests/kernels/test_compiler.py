"""Nodes share the compiled kernels, whatever their temporary folders and their locks."""

import errno
import fcntl
import tempfile

import numpy as np

from simstudy.kernels.vector.compiler import kernel


def halve(x):
    return x / 2


def test_a_later_job_loads_what_an_earlier_one_compiled(tmp_path, monkeypatch):
    def no_flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    def compilations(job):
        (tmp_path / job).mkdir()
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / job))
        compiled = kernel(halve)
        assert (compiled(3.0), compiled(np.int8(-5))) == (1.5, -2.5)
        return compiled.stats.cache_misses.total()

    monkeypatch.setattr(fcntl, "flock", no_flock)
    monkeypatch.setattr(halve, "__module__", "simstudy.kernels.vector.quantiles")
    monkeypatch.setenv("SIMSTUDY_CACHE", str(tmp_path / "home"))
    assert (compilations("first"), compilations("second")) == (2, 0)
    next(tmp_path.glob("home/*/*.nbc")).write_bytes(b"damaged")
    assert (compilations("third"), compilations("fourth")) == (1, 0)
