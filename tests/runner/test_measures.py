"""A study's added measures, and the kept estimates of slow methods."""

import shutil

import numpy as np
import pytest
from commands import assert_identical, invoke, performance, study
from support import write

import simstudy
from simstudy.store.side_stores import estimates_store

PLUGIN = """
def pause():
    with open({calls!r}, "a") as file:
        file.write(".")
    time.sleep({seconds})

@simstudy.heterogeneity("slow")
def slow(data):
    pause()
    return np.nan if data.y[0] > 1 else data.y.var()

@simstudy.method("only-four", batched=True)
def only_four(data):
    value = data.y if data.k == 4 else data.y * np.nan
    return {{"beta0": simstudy.Estimate(value=value[:, 0])}}
"""
INTERVAL_ONLY = """
@simstudy.method("bounds")
def bounds(data, levels):
    pause()
    return {"beta0": simstudy.Estimate(lower=data.y[0] - levels, upper=data.y[0] + levels)}
"""
MEASURES = """
import simstudy

@simstudy.measure("abs_error")
def abs_error(estimates):
    "Mean <absolute> error."
    return (estimates.value - estimates.truth).abs()

@simstudy.measure("hit", per_level=True)
def hit(estimates):
    return estimates.covered
"""
BUILT_IN = ["median_bias", "median_width", "interval_score", "coverage_unbiased"]
KEYS = {"methods": ["dl+kh", "slow", "slow+kh", "only-four"], "levels": [0.8, 0.95]}


def make(folder, seconds, **keys):
    write(folder / "measures.py", MEASURES)
    plugin = PLUGIN.format(calls=str(folder / "calls"), seconds=seconds)
    return study(folder, plugin, **KEYS | {"replicates": 520} | keys)


def run(file, client, **keywords):
    plugins = file.with_name("measures.py")
    return simstudy.run(file, file.parent, client=client, plugins=plugins, **keywords)


@pytest.fixture(scope="module")
def measured(tmp_path_factory, client):
    """The measures are added to finished work. Gives the calls before and after."""
    folder = tmp_path_factory.mktemp("measured")
    simstudy.run(make(folder, 0.0006), folder, client=client)
    before = (folder / "calls").stat().st_size
    return run(make(folder, 0.0006, measures=BUILT_IN), client), folder, before


def test_new_measures_and_estimates_call_no_slow_method(measured):
    results, folder, before = measured
    estimates = simstudy.estimates(folder / "s.toml", folder, config=1)
    assert results.plot("zip", estimates=estimates, estimand="beta0", methods="slow+kh").axes
    assert (folder / "calls").stat().st_size == before > 2 * 520
    assert {*BUILT_IN, "abs_error", "hit"} <= set(results.performance["measure"])


def test_the_figures_are_those_of_the_estimates(measured):
    results, folder, _ = measured
    rows = simstudy.estimates(folder / "s.toml", folder, config=0, methods="slow+kh")
    rows = rows[rows["error"].isna() & (rows["level"] == 0.8)]
    error, own = rows["value"] - 0.3, results.performance.query("method == 'slow+kh'")
    figures = own[(own["config"] == 0) & (own["level"] != 0.95)].set_index("measure")
    expected = {
        "abs_error": error.abs().mean(),
        "median_bias": error.median(),
        "median_width": rows["width"].median(),
        "coverage_unbiased": (
            (rows["value"].mean() - rows["value"]).abs() < rows["width"] / 2
        ).mean(),
        "hit": figures.at["coverage", "value"],
    }
    assert figures["value"][list(expected)].to_dict() == pytest.approx(expected, rel=1e-12)
    assert figures.at["abs_error", "mcse"] == pytest.approx(error.abs().sem())
    assert set(figures["n"]) == {len(rows)} and set(figures["failed"]) == {520 - len(rows)} != {0}
    never = results.performance.query(
        "method == 'only-four' and config == 1 and measure == 'abs_error'"
    )
    assert never[["n", "failed"]].to_numpy().tolist() == [[0, 520]] and never["value"].isna().all()


def test_results_do_not_depend_on_what_was_kept(measured, tmp_path, client):
    run(make(tmp_path, 0, measures=BUILT_IN), client)
    assert_identical(performance(tmp_path), performance(measured[1]))
    shutil.rmtree(tmp_path / "jobs/s/estimates", ignore_errors=True)
    shutil.rmtree(tmp_path / "jobs/s/measures")
    run(tmp_path / "s.toml", client)
    assert_identical(performance(tmp_path), performance(measured[1]))


