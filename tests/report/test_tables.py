import csv
import io
import subprocess

import numpy as np
import pandas as pd
import pytest
from commands import invoke, needs_tool
from reported import NAMES

import simstudy
from simstudy.report.tables.layout import with_error


def test_tables_equal_an_aggregation_of_the_estimates(results):
    workspace, parts = results.folder.parents[1], []
    for row in results.configurations.itertuples():
        e = simstudy.estimates("s.toml", workspace, scenario=row.scenario, config=row.config)
        e = e[(e["level"] == 0.9) & e["error"].isna()]
        e = e.assign(
            coverage=1.0 * e["truth"].between(e["lower"], e["upper"]),
            mse=(e["value"] - e["truth"]) ** 2,
        )
        each = e.groupby("method")[["coverage", "mse"]].agg(["mean", "sem", "size"]).stack(0)
        parts.append(each.assign(k=row.k, tau2="[0, 0.5)" if row.tau2 < 0.5 else "[0.5, 1]"))
    by_config = pd.concat(parts).reset_index(names=["method", "measure"])
    for measure, rows in by_config.groupby("measure"):
        ours = results.table(measure, "beta0", 0.9, by=["k", "tau2:2"]).query("method != 'dl'")
        ours, groups = (
            ours.set_index(["method", "k", "tau2"]),
            rows.groupby(["method", "k", "tau2"]),
        )
        ours = ours.sort_index()
        assert list(ours.index) == list(groups.groups)
        np.testing.assert_allclose(ours["value"], groups["mean"].mean(), rtol=1e-12)
        errors = groups["sem"].apply(np.linalg.norm) / groups.size()
        # A share's MCSE divides by n, and `sem` by n - 1.
        np.testing.assert_allclose(
            ours["mcse"], errors, rtol=2e-3 if measure == "coverage" else 1e-9
        )
        assert list(ours["n"]) == list(groups["size"].sum())
        assert list(ours["failed"]) == list(300 * groups.size() - groups["size"].sum())


@pytest.mark.parametrize(
    ("value", "mcse", "text"),
    [
        (0.95123, 0.0069, "0.951 (0.007)"),
        (0.95123, 0.00123, "0.9512 (0.0012)"),
        (0.9721499999999998, 0.0012, "0.9721 (0.0012)"),  # one mean, summed in two orders
        (0.9721500000000001, 0.0012, "0.9721 (0.0012)"),
        (-0.00004, 0.004, "0.000 (0.004)"),
        (1234.5, 67, "1230 (70)"),
        (1.0, 0.0, "1 (0)"),
    ],
)
def test_a_figure_is_rounded_to_its_error(value, mcse, text):
    assert with_error(value, mcse).text == text


def table(results, form):
    flags = ("--measure", "coverage", "--by", "scenario", "--format", form)
    return invoke("table", results.folder, *flags).stdout


def test_names_stay_text_in_every_format(results):
    text = table(results, "text")
    assert all(name in text for name in NAMES) and "failed" in text
    assert "&lt;b&gt;a&amp;b&lt;/b&gt;" in table(results, "markdown")
    assert r"\_50\% \$x\_\$ \#\{\}\textbackslash{}" in table(results, "latex")
    methods = {row["method"] for row in csv.DictReader(io.StringIO(table(results, "csv")))}
    assert methods == {"dl+wald", "dl+kh", NAMES[0], "'=1-1", NAMES[2]}


@pytest.mark.slow
@needs_tool("pdflatex")
def test_the_latex_table_compiles(results, tmp_path):
    (tmp_path / "t.tex").write_text(table(results, "latex"))
    source = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{t}\end{document}"
    subprocess.run(["pdflatex", "-halt-on-error", "-jobname=doc", source], cwd=tmp_path, check=True)
    assert (tmp_path / "doc.pdf").stat().st_size > 1000


@pytest.mark.parametrize(
    ("flags", "listed"),
    [
        (["--measure", "coverge"], "There are: bias, relative_bias, mse"),
        (["--measure", "bias", "--estimand", "beta7"], "There are: tau2, beta0."),
        (["--measure", "width", "--level", "0.8"], "There are: 0.9, 0.95."),
        (["--measure", "width", "--by", "size"], "k, moderators, beta"),
        (["--measure", "width", "--method", "reml"], "dl+wald, dl+kh"),
    ],
)
def test_an_unknown_name_lists_those_there_are(results, flags, listed):
    assert listed in invoke("table", results.folder, *flags, status=2).stderr


def test_a_published_figure_is_compared_in_standard_errors_of_the_difference(results):
    (row,) = results.published.itertuples()
    pooled = (300 * row.value + 1000 * 0.9) / 1300
    assert (row.scenario, row.config) == ("grid", 0)
    assert row.z == pytest.approx((row.value - 0.9) / np.sqrt(pooled * (1 - pooled) * 13 / 3000))
