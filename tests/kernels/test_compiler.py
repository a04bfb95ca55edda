"""Nodes share the compiled kernels, whatever their temporary folders and their locks."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
import tempfile

import numpy as np
import pytest
from support import ROOT, write

from simstudy.kernels.vector import compiler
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
    file = next(tmp_path.glob("home/*/*.nbc"))  # zeros in the machine code would still load
    content = file.read_bytes()
    file.write_bytes(content[:1024] + bytes(512) + content[1536:])
    assert (compilations("fifth"), compilations("sixth")) == (1, 0)


def test_a_kernel_that_another_process_compiles_is_passed_over_and_shown(tmp_path, monkeypatch):
    monkeypatch.setattr(halve, "__module__", "simstudy.kernels.vector.quantiles")
    monkeypatch.setattr(compiler, "_cache_roots", lambda: [tmp_path])
    assert kernel(halve)(3.0) == 1.5 and not compiler.is_compiling()
    (file,) = tmp_path.glob("*/*.nbc")
    file.unlink()
    compiled = kernel(halve)
    with file.with_suffix(".lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert compiler.is_compiling()
        with compiler.without_waiting(), pytest.raises(compiler.KernelBusy):
            compiled(3.0)
    assert compiled(3.0) == 1.5 and file.exists()


KERNEL = """
from simstudy.kernels.vector.compiler import kernel
{statement}

@kernel
def answer():
    return {call}
"""
HELPER = """
from simstudy.kernels.vector.compiler import helper
from simstudy.kernels.deep.er.constants import VALUE

@helper
def value():
    return VALUE
"""


@pytest.mark.parametrize(
    ("statement", "call", "numba_is_known"),
    [
        ("from simstudy.kernels.deep.helpers import (\n    value,\n)", "value()", True),
        ("from .deep import helpers as h", "h.value()", False),
    ],
)
def test_an_edit_of_a_helper_is_noticed(tmp_path, statement, call, numba_is_known):
    """Also by numba's public cache, which serves where its internals are not as expected."""
    package = shutil.copytree(ROOT / "simstudy", tmp_path / "simstudy")
    write(package / "kernels/made_up.py", KERNEL.format(statement=statement, call=call))
    write(package / "kernels/deep/helpers.py", HELPER)
    script = f"""if True:
        import numba.core.caching as caching
        load = caching.IndexDataCacheFile.load
        if not {numba_is_known}:
            caching.IndexDataCacheFile.load = lambda self, other_name: load(self, other_name)
        from simstudy.kernels.made_up import answer
        print(answer(), answer.stats.cache_hits.total())
    """

    def answer_and_hits(value):
        write(package / "kernels/deep/er/constants.py", f"VALUE = {value}")
        variables = os.environ | {"SIMSTUDY_CACHE": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, env=variables, text=True).split()

    assert [answer_and_hits(value) for value in (1, 1, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
    assert any(tmp_path.glob("cache/**/*.nbi")) != numba_is_known


def test_the_installed_numba_is_as_expected():
    assert compiler._knows_numba()
