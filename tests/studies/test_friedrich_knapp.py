"""Table 3 of Friedrich and Knapp."""

import json
import tomllib

import numpy as np
import pytest
from support import FIXTURES, ROOT

import simstudy

STUDY = ROOT / "designs" / "friedrich-knapp.toml"


def test_design_is_that_of_the_bcg_trials():
    (scenario,) = tomllib.loads(STUDY.read_text("utf-8"))["scenario"]
    bcg = json.loads((FIXTURES / "moments_and_intervals.json").read_text())["cases"]["latitude"]
    cells = np.loadtxt(STUDY.with_name("bcg.csv"), delimiter=",", skiprows=1, usecols=range(3, 7))
    assert scenario["size"] == cells.sum(axis=1).tolist()
    assert scenario["moderators"] == bcg["moderators"]
    assert scenario["delta"] == pytest.approx(bcg["v"], rel=1e-5)
    fits = simstudy.fit(bcg["y"], bcg["v"], bcg["moderators"], methods=["dl", "reml"])
    value = fits.set_index(["method", "estimand"])["value"].round(4)
    assert scenario["tau2"] == value["dl", "tau2"]
    assert scenario["beta"] == [value["reml", "beta0"], value["reml", "beta1"]]


@pytest.mark.slow
def test_reproduces_the_first_two_columns(tmp_path):
    results = simstudy.run(STUDY, tmp_path, 1)
    assert results.failures.empty
    assert results.published["z"].count() == 8
    assert results.published["z"].abs().max() <= 3
