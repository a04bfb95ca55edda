"""A plugin gives the same numbers whenever and wherever it runs, or the run says otherwise."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from commands import assert_identical, invoke, study
from r_support import install_package, needs_r, r_catalogue, r_outcome
from support import ROOT, batch, write

import simstudy
from simstudy.plugins.identity import watching

RETURNING = """
@simstudy.method("mine"{options})
def mine(data):
    return {{"beta0": simstudy.Estimate(value={value})}}
"""


def plugin_study(folder, value, before="", options=""):
    plugin = before + RETURNING.format(value=value, options=options)
    return study(folder, plugin, methods=["mine"], replicates=12)


def returned(results):
    return results.performance.query("measure == 'bias'")["value"].iloc[0] + 0.3


@pytest.mark.long
@pytest.mark.parametrize("value", ["np.random.choice(data.y)", "random.random()"])
def test_the_global_generators_are_seeded_for_each_replicate(tmp_path, client, value):
    file = plugin_study(tmp_path, value, "import random\n")
    first = simstudy.run(file, tmp_path, client=client).performance
    again = simstudy.run(file, tmp_path, client=client, recompute="mine").performance
    assert_identical(first, again)
    assert simstudy.estimates(file, tmp_path, config=0)["value"].nunique() == 12


def test_a_counter_between_calls_is_named(tmp_path, client, capsys):
    file = plugin_study(tmp_path, "next(calls)", "import itertools\ncalls = itertools.count()\n")
    simstudy.run(file, tmp_path, client=client)
    assert '"mine" gave other numbers when called again' in capsys.readouterr().err


@pytest.mark.parametrize("batched", [False, True])
def test_a_model_that_seeds_itself_is_refused(tmp_path, batched):
    plugin = f"""
    @simstudy.model("own", batched={batched})
    def own(k, x):
        np.random.seed(123)
        return simstudy.Data(np.random.normal(size=x.shape[:-1]), 1.0)
    """
    file = study(tmp_path, plugin, '[[scenario]]\nmodel = "own"\nk = 5\n')
    said = invoke("run", file, "--workspace", tmp_path, status=2).stderr
    assert "the same data again and again" in said and said.count("mine.py") == 1


def test_workers_see_the_settings_that_the_file_makes(tmp_path, client):
    for digits in (50, 40):
        before = f"import decimal\ndecimal.getcontext().prec = {digits}\n"
        file = plugin_study(tmp_path, "decimal.getcontext().prec", before)
        assert returned(simstudy.run(file, tmp_path, client=client)) == pytest.approx(digits)


@pytest.mark.parametrize(
    ("place", "reading"),
    [
        ("/dev/shm", "open(PATH).read()"),
        (None, "__import__('linecache').getline(PATH, 1)"),
        (None, "(file := open(PATH, 'a+'), file.seek(0), file.read())[-1]"),
    ],
)
def test_an_edit_of_a_file_is_noticed(tmp_path, client, place, reading):
    if place and not Path(place).is_dir():
        pytest.skip(f"there is no {place}")
    with tempfile.TemporaryDirectory(dir=place or tmp_path) as folder:
        file = plugin_study(tmp_path, f"float({reading})", f"PATH = '{folder}/a.txt'\n")
        for value in (1, 2):
            write(Path(folder, "a.txt"), str(value))
            assert returned(simstudy.run(file, tmp_path, client=client)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("path", "is_system"),
    [("/lib/x.so", True), ("/lib64/x.so", True), ("/library/a.csv", False), ("/libs/a.csv", False)],
)
def test_only_the_systems_own_folders_are_passed_over(path, is_system):
    assert bool(watching._SYSTEM.match(path)) == is_system


@needs_r
def test_an_edit_of_a_file_of_variables_that_r_reads_is_noticed(tmp_path, client):
    source = """
    simstudy_method("rr", function(data) {
      readRenviron("e.env")
      list(beta0 = list(value = as.numeric(Sys.getenv("MINE"))))
    })
    """
    write(tmp_path / "p.R", source)
    file = study(tmp_path, methods=["rr"], plugins=["p.R"], replicates=3)
    for value in (1, 2):
        write(tmp_path / "e.env", f"MINE={value}\n")
        assert returned(simstudy.run(file, tmp_path, client=client)) == pytest.approx(value)


def test_a_declared_file_that_changes_during_the_run_stops_the_method(tmp_path, client):
    table = write(tmp_path / "b.txt", "1")
    value = f"os.system('echo >> {table}') if data.k == 6 else 0"
    file = plugin_study(tmp_path, value, options=', depends_on=["b.txt"]')
    with pytest.raises(simstudy.IncompleteError, match=r"b\.txt, which has changed during the run"):
        simstudy.run(file, tmp_path, client=client)


def test_check_passes_correct_intervals_at_one_level(tmp_path):
    plugin = ROOT / "examples/method.py"
    assert "FAILED" not in invoke("check", plugin, "--study", study(tmp_path)).stdout


DATA = batch(np.arange(12.0).reshape(4, 3), 1.0)


def r_values(catalogue, name):
    found = r_outcome(catalogue, name, DATA)
    assert not found.errors, found.errors
    return found.estimates["beta0"].value.tolist()


@needs_r
def test_each_call_in_r_starts_from_the_state_that_the_file_left(tmp_path):
    source = """
    options(digits = 9)
    answer <- function(x) list(beta0 = list(value = x))
    simstudy_method("rude", function(data) {
      options(warn = 2, digits = 3, mine = 1); Sys.setenv(MINE = "1"); setwd(tempdir()); answer(0)
    })
    simstudy_method("after", function(data) {
      warning("harmless")
      stopifnot(is.null(getOption("mine")), Sys.getenv("MINE") == "", file.exists("mine.R"))
      answer(getOption("digits"))
    })
    simstudy_method("forks", function(data) {
      draws <- unlist(parallel::mclapply(1:2, function(i) rnorm(1), mc.cores = 2))
      answer(draws[1] - draws[2])
    })
    simstudy_method("hushed", function(data) { close(file()); answer(dir.exists(tempdir()) + 0) })
    """
    catalogue = r_catalogue(tmp_path, source)
    assert r_values(catalogue, "rude") == [0] * 4 and r_values(catalogue, "after") == [9] * 4
    forked = r_values(catalogue, "forks")
    assert len(set(forked)) == 4 and r_values(catalogue, "forks") == forked
    assert r_values(catalogue, "hushed") == [1] * 4


@needs_r
def test_the_library_of_an_renv_project_is_used(tmp_path):
    ask = 'cat(paste0("R-", getRversion()[, 1:2]), R.version$platform, sep = "/")'
    own = subprocess.check_output(["Rscript", "-e", ask], text=True)
    write(tmp_path / "renv/activate.R", "")
    (library := tmp_path / "renv/library" / own).mkdir(parents=True)
    install_package(library, "pinned", 7)
    source = 'simstudy_method("m", function(data) list(beta0 = list(value = pinned::value())))'
    assert r_values(r_catalogue(tmp_path / "code", source), "m") == [7] * 4


@pytest.mark.long
@needs_r
def test_a_file_that_r_reads_and_that_changes_during_the_run_stops_the_method(tmp_path, client):
    write(tmp_path / "a.txt", "1\n")
    source = """
    simstudy_method("rr", function(data) {
      value <- scan("a.txt", quiet = TRUE)[1]
      if (data$k == 6) system("echo 2 >> a.txt")
      list(beta0 = list(value = value))
    })
    """
    write(tmp_path / "p.R", source)
    file = study(tmp_path, methods=["rr"], plugins=["p.R"], replicates=5)
    with pytest.raises(simstudy.IncompleteError, match="has changed during the run"):
        simstudy.run(file, tmp_path, client=client)