@pytest.mark.parametrize("how", ["versus", "relative_to"])
def test_paired_errors_are_those_of_the_same_measure_from_sums(measured, how):
    keywords = {"level": 0.8, "by": "k", "methods": "slow+kh", how: "dl+kh"}
    hit, coverage = (measured[0].table(m, "beta0", **keywords) for m in ("hit", "coverage"))
    np.testing.assert_allclose(hit[["value", "mcse"]], coverage[["value", "mcse"]], rtol=1e-4)
    paired = measured[0].table("median_bias", "beta0", methods="slow+kh", versus="slow")
    assert paired[["value", "mcse"]].to_numpy().tolist() == [[0, 0]]


def test_the_results_folder_alone_shows_a_plugins_measure(measured, tmp_path):
    folder = shutil.copytree(measured[0].folder, tmp_path / "copy")
    assert "at 80%" in invoke("table", folder, "--measure", "hit", "--level", 0.8).stdout
    assert simstudy.load(folder).plot("box", measure="abs_error", estimand="tau2").axes


def test_the_report_shows_and_explains_a_plugins_measure(tmp_path, client):
    write(
        tmp_path / "measures.py",
        MEASURES.replace("(estimates.value - estimates.truth)", "estimates.p_value"),
    )
    scenario = 'scenario = [{ model = "canonical", k = 3, tau2 = 0, delta = 1 }]'
    results = run(study(tmp_path, None, scenario, methods=["cochran"], replicates=10), client)
    assert "Mean &lt;absolute&gt; error" in results.report().read_text()
    assert len(list(results.folder.glob("[ft]*/homogeneity-abs_error*"))) >= 2


def test_a_vector_is_measured_entry_by_entry_and_may_be_published(tmp_path, client):
    write(tmp_path / "measures.py", MEASURES.replace(".abs()", "**2"))
    scenario = 'scenario = [{ model = "fixed-effects", k = 3, size = [6, 20, 90], zeta2 = 0.4 }]'
    write(tmp_path / "p.csv", "method,estimand,measure,value\npooled,theta,abs_error,0.5")
    file = study(tmp_path, None, scenario, methods=["pooled"], replicates=30, published="p.csv")
    results = run(file, client)
    assert results.published["z"].count() == 1
    own, mse = (results.table(name, "theta")[["value", "mcse"]] for name in ("abs_error", "mse"))
    np.testing.assert_allclose(own, mse)


def test_both_calls_behind_a_one_sided_test_are_kept_until_clean(tmp_path, client):
    plugin = PLUGIN.format(calls=str(tmp_path / "calls"), seconds=0.0006) + INTERVAL_ONLY
    file = study(tmp_path, plugin, methods=["bounds"], replicates=8, alternative="less")
    simstudy.run(file, tmp_path, client=client)
    before = (tmp_path / "calls").stat().st_size
    assert simstudy.estimates(file, tmp_path, config=0)["p_value"].notna().all()
    assert (tmp_path / "calls").stat().st_size == before
    study(tmp_path, plugin, methods=["dl"])
    assert "estimates" in invoke("clean", file, "--yes", "--workspace", tmp_path).stdout
    assert not len(estimates_store(tmp_path / "jobs/s").index().block)


def test_an_edited_measure_is_computed_again_and_a_broken_one_is_named(tmp_path, client):
    file = make(tmp_path, 0, methods=["dl"], replicates=20)
    first = run(file, client).table("abs_error", "tau2")["value"]
    write(tmp_path / "measures.py", MEASURES.replace(".abs()", ".abs() * 2"))
    assert run(file, client).table("abs_error", "tau2")["value"].equals(2 * first)
    write(tmp_path / "measures.py", MEASURES.replace(".abs()", ".absolute()"))
    with pytest.raises(simstudy.IncompleteError, match=r'"abs_error" failed on "dl".*py:6'):
        run(file, client)
    assert "bias" in set(performance(tmp_path)["measure"]) - {"abs_error"}
    assert "AttributeError" in invoke("check", tmp_path / "measures.py", status=2).stderr


@pytest.mark.parametrize(
    ("plugin", "measures", "words"),
    [
        (None, ["median"], 'unknown measure "median"'),
        ('@simstudy.measure("bias")\ndef f(estimates): ...', [], '"bias" is taken'),
        ('@simstudy.measure("m")\ndef f(estimates, level): ...', [], 'alone, and no "level"'),
    ],
)
def test_slips_are_named_before_any_work(tmp_path, plugin, measures, words):
    file = study(tmp_path, plugin, measures=measures)
    assert words in invoke("run", file, "--workspace", tmp_path, status=2).stderr
