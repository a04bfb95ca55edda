"""Errors, warnings, prints, hangs and crashes in R."""

import os
import pickle
import signal
import threading

import pytest
from commands import invoke, performance, study
from r_support import needs_r, r_catalogue, r_outcome
from support import batch, write

import simstudy
from simstudy.design.study import load_study
from simstudy.io.workspace import locate
from simstudy.plugins.loading import load_file
from simstudy.runner.plan import make_plan
from simstudy.simulation.evaluate import Evaluator
from simstudy.simulation.trials import try_method

pytestmark = needs_r

PLUGIN = """
inner <- function(y) {
  if (y > 1) stop("too large")
  y
}
simstudy_heterogeneity("raises", function(data) {
  inner(data$y[1])^2
})
simstudy_heterogeneity("warns", function(data) {
  if (data$y[1] > 1) warning("rather large")
  print("printed"); message("said")
  suppressWarnings(log(-1)); try(stop("caught"), silent = TRUE)
  0.5
})
simstudy_heterogeneity("quits", function(data) if (data$y[1] > 1) quit(status = 3) else 0.5)
endless <- function() endless()
simstudy_heterogeneity("recurses", function(data) if (data$y[1] > 1) endless() else 0.5)
simstudy_heterogeneity("dies", function(data) tools::pskill(Sys.getpid(), tools::SIGKILL))
simstudy_heterogeneity("hangs", function(data) {
  repeat Sys.sleep(0.01)
})
simstudy_heterogeneity("pid", function(data) Sys.getpid())
simstudy_heterogeneity("slip", function(data) nowhere::estimate(data))
simstudy_heterogeneity("crashes", function(data) tools::pskill(Sys.getpid(), 11L))
"""
DATA = batch([[2.0, 0.0], [0.5, 0.0]], 0.1)


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    return r_catalogue(tmp_path_factory.mktemp("r"), PLUGIN)


def pids(catalogue):
    return {int(pid) for pid in r_outcome(catalogue, "pid", DATA).estimates["tau2"].value}


@pytest.mark.parametrize(
    ("name", "words", "line"),
    [("raises", "RError: too large", 2), ("quits", "quit() was", 14), ("recurses", "RError", 16)],
)
def test_an_error_loses_its_replicate_and_r_lives_on(catalogue, name, words, line):
    before, found = pids(catalogue), r_outcome(catalogue, name, DATA)
    assert list(found.errors) == [0] and words in found.errors[0].message
    assert found.errors[0].location.endswith(f"mine.R:{line}")
    assert found.estimates["tau2"].value[1] > 0 and len(before | pids(catalogue)) == 1


def test_a_warning_is_counted_and_a_print_is_no_data(tmp_path, capfd):
    found = r_outcome(r_catalogue(tmp_path, PLUGIN), "warns", DATA)
    assert not found.errors and list(found.warnings) == [0]
    (warning,) = found.warnings[0]
    assert (warning.message, warning.location) == ("RWarning: rather large", f"{tmp_path}/mine.R:9")
    assert capfd.readouterr() == ("", '[1] "printed"\nsaid\n' * 2)


def test_a_killed_r_is_no_failure_of_a_replicate_and_is_started_again(catalogue):
    before = pids(catalogue)
    with pytest.raises(simstudy.IncompleteError, match=r"R ended \(Killed"):
        r_outcome(catalogue, "dies", DATA)
    assert not before & pids(catalogue)


def test_an_interrupt_shows_where_r_hangs_and_spares_an_idle_r(catalogue):
    os.kill(*(before := pids(catalogue)), signal.SIGINT)
    assert r_outcome(catalogue, "raises", batch([[0.5, 0]] * 300, 0.1)).errors == {}
    assert pids(catalogue) == before
    threading.Timer(1, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt, match=r"heterogeneity hangs"):
        r_outcome(catalogue, "hangs", DATA)
    assert not before & pids(catalogue)


