import tomllib
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from commands import invoke
from support import BCG

import simstudy
from simstudy.cluster.backend import ClientBackend


@pytest.fixture(autouse=True)
def shared_worker(client, monkeypatch):
    monkeypatch.setattr(
        "simstudy.runner.backends.local_backend", lambda _: nullcontext(ClientBackend(client))
    )


def test_it_simulates_the_datas_own_design_and_names_the_narrowest_that_holds(tmp_path):
    frame, methods = (
        pd.read_csv(BCG),
        ["ml+wald", "sj+kh", "sj+kh-adhoc", "he+kh-adhoc", "q-profile"],
    )
    keywords = {"measure": "rr", "moderators": "ablat", "methods": methods}
    found = simstudy.calibrate(frame, **keywords, workspace=tmp_path, replicates=2000)
    with open(found.attrs["study"], "rb") as file:
        (scenario,) = tomllib.load(file)["scenario"]
    treated, controls = frame["tpos"] + frame["tneg"], frame["cpos"] + frame["cneg"]
    variances = 1 / frame["tpos"] - 1 / treated + 1 / frame["cpos"] - 1 / controls
    np.testing.assert_allclose(scenario["delta"], variances)
    assert np.ravel(scenario["moderators"]).tolist() == frame["ablat"].tolist()
    assert scenario["tau2"]["grid"][::8] == pytest.approx([0.01667, 0.785], rel=1e-3)
    real = simstudy.fit(frame, **keywords)
    pd.testing.assert_frame_equal(found[real.columns], real)

    slope = found[found["term"] == "ablat"].set_index("method")
    coverage = simstudy.run(found.attrs["study"], tmp_path).table("coverage", "beta1", by="config")
    assert slope["worst_coverage"].to_dict() == coverage.groupby("method")["value"].min().to_dict()
    assert slope.at["ml+wald", "verdict"] == "falls short"
    holding = slope[slope["verdict"] == "holds"]
    assert list(slope.index[slope["narrowest"]]) == [holding["mean_width"].idxmin()]
    assert found.set_index("method").at["q-profile", "verdict"] == "holds"


def test_it_trusts_no_method_when_none_holds(tmp_path):
    flags = ["--measure", "rr", "--method", "fe+wald", "--method", "ml+wald", "--replicates", 1000]
    text = " ".join(invoke("calibrate", BCG, *flags, "--workspace", tmp_path).stdout.split())
    assert "None can be recommended" in text and "narrowest" not in text and "It assumes" in text
