"""Work in format 1 is adopted where its keys can be trusted.

Commit cdb99bc made fixtures/format-1-plugins, with `--plugin extra.py`.
"""

import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from commands import invoke, performance
from support import FIXTURES, write

import simstudy
from simstudy.core.catalogue import REGISTERED
from simstudy.design.study import load_study
from simstudy.io.workspace import locate
from simstudy.plugins.loading import load_file
from simstudy.runner.migration import old_hash, trust
from simstudy.runner.plan import make_plan
from simstudy.runner.stored.blocks import StoredWork
from simstudy.runner.stored.changes import why_computed_again
from simstudy.store.parts import Store

same_python = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="hashed by Python 3.11")
ALL = ["dl", "reml+kh", "reader", "logged", "gmm-equal"]


@pytest.fixture
def old(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIXTURES / "format-1-plugins", tmp_path / "old"))
    return tmp_path / "old"


def left(folder, **keywords):
    """The methods with work left on the built-in model, and why."""
    paths = locate("more.toml", folder)
    study = load_study(paths, ["extra.py"], **keywords)
    work = StoredWork(make_plan(replace(study, scenarios=study.scenarios[:1])), Store(paths.jobs))
    lacking = zip(study.methods, work.missing().any(axis=0), strict=True)
    return [method.name for method, lacks in lacking if lacks], " ".join(why_computed_again(work))


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_a_finished_workspace_has_nothing_to_compute(old, monkeypatch):
    edit(old / "more.toml", ', "reader"', "")
    edit(old / "more.toml", 'model = "own"\nk = 4', 'model = "two-arm-normal"\nk = 5\nsize_t = 10')
    edit(old / "more.toml", "tau2 = 0.2", 'tau2 = 0.1\nname = "again"')
    monkeypatch.setattr("simstudy.execution.sandbox.launch", None)  # so no plugin can be called
    before = performance(old, "more").query("scenario == 'two-arm-normal' and method != 'reader'")
    assert "Work left: none" in invoke("plan", "more.toml", "--plugin", "extra.py").stdout
    assert json.loads(invoke("status", "more.toml", "--json").stdout)["state"] == "done"
    assert "Nothing to compute" in invoke("run", "more.toml").stdout  # which replaces the manifest
    monkeypatch.setattr(old_hash, "_plugin_hash", lambda *_: "by another Python")
    for _ in range(2):
        assert "Nothing to compute" in invoke("run", "more.toml", "--plugin", "extra.py").stdout
        edit(old / "extra.py", "import os", "# A comment.\nimport os")
    after = performance(old, "more").query("scenario == 'two-arm-normal'")
    assert after["value"].to_numpy().tobytes() == before["value"].to_numpy().tobytes()


def test_work_from_before_the_release_is_computed_again_with_a_reason(tmp_path):
    paths = locate(
        shutil.copytree(FIXTURES / "format-1", tmp_path / "old") / "kept.toml", tmp_path / "old"
    )
    work = StoredWork(make_plan(load_study(paths)), Store(paths.jobs))
    assert work.jobs_done() == 0
    assert "for other code or settings" in why_computed_again(work)[0]


def test_a_plugin_that_reads_a_file_is_computed_again_and_no_other(old):
    methods, why = left(old)
    assert methods == ["reader"] and 'method "reader" uses "read_text"' in why


@pytest.mark.slow
@same_python
def test_an_interrupted_run_is_adopted_and_carried_on(old, client, tmp_path):
    shutil.rmtree(old / "results")
    edit(old / "extra.py", "import os", "import os  # edited since")
    edit(old / "more.toml", "replicates = 20", "replicates = 20  # edited since")
    assert "logged" in invoke("table", "more.toml", "--measure", "coverage").stdout
    fresh = shutil.copytree(old, tmp_path / "fresh", ignore=lambda *_: ["jobs", "results"])
    found, wanted = (
        simstudy.run(w / "more.toml", w, client=client, plugins=["extra.py"], replicates=23)
        for w in (old, fresh)
    )
    np.testing.assert_allclose(found.performance["value"], wanted.performance["value"], rtol=1e-9)
    store = Store(old / "jobs/more")
    index = store.index()
    records = store.records(index, np.arange(len(index.block)))
    pieces = sorted(record.replicates for record in records if record.name == "logged")
    assert pieces[:4] == [2, 2, 20, 20] and pieces[4] > 20  # the release's, and none again


