"""Tables as papers print them, against pandas on the stored figures."""

import io
import subprocess

import numpy as np
import pandas as pd
import pytest
from commands import invoke, needs_tool

import simstudy

STUDY = """
replicates = 200
methods = ["dl+wald", "dl+kh", "dl+berkey"]

[[scenario]]
model = "two-arm-normal"
factors = { pattern = { grid = ["one-large", "equal"] }, n = 20 }
k = { grid = [10, 3] }
i2 = { grid = [0, 0.3, 0.6, 0.9] }
size_t = { formula = "n * where(pattern == 'one-large' and trial == 1, 10, 1)" }
"""


@pytest.fixture(scope="module")
def results(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    (folder / "paper.toml").write_text(STUDY)
    return simstudy.run(folder / "paper.toml", folder, client=client)


def printed(results, flags, *more, status=0):
    said = invoke("table", results.folder, *flags.split(), *more, status=status)
    return said.stderr if status else said.stdout


def frame(results, flags, *more):
    return pd.read_csv(io.StringIO(printed(results, flags, *more, "--format", "csv")))


def stored(results, measure):
    rows = results.performance[results.performance["measure"] == measure]
    return rows.merge(results.configurations.drop(columns="measure"), on=["scenario", "config"])


@pytest.mark.parametrize("statistic", ["mean", "median", "min", "max"])
@pytest.mark.parametrize("where", ["i2 >= 0", "tau > 0 and k in (3, 10)"])
def test_statistics_by_rows(results, statistic, where):
    flags = f"--measure coverage --rows pattern --rows k --percent --statistic {statistic}"
    found = frame(results, flags, "--where", where).set_index(["pattern", "k"])
    assert list(found.index) == [("one-large", 3), ("one-large", 10), ("equal", 3), ("equal", 10)]
    rows = stored(results, "coverage").query(where)
    expected = 100 * rows.pivot_table("value", ["pattern", "k"], "method", statistic)
    pd.testing.assert_frame_equal(
        found[expected.columns].sort_index(), expected, check_names=False, check_index_type=False
    )
    if statistic in ("min", "max"):
        share = found["dl+kh"] / 100
        np.testing.assert_allclose(found["dl+kh mcse"], 100 * np.sqrt(share * (1 - share) / 200))


def test_a_range_in_percent_reads_as_in_a_paper(results):
    flags = "--measure rejection --rows pattern --rows k --statistic range --percent"
    title, head, _, first, *_ = printed(results, flags).splitlines()
    own = 100 * stored(results, "rejection").query("pattern == 'one-large' and k == 3")["value"]
    assert title.endswith("in percent")
    assert head.split() == ["pattern", "k", "dl+wald", "dl+kh", "dl+berkey"]
    ranges = [f"{own[m::2].min():.0f}\u2013{own[m::2].max():.0f}" for m in (0, 1)]
    assert first.split() == ["one-large", "3", *ranges]


def test_statistics_of_paired_differences(results):
    flags = "--measure width --by k --versus dl+wald --method dl+kh --statistic range"
    found = frame(results, flags, "--where", "pattern == 'equal'")
    rows = stored(results, "width").query("pattern == 'equal'")
    wide = rows.pivot_table("value", ["k", "i2"], "method")
    expected = (wide["dl+kh"] - wide["dl+wald"]).groupby("k").agg(["min", "max"])
    np.testing.assert_allclose(found[["min", "max"]], expected)


def test_measures_stand_side_by_side_and_only_shares_become_percent(results):
    found = frame(results, "--measure coverage --measure bias --rows measure --percent")
    assert found["measure"].tolist() == ["md"]
    for measure, unit in (("coverage", 100), ("bias", 1)):
        expected = stored(results, measure).query("method == 'dl+kh'")["value"].mean()
        assert found[f"{measure}, dl+kh"][0] == pytest.approx(unit * expected)


LATEX = "--measure coverage --measure width --rows pattern --by k --statistic range --format latex"


def test_latex_groups_its_headings(results):
    lines = printed(results, LATEX).splitlines()
    assert lines[4:6] == [
        r" & \multicolumn{5}{c}{coverage} & \multicolumn{5}{c}{width} \\",
        r"\cmidrule(lr){2-6} \cmidrule(lr){7-11}",
    ]
    assert lines[6].startswith(r" & \multicolumn{2}{c}{k = 3} & \multicolumn{3}{c}{k = 10} & ")


@pytest.mark.slow
@needs_tool("pdflatex")
def test_that_latex_compiles(results, tmp_path):
    (tmp_path / "t.tex").write_text(printed(results, LATEX))
    source = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{t}\end{document}"
    subprocess.run(["pdflatex", "-halt-on-error", "-jobname=doc", source], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--where", "kk > 3"], 'unknown column "kk"'),
        (["--where", "k > 30"], 'no configuration has "k > 30"'),
        (["--where", "k = 3"], "Write == to compare"),
        (["--where", "k"], "is no condition"),
        (["--where", "pattern != 'eqal'"], 'Did you mean "equal"?'),
        (["--where", "k == 3", "--method", "dl+berkey"], "none of the methods"),
        (["--statistic", "worst"], "There are: mean, median, min, max, range"),
        (["--percent"], "percent is for ratios"),
    ],
)
def test_bad_options(results, flags, message):
    assert message in printed(results, "--measure width", *flags, status=2)


def test_a_factor_may_be_named_as_a_column_of_figures_is(results):
    found = results.table("width", by="n", where="n == 20 and k == 3", methods="dl+kh")
    assert found[["n_", "n"]].to_numpy().tolist() == [[20, 8 * 200]]


def test_the_estimand_follows_from_the_methods_and_is_otherwise_the_coefficient(client, tmp_path):
    scenario = {"model": "canonical", "k": 4, "tau2": 0.1, "delta": 0.2}
    study = {"name": "glob", "replicates": 20, "methods": ["dl+kh", "dl+p*"], "scenario": scenario}
    results = simstudy.run(study, tmp_path, client=client)
    assert "for beta0" in results.table("coverage", format="text")
    assert "for theta_new" in results.table("coverage", methods="*+prediction", format="text")
