"""Results from estimates that were simulated elsewhere, and results as one flat table."""

import re
import subprocess

import numpy as np
import pandas as pd
import pytest
from commands import invoke, needs_tool
from scipy import stats

import simstudy

KEYS = ["method", "estimand", "level", "measure"]
STUDY = {
    "name": "s",
    "replicates": 700,
    "levels": [0.8, 0.95],
    "methods": ["dl", "dl+kh", "q-profile", "mh", "cochran", "dl+ellipsoid", "dl+prediction"],
    "scenario": [
        {"model": "binomial", "measure": "or", "k": 4, "beta": 0.3, "tau2": 0.1}
        | {"control_risk": {"grid": [0.005, 0.2]}, "size_t": [20, 30, 90, 60]}
    ],
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return simstudy.run(STUDY, workspace=tmp_path_factory.mktemp("run"), workers=1, quiet=True)


@pytest.fixture
def table():
    """A study of two estimators of a mean, as a loop would save it."""
    rng, parts = np.random.default_rng(1), []
    for n, mean in [(10, 0.0), (10, 2.0), (40, 2.0)]:
        x = mean + rng.exponential(size=(120, n)) - 1
        for method, own in ("all", x), ("first half", x[:, : n // 2]):
            figures = {"b": own.mean(axis=1), "se": stats.sem(own, axis=1), "df": own.shape[1] - 1}
            parts.append(
                pd.DataFrame({"rep": range(120), "n": n, "mu": mean, "method": method} | figures)
            )
    return pd.concat(parts, ignore_index=True)


def summarise(source, folder, **keywords):
    keywords = {"truth": "mu", "by": ["n", "mu"]} | keywords
    return simstudy.summarise(source, name="loop", workspace=folder, **keywords)


@pytest.mark.filterwarnings("ignore:These count as failures")
@pytest.mark.parametrize("as_file", [False, True])
def test_the_estimates_of_a_study_give_its_figures(run, tmp_path, as_file):
    workspace = run.folder.parents[1]
    source = simstudy.estimates("s", config=0, workspace=workspace)
    if as_file:
        invoke(
            "estimates",
            "s",
            "--config",
            0,
            "--out",
            source := tmp_path / "e.csv",
            "--workspace",
            workspace,
        )
    ours = simstudy.summarise(source, name="again", workspace=tmp_path)
    theirs = run.performance.query("config == 0")
    both = theirs.merge(ours.performance, how="left", on=KEYS)
    assert theirs["failed"].max() > 100 and len(both) == len(theirs)
    for column in "value", "mcse", "n", "failed":
        np.testing.assert_allclose(both[f"{column}_y"], both[f"{column}_x"], 1e-9, 1e-12)
    one, other = (
        results.table("mse", "beta0", versus="mh", where=where)[["value", "mcse"]]
        for results, where in ((ours, None), (run, "config == 0"))
    )
    np.testing.assert_allclose(one, other, 1e-5)


def test_the_figures_are_those_of_morris_white_and_crowther(table, tmp_path):
    found = summarise(table.sample(frac=1, random_state=0), tmp_path).flat
    found = found.query("n_ == 40 and method == 'all'").set_index("measure")
    own = table.query("n == 40 and method == 'all'")
    b, se, n, half = own["b"], own["se"], 120, stats.t.ppf(0.975, 39) * own["se"]
    model_se, square = np.sqrt(np.mean(se**2)), (b - 2) ** 2

    def share(hits):
        return hits.mean(), np.sqrt(hits.mean() * (1 - hits.mean()) / n)

    for measure, wanted in {
        "bias": (b.mean() - 2, b.std() / np.sqrt(n)),
        "relative_bias": (b.mean() / 2 - 1, b.std() / np.sqrt(n) / 2),
        "mse": (square.mean(), square.std() / np.sqrt(n)),
        "model_se": (model_se, np.sqrt((se**2).var() / (4 * n * model_se**2))),
        "coverage": share(abs(b - 2) <= half),
        "rejection": share(abs(b) > half),
        "emp_se": (b.std(),),
        "se_error": (model_se / b.std() - 1,),
        "coverage_unbiased": (np.mean(abs(b - b.mean()) <= half),),
        "median_bias": (b.median() - 2,),
    }.items():
        assert tuple(found.loc[measure, ["value", "mcse"]])[: len(wanted)] == pytest.approx(wanted)
    # Theirs takes the estimates as normal, and ours has their fourth moment.
    assert found.at["emp_se", "mcse"] == pytest.approx(b.std() / np.sqrt(2 * (n - 1)), 0.25)


def test_missing_estimates_and_missing_rows_are_failures(table, tmp_path):
    table.loc[3, "b"], table.loc[4, "se"], table.loc[5, "b"] = np.nan, np.nan, np.inf
    with pytest.warns(UserWarning, match="count as failures"):
        found = summarise(table.drop(index=[6, 7]), tmp_path)
    assert sorted(found.failures["count"]) == [1, 1, 1, 2]
    assert found.table("bias", where="mu == 0")[["n", "failed"]].to_numpy().tolist() == [
        [115, 5],
        [120, 0],
    ]


def test_a_repeated_replicate_is_named(table, tmp_path):
    with pytest.raises(
        simstudy.InputError,
        match=r'replicate 0 of the method "all" at n = 10 is in the rows 0, 240',
    ):
        summarise(table, tmp_path, by="n")


def test_without_replicates_nothing_is_paired_and_counts_may_differ(table, tmp_path):
    with pytest.warns(UserWarning, match="not compared in pairs"):
        found = summarise(table.drop(columns="rep")[20:], tmp_path)
    assert found.table("bias", where="mu == 0")["n"].tolist() == [100, 120]
    assert found.report().exists()
    with pytest.raises(simstudy.InputError, match="not paired"):
        found.table("mse", versus="all")


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}])
def test_a_file_gives_what_the_frame_gives(table, tmp_path, monkeypatch, large, form):
    monkeypatch.setattr("simstudy.datasets.summarise.reading._LARGE", 0 if large else 10**9)
    table = table.assign(lower=-np.inf, upper=table["b"] + 0.5, mu=table["mu"] + 0.5)
    table.to_csv(tmp_path / "t.csv", index=False, **form)
    pd.testing.assert_frame_equal(
        *(summarise(s, tmp_path).flat for s in (table, tmp_path / "t.csv"))
    )


