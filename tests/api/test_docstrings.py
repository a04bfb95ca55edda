"""The examples of the reference print what it shows."""

import doctest

import numpy as np
import pytest

import simstudy

SHOWN_BY_OTHERS = {"Fit", "SimstudyError", "InputError", "IncompleteError", "__version__"}
RUN_A_STUDY = {"run", "stress", "load", "Results", "calibrate"}
NAMES = [
    pytest.param(name, marks=[pytest.mark.long] * (name in RUN_A_STUDY))
    for name in simstudy.__all__
    if name not in SHOWN_BY_OTHERS
]


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    """One for all, so that a study which several examples run is computed once."""
    return tmp_path_factory.mktemp("docstrings")


@pytest.mark.parametrize("name", NAMES)
def test_the_examples_of_a_public_name(name, workspace, monkeypatch):
    monkeypatch.chdir(workspace)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    names = {"simstudy": simstudy, "np": np, "__name__": "__main__"}
    for test in doctest.DocTestFinder().find(getattr(simstudy, name), name, globs=names):
        runner.run(test)
    assert runner.tries and not runner.failures