@pytest.mark.slow
def test_a_run_names_what_hangs_or_crashes_and_finishes_the_rest(tmp_path, client):
    write(tmp_path / "mine.R", PLUGIN)
    names = ["dl", "raises", "crashes", "hangs"]
    file = study(tmp_path, plugins=["mine.R"], methods=names, time_limit=8, replicates=20)
    with pytest.raises(simstudy.IncompleteError) as raised:
        simstudy.run(file, tmp_path, client=client)
    assert '"crashes" ended its process (Segmentation fault' in str(raised.value)
    assert '"hangs" did not return within 8 s' in str(raised.value)
    assert set(performance(tmp_path)["method"]) == {"dl", "raises"}


def test_a_crash_of_r_is_blamed_on_its_plugin(tmp_path):
    write(tmp_path / "mine.R", PLUGIN)
    file = study(tmp_path, plugins=["mine.R"], methods=["dies"])
    plan = make_plan(load_study(locate(file, tmp_path)))
    with plan.sandbox() as sandbox:
        crash = sandbox.call(try_method, 0, plan.jobs)
    assert crash.culprit == 'method "dies"' and "Killed" in crash.reason


def test_replay_shows_rs_own_call_stack(tmp_path):
    write(tmp_path / "mine.R", PLUGIN)
    file = study(tmp_path, plugins=["mine.R"], methods=["raises"], replicates=20)
    rows = simstudy.estimates(file, tmp_path, config=0, methods="raises").dropna(subset="error")
    where = ["--config", 0, "--replicate", rows["replicate"].iloc[0], "--method", "raises"]
    shown = invoke("replay", file, *where, "--workspace", tmp_path, status=1).stderr
    assert f"inner(data$y[1]) at {tmp_path}/mine.R:6\n" in shown
    assert f'stop("too large") at {tmp_path}/mine.R:2\n' in shown and ".py" not in shown


def test_a_slip_that_shows_on_every_replicate_is_refused_before_any_work(tmp_path, client):
    write(tmp_path / "mine.R", PLUGIN)
    file = study(tmp_path, plugins=["mine.R"], methods=["slip"])
    with pytest.raises(simstudy.InputError, match=r"mine.R:22: .*no package called .nowhere"):
        simstudy.run(file, tmp_path, client=client)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("x <- 1\ny <- c(1,, ))", r"mine.R:2: the plugin does not load: unexpected '\)'$"),
        ("\nlibrary(nowhere)", "mine.R:2: the plugin does not load: there is no package called"),
        ("x <- 1", "registers nothing. Call simstudy_method"),
        ("simstudy_method(function(data) 1)", "mine.R:1: give a name and then a function"),
        ('\nsimstudy_method("a", function(data, n) 1)', 'mine.R:2: the argument "n" needs a def'),
        ('simstudy_method("a", function(data, rng) 1)', "R's own generator is seeded"),
        ('simstudy_method("a", function() 1)', "first argument must be the data"),
        ('simstudy_method("a", function(d) 1, needs = "sizes")', 'Did you mean "size"'),
        ('for (m in c("a", "b")) simstudy_method(m, function(d) m)', "last value of `m`"),
    ],
)
def test_a_file_that_does_not_load_is_named_with_its_line(tmp_path, source, words):
    (tmp_path / "mine.R").write_text(source)
    with pytest.raises(simstudy.InputError, match=words):
        load_file(tmp_path / "mine.R")


def test_without_r_the_message_says_what_to_install(catalogue, tmp_path, monkeypatch):
    on_a_worker = pickle.loads(pickle.dumps(catalogue.methods()["pid"]))
    monkeypatch.setenv("PATH", str(tmp_path))
    message = invoke("check", write(tmp_path / "mine.r", PLUGIN), status=2).stderr
    assert "needs R" in message and "r-base-core" in message
    with pytest.raises(simstudy.IncompleteError, match=r"needs R on every worker. Install R"):
        Evaluator(DATA, [0.95], 2).run(on_a_worker)