@pytest.mark.long
def test_the_report_does_not_speak_of_meta_analysis(table, tmp_path):
    table.rename(columns={"n": "k"}).to_csv(file := tmp_path / "t.csv", index=False)
    flags = "--truth", "mu", "--by", "k", "--by", "mu", "--report", "--workspace", tmp_path
    printed = invoke("summarise", file, "--name", "loop", *flags).stdout
    page = re.sub(r'base64,[^"]+', "", (tmp_path / "results/loop/report.html").read_text("utf-8"))
    assert not re.findall(
        r"(?i)\btrial|meta-|mean effect|settle_|--settle|stress|seed", printed + page
    )
    assert "first half" in page
    invoke(
        "plot",
        "loop",
        "zip",
        "--where",
        "k == 40",
        "--out",
        tmp_path / "z.png",
        "--workspace",
        tmp_path,
    )
    assert (tmp_path / "z.png").stat().st_size


def test_the_results_of_a_run_are_not_overwritten(run, table):
    with pytest.raises(simstudy.InputError, match="results of a run"):
        simstudy.summarise(table, name="s", workspace=run.folder.parents[1])


def test_the_flat_table_has_single_values_and_results_open_by_name(run):
    flat = simstudy.load("s", workspace=run.folder.parents[1]).flat
    assert len(flat) == len(run.performance)
    assert flat.groupby("control_risk")["config"].unique().map(list).to_dict() == {
        0.005: [0],
        0.2: [1],
    }
    assert flat[["size_t", "beta0", "effect_measure"]].drop_duplicates().to_numpy().tolist() == [
        [50, 0.3, "or"]
    ]


@needs_tool("Rscript")
def test_base_r_reproduces_a_table_from_the_export(run, tmp_path):
    invoke("export", run.folder, "--out", tmp_path / "s.csv")
    script = """
    d <- subset(read.csv("s.csv"), measure == "coverage" & estimand == "beta0" & level == 0.95)
    write.csv(aggregate(value ~ method + control_risk, d, mean), row.names = FALSE)"""
    lines = subprocess.check_output(["Rscript", "-e", script], cwd=tmp_path, text=True).split()[1:]
    ours = run.table("coverage", "beta0", by="control_risk").sort_values(["control_risk", "method"])
    assert [float(line.split(",")[2]) for line in lines] == pytest.approx(list(ours["value"]))
