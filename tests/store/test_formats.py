"""What a release stored must open whole for ever. Never write these fixtures again: add one."""

import shutil
import subprocess

import numpy as np
import pytest
from commands import assert_identical, invoke, needs_tool
from support import FIXTURES

import simstudy
from simstudy.core.version import RESULTS_FORMAT, STORE_FORMAT
from simstudy.performance import sums
from simstudy.store.parts import Store

VERSIONS = sorted(int(path.name[7:]) for path in FIXTURES.glob("format-?"))


@pytest.fixture(params=VERSIONS)
def workspace(request, tmp_path):
    return shutil.copytree(FIXTURES / f"format-{request.param}", tmp_path / "old")


def test_every_version_has_a_fixture():
    assert list(range(1, max(STORE_FORMAT, RESULTS_FORMAT) + 1)) == VERSIONS


def test_old_results_open_whole(workspace):
    results = simstudy.load(workspace / "results/kept")
    assert set(results.performance["method"]) == {"dl", "dl+kh", "flaky"}
    assert list(results.configurations["k"]) == [4, 4]
    assert set(results.failures["message"]) == {"returned NaN"}
    assert len(results.published) == 1 and np.isfinite(results.published["z"]).all()
    flags = "--measure", "coverage", "--by", "config", "--format", "csv"
    printed = invoke("table", results.folder, *flags).stdout
    assert printed == (workspace / "coverage.csv").read_text()


def test_an_old_store_opens_whole_and_its_sums_mean_what_they_did(workspace):
    store = Store(workspace / "jobs/kept")
    index = store.index()
    assert not store.problems()
    records = store.records(index, np.flatnonzero(index.block < 2))
    own = [np.frombuffer(record.sums) for record in records if record.name == "dl+kh"]
    covered, n = (sum(one[slot] for one in own) for slot in (sums.POINT + sums.COVER, sums.N))
    table = simstudy.load(workspace / "results/kept").table("coverage", methods="dl+kh")
    assert n == 1200 and covered / n == pytest.approx(table["value"].item())


def test_a_run_in_an_old_workspace_keeps_its_work_and_its_numbers(workspace, client):
    before, parts = simstudy.load(workspace / "results/kept"), set(workspace.rglob("part-*"))
    after = simstudy.run("kept.toml", workspace, client=client)
    assert parts <= set(workspace.rglob("part-*"))
    np.testing.assert_allclose(after.performance["value"], before.performance["value"], rtol=1e-9)


def test_version_2_keeps_what_was_settled_and_what_stress_found(tmp_path, client):
    workspace = shutil.copytree(FIXTURES / "format-2", tmp_path / "old")
    before, parts = simstudy.load(workspace / "results/kept"), set(workspace.rglob("part-*"))
    verdicts, stress = before.verdicts, before.stress
    assert list(stress["value"]) == [0.906]
    assert (before.table("mse", "beta0", versus="dl+kh")["mcse"] >= 0).all()
    after = simstudy.run("kept.toml", workspace, client=client, settle=True)
    assert parts == set(workspace.rglob("part-*"))
    assert after.verdicts.equals(verdicts) and after.stress.equals(stress)


@needs_tool("Rscript")
def test_plugins_of_version_2_settled_stressed_and_measured_compute_nothing(tmp_path, client):
    workspace = shutil.copytree(FIXTURES / "format-2-plugins", tmp_path / "old")
    r = subprocess.check_output(["Rscript", "-e", "cat(format(getRversion()))"], text=True)
    if f'"{r}"' not in (workspace / "jobs/mixed/identities.json").read_text():
        pytest.skip("another version of R is a reason to compute again")

    def stored():
        files = [*workspace.rglob("part-*"), workspace / "jobs/mixed/stress.json"]
        return {file: file.read_bytes() for file in files}

    before, files = simstudy.load(workspace / "results/mixed"), stored()
    simstudy.run("mixed.toml", workspace, client=client, settle=True)
    stressed = {"methods": ["dl+kh", "r-mean", "wrapped"], "budget": 10_000}
    after = simstudy.stress("mixed.toml", workspace, client=client, **stressed)
    assert stored() == files
    for table in ("performance", "verdicts", "stress"):
        assert_identical(getattr(after, table), getattr(before, table))
