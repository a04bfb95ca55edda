"""The files and packages that an R plugin uses count for its identity, and travel with it."""

import shutil

import pytest
from commands import invoke, study
from r_support import install_package, needs_r
from support import write

import simstudy
from simstudy.design.study import load_study
from simstudy.io.workspace import locate
from simstudy.runner.plan import make_plan
from simstudy.runner.stored.blocks import StoredWork
from simstudy.store.parts import Store

pytestmark = [needs_r, pytest.mark.long]

FILES = {
    "sourced.R": """
        source("R/outer.R", chdir = TRUE)
        simstudy_heterogeneity("sourced", function(data) inner())
    """,
    "R/outer.R": 'source("inner.R")',
    "R/inner.R": "inner <- function() 0.25",
    "late.R": """
        simstudy_heterogeneity("late", function(data) {
          scan(sprintf("prior_%d.txt", data$k), quiet = TRUE)
        })
    """,
    "prior_4.txt": "0.25",
    "prior_6.txt": "0.25",
    "pair.R": """
        simstudy_heterogeneity("left", function(data) 0.25)
        simstudy_heterogeneity("right", function(data) {
          as.numeric(system("sh run.sh", intern = TRUE))
        }, depends_on = "*.sh")
    """,
    "run.sh": "echo 0.25",
}
PLUGINS = ["sourced.R", "late.R", "pair.R"]
METHODS = ["sourced", "late", "left", "right"]


def tau2(folder, **keywords):
    rows = simstudy.run(folder / "s.toml", folder, **keywords).performance
    bias = rows.query("estimand == 'tau2' and measure == 'bias'").groupby("method")["value"].max()
    return (bias + 0.2).round(9).to_dict()


def outdated(folder):
    plan = make_plan(load_study(locate(folder / "s.toml", folder)))
    counts = StoredWork(plan, Store(plan.study.paths.jobs)).missing().sum(axis=0)
    return [method.name for method, count in zip(plan.code.methods, counts, strict=True) if count]


@pytest.fixture(scope="module")
def original(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    for name, text in FILES.items():
        write(folder / name, text)
    study(folder, plugins=PLUGINS, methods=METHODS, replicates=2)
    assert tau2(folder, client=client) == dict.fromkeys(METHODS, 0.25)
    return folder


@pytest.fixture
def moved(original, tmp_path):
    return shutil.copytree(original, tmp_path / "moved")


def edit(file):
    file.write_text(file.read_text().replace("0.25", "0.75"))


def test_nothing_is_computed_after_a_move(moved):
    assert outdated(moved) == []


@pytest.mark.parametrize(
    ("file", "method"), [("prior_6.txt", "late"), ("pair.R", "left"), ("run.sh", "right")]
)
def test_an_edit_outdates_only_the_method_that_it_concerns(moved, file, method):
    edit(moved / file)
    assert outdated(moved) == [method]


def test_a_file_that_r_sources_is_never_stale(moved, client):
    edit(moved / "R/inner.R")
    assert outdated(moved) == ["sourced"]
    assert tau2(moved, client=client) == dict.fromkeys(METHODS, 0.25) | {"sourced": 0.75}


@pytest.mark.slow
def test_an_upgraded_package_outdates_the_methods_that_use_it(tmp_path, monkeypatch):
    monkeypatch.setenv("R_LIBS", str(tmp_path / "usual"))
    install_package(tmp_path / "usual", "tiny", 0.25)
    install_package(tmp_path / "beside", "own", 0.25)
    write(tmp_path / "a.R", 'simstudy_heterogeneity("a", function(data) tiny::value())')
    write(
        tmp_path / "b.R",
        '.libPaths("beside")\nsimstudy_heterogeneity("b", function(d) own::value())',
    )
    file = study(tmp_path, plugins=["a.R", "b.R"], methods=["a", "b"], replicates=2)
    assert tau2(tmp_path, workers=1) == {"a": 0.25, "b": 0.25} and outdated(tmp_path) == []
    install_package(tmp_path / "usual", "tiny", 0.75, "1.1")
    assert outdated(tmp_path) == ["a"]
    assert "the version of tiny" in invoke("plan", file, "--workspace", tmp_path).output
    install_package(tmp_path / "beside", "own", 0.75)
    assert tau2(tmp_path, workers=1) == {"a": 0.75, "b": 0.75}


@pytest.mark.slow
def test_check_says_when_r_starts_a_program_and_declares_nothing(tmp_path):
    source = FILES["pair.R"].replace(', depends_on = "*.sh"', "")
    write(tmp_path / "run.sh", FILES["run.sh"])
    left, right = invoke("check", write(tmp_path / "pair.R", source)).stdout.split('"right"', 1)
    assert "depends_on" in right and "depends_on" not in left
