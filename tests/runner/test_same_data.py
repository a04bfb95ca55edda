"""All the methods of a configuration see the same data, whenever they are computed."""

import shutil
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from commands import assert_identical, invoke, performance, study
from support import sample

import simstudy
from simstudy.simulation.sample import SAME_DATA
from simstudy.store.parts import Store

MODEL = """
@simstudy.model("moving", batched=True)
def moving(rng, k, replicates, beta, tau2):
    y = rng.normal(size=(replicates, k))
    y += float(os.environ["SHIFT"]) * (k == 4)
    return simstudy.Data(y, 1.0)
"""
SCENARIO = '[[scenario]]\nmodel = "moving"\nk = { grid = [4, 6] }\nbeta = [0]\ntau2 = 0\n'


def run(folder, monkeypatch, shift, methods):
    folder.mkdir(exist_ok=True)
    monkeypatch.setenv("SHIFT", str(shift))
    keys = {"methods": methods, "replicates": 30}
    file = study(folder, MODEL, SCENARIO, **keys)
    return invoke("run", file, "--workspace", folder, "--workers", 1).stderr


def forget_digests(folder):
    """As older releases stored their work."""
    store = Store(folder / "jobs/s")
    index = store.index()
    records = store.records(index, np.arange(len(index.data)))
    shutil.rmtree(folder / "jobs/s/parts")
    (folder / "jobs/s/store.json").unlink()
    (store := Store(folder / "jobs/s")).tidy()
    store.append([record._replace(data=np.nan) for record in records])
    for part in (folder / "jobs/s/parts").iterdir():
        assert np.isnan(pq.read_table(part)["data"].to_numpy()).all()


@pytest.mark.long
@pytest.mark.parametrize("has_digests", [True, False])
def test_a_configuration_whose_data_moved_is_computed_again(tmp_path, monkeypatch, has_digests):
    run(tmp_path / "a", monkeypatch, 0, ["dl+kh"])
    if not has_digests:
        forget_digests(tmp_path / "a")
    said = run(tmp_path / "a", monkeypatch, 0, ["dl+kh", "fe+wald"])
    assert "again" not in said and "for 1 method" in said
    methods = ["dl+kh", "fe+wald", "sj+kh"]
    said = run(tmp_path / "a", monkeypatch, 1, methods)
    assert "no longer gives the data" in said and "all methods in 1 configuration" in said
    run(tmp_path / "fresh", monkeypatch, 1, methods)
    assert_identical(performance(tmp_path / "a"), performance(tmp_path / "fresh"))


def test_the_digest_sees_one_event_and_overlooks_rounding():
    found = sample("binomial", 500, k=9, size_t=500, control_risk=0.3, beta=[0.2], tau2=0.1)

    def digest_with(y):
        return replace(found, data=replace(found.data, y=y)).digest()

    moved = found.data.y.copy()
    moved[317, 4] += 1 / 150  # one more event among 150
    assert abs(digest_with(moved) - found.digest()) > 100 * SAME_DATA
    assert abs(digest_with(found.data.y[::-1]) - found.digest()) > 100 * SAME_DATA
    assert abs(digest_with(found.data.y * (1 + 4e-16)) - found.digest()) < SAME_DATA / 100


@pytest.mark.long
def test_estimates_warn_of_other_data_than_the_results_saw(tmp_path, monkeypatch, capsys):
    run(tmp_path, monkeypatch, 0, ["dl+kh"])
    monkeypatch.setenv("SHIFT", "1")
    for config, has_moved in enumerate([True, False]):
        simstudy.estimates(tmp_path / "s.toml", tmp_path, config=config)
        assert ("not those behind the results" in capsys.readouterr().err) == has_moved
