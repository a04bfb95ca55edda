"""`--settle` with methods whose coverage is known."""

import shutil

import pandas as pd
import pytest
from commands import assert_identical, invoke, performance, study

import simstudy
from simstudy.execution.tasks import FIRST_BLOCK
from simstudy.store.parts import Store

pytestmark = pytest.mark.long
PLUGIN = """
from scipy import special

def known(name, coverage):
    def method(data):
        half = special.ndtri((1 + coverage(data.v[:, :1])) / 2) * np.sqrt(data.v[:, :1])
        return {"beta0": simstudy.Estimate(lower=data.y[:, :1] - half, upper=data.y[:, :1] + half)}
    simstudy.method(name, batched=True)(method)

known("one-bad", lambda v: np.where(v == 17, 0.92, 0.96))
known("slightly-low", lambda v: 0.947)
known("wide", lambda v: 0.999)

@simstudy.method("z-test", batched=True)
def z_test(data):
    p = 2 * special.ndtr(-np.abs(data.y[:, 0]) / np.sqrt(data.v[:, 0]))
    return {"beta0": simstudy.Estimate(p_value=p)}
"""
SCENARIO = (
    f'[[scenario]]\nmodel = "canonical"\nk = 2\ntau2 = 0\ndelta = {{ grid = {[*range(1, 61)]} }}'
)
KEYS = {"methods": ["one-bad", "slightly-low", "wide", "z-test"], "replicates": 500}


@pytest.fixture(scope="module")
def runs(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("settle")
    file = study(folder, PLUGIN, SCENARIO, **KEYS)
    before = simstudy.run(file, folder, client=client)
    return folder, before, simstudy.run(file, folder, client=client, settle=True)


def test_it_decides_what_was_open_and_spends_nothing_else(runs):
    _, before, after = runs
    assert list(before.verdicts["verdict"]) == ["undecided", "undecided", "holds", "undecided"]
    assert list(after.verdicts["verdict"]) == ["falls short", "holds", "holds", "holds"]
    bad, low, _, test = after.verdicts.itertuples()
    assert bad.config == 16 and bad.worst_lower < 0.92 < bad.worst_upper < 0.94
    assert 0.94 <= low.worst_lower <= 0.947 and 0.05 <= test.worst_upper <= 0.06
    assert_identical(after.performance, before.performance)
    spent = (
        pd.read_parquet(after.folder / "settle.parquet").groupby(["method", "config"])["n"].max()
    )
    assert "wide" not in spent and spent["one-bad"].sum() < spent["slightly-low"].sum() / 3
    assert spent.max() + 500 <= 100_000


def test_it_is_stored_and_kept(runs, tmp_path, monkeypatch):
    folder = shutil.copytree(runs[0], tmp_path / "copy")
    monkeypatch.setattr("simstudy.runner.dispatch.backends.local_backend", None)
    flags = "s.toml", "--workspace", folder
    assert "nothing to remove" in invoke("clean", *flags).stdout
    shutil.rmtree(folder / "results")
    invoke("run", *flags)
    assert_identical(simstudy.load(folder / "results/s").verdicts, runs[2].verdicts)
    printed = invoke("run", *flags, "--settle").stdout
    assert "Nothing to compute" in printed and "3 hold, 1 fall short, 0 undecided" in printed


def test_an_interrupted_run_ends_alike_on_two_workers(runs, tmp_path):
    folder = shutil.copytree(runs[0], tmp_path / "copy")
    store = Store(folder / "jobs/s")
    index = store.index()
    store.keep_only(index, (index.block < FIRST_BLOCK + 20) | (index.configuration % 8 > 0))
    again = simstudy.run("s.toml", folder, workers=2, settle=True, quiet=True)
    assert again.manifest["content"] == runs[2].manifest["content"]
    assert_identical(again.verdicts, runs[2].verdicts)
    assert len(Store(folder / "jobs/s").index().block) == len(index.block)
    assert_identical(performance(folder), runs[1].performance)


def test_the_limit_and_the_tolerance_are_the_studys(tmp_path):
    keys = KEYS | {"methods": ["slightly-low"], "settle_replicates": 1500, "tolerance": 0.1}
    file = study(tmp_path, PLUGIN, SCENARIO, **keys)
    printed = invoke("run", file, "--workspace", tmp_path, "--settle", "--workers", 1).stdout
    assert "slightly-low for beta0 at 95%" in printed and "higher settle_replicates" in printed
    assert " on one core)" in printed
    assert simstudy.load(tmp_path / "results/s").verdicts["limit"].item() == 0.945
    assert pd.read_parquet(tmp_path / "results/s/settle.parquet")["n"].max() == 1000