def test_clean_keeps_what_is_adopted(old):
    said = invoke("clean", "more.toml").stdout
    assert "2 blocks of earlier code or options, or other levels or draws: reader\n" in said
    shutil.rmtree(old / "results")
    assert left(old)[0] == ["reader"]


@pytest.mark.parametrize(
    ("file", "before", "after", "outdated"),
    [
        ("extra.py", "np.var", "np.std", ["reader", "logged"]),
        ("extra.py", '"logged"', '"logged", version=2', ["reader", "logged"]),
        ("more.toml", '"equal"', '"inverse-variance"', ["reader", "gmm-equal"]),
        ("more.toml", "seed = 2", "seed = 2\nlevels = 0.9", ALL[1:]),
        ("more.toml", "seed = 2", "seed = 3", ALL),
    ],
)
def test_what_has_been_edited_since_is_not_adopted(old, file, before, after, outdated):
    edit(old / file, before, after)
    assert left(old)[0] == outdated


def test_a_built_in_is_adopted_whatever_its_code_until_its_revision_is_raised(old, monkeypatch):
    def change(identifier, **fields):
        part = replace(REGISTERED._built_in[identifier], **fields)
        monkeypatch.setitem(REGISTERED._built_in, identifier, part)

    model = REGISTERED.models()["two-arm-normal"].function
    private = next(name for name in model.__code__.co_names if name.startswith("_"))
    names = tuple(name.replace(private, "_renamed") for name in model.__code__.co_names)
    monkeypatch.setitem(model.__globals__, "_renamed", model.__globals__[private])
    monkeypatch.setattr(model, "__code__", model.__code__.replace(co_names=names))
    change('method "+kh"', version=9)
    methods, why = left(old)
    assert methods == [*ALL[1:3], ALL[4]]
    assert 'method "+kh" is now at version 9: reml+kh, gmm-equal.' in why


def test_the_last_results_vouch_for_hashes_of_another_processor_or_python(old, monkeypatch):
    tables = json.loads(json.dumps(old_hash._tables()))
    for table in tables.values():
        table["hashes"]["heterogeneity reml"] = "other"
    monkeypatch.setattr(old_hash, "_tables", lambda: tables)
    assert left(old)[0] == ["reader"]
    edit(old / "jobs/more/status.json", '"done",', '"interrupted",')
    assert left(old)[0] == ["reml+kh", "reader"]


@pytest.mark.parametrize(
    ("body", "trusted"),
    [
        ('open(LOG, "a").write("."); LOG.open(mode="w"); os.open(LOG, os.O_WRONLY)', True),
        ("import scipy.stats; loadings = os.path.exists(LOG)", True),
        ('open("a")', False),
        ('open(LOG, "a+")', False),
        ("table(LOG)", False),
        ("helper()", False),
        ("import beside", False),
        ('os.system("true")', False),
    ],
)
def test_any_means_of_reading_counts_against_a_plugin(tmp_path, body, trusted):
    source = f"""
    import os, simstudy
    from numpy import loadtxt as table
    def helper(): return LOG.read_bytes()
    @simstudy.method("m")
    def m(data): {body}
    """
    (part,) = load_file(write(tmp_path / "mine.py", source))
    assert (trust.doubt(part) is None) == trusted


@pytest.mark.parametrize(
    ("weights", "outdated"), [("equal", []), ("inverse-variance", ["gmm-equal"])]
)
def test_a_variant_of_an_interrupted_run_is_adopted_if_it_repeats(old, weights, outdated):
    shutil.rmtree(old / "results")
    edit(old / "more.toml", '"equal"', f'"{weights}"')
    assert [name for name in left(old)[0] if name not in ("reader", "logged")] == outdated
