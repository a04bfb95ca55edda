import re
import subprocess

import pytest
from commands import needs_tool, study
from support import FIXTURES, write

import simstudy
from simstudy.report.text.bibliography import bibliography, bibtex
from simstudy.report.text.methods import MethodsText
from simstudy.report.view import View

ARTICLE = r"""
\documentclass{article}\usepackage[round]{natbib}
\begin{document}\input{methods}\nocite{*}
\bibliographystyle{plainnat}\bibliography{references}\end{document}
"""


def text_of(results):
    return MethodsText(View(results._stored, typeset=True))


def test_the_paragraph_gives_the_design_the_precision_and_the_failures(results):
    plain = text_of(results).plain
    assert "300 meta-analyses in each of 12 configurations" in plain
    assert "number of trials k was 4 or 6" in plain and "τ² ranged from 0 to 1" in plain
    assert "is 1.3 percentage points" in plain  # the root of 95 * 5 / 300
    rows = results.performance.query("method == '=1-1' and measure == 'bias'")
    assert f"=1-1 failed on {rows['failed'].sum()} replicates" in plain
    assert "had to cover at least 94%" in plain
    assert "were raised" not in plain and "searched" not in plain


def test_the_references_are_those_that_are_cited_and_of_the_methods_used(results):
    text = text_of(results)
    cited = set(",".join(re.findall(r"\\citep\{(.+?)\}", text.latex)).split(","))
    assert cited == set(re.findall(r"^@\w+\{(.+),$", text.bibtex, re.M))
    assert {"dersimonian1986", "knapp2003", "moebius2014", "simstudy"} <= cited
    assert "harville1977" not in cited  # REML was not run


def test_settling_and_stress_are_mentioned_where_they_were_used(client, tmp_path):
    scenario = '[[scenario]]\nmodel = "canonical"\npoints = 2\nk = 4\ndelta = 0.1\n'
    scenario += "tau2 = { range = [0, 1] }"
    keys = {"methods": ["dl+kh"], "tolerance": 0.5, "settle_replicates": 2000, "replicates": 100}
    file = study(tmp_path, scenario=scenario, **keys)
    simstudy.run(file, tmp_path, client=client, settle=True)
    plain = text_of(simstudy.stress(file, tmp_path, client=client, budget=10_000)).plain
    assert "as far as needed, to 600 and 1,600" in plain and "For dl+kh, we also searched" in plain
    assert "at least 92.5%" in plain and "Cochran" not in plain and "No method failed" in plain


@pytest.mark.filterwarnings("ignore:These results are older")
def test_results_of_the_first_format_have_a_paragraph():
    (folder,) = (FIXTURES / "format-1/results").glob("*/manifest.json")
    text = text_of(simstudy.load(folder.parent))
    assert "simstudy 0.1.0" in text.plain and "shared data" not in text.plain
    assert "@article{dersimonian1986," in text.bibtex


@pytest.mark.slow
@needs_tool("pdflatex")
def test_the_paragraph_and_the_whole_bibliography_compile(results, tmp_path):
    write(tmp_path / "paper.tex", ARTICLE)
    write(tmp_path / "methods.tex", text_of(results).latex)
    write(tmp_path / "references.bib", bibtex(bibliography().values(), "0.1.0", "2026"))
    latex = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode"]
    for command in (latex, ["bibtex"], latex, latex):
        log = subprocess.check_output([*command, "paper"], cwd=tmp_path, errors="replace")
        assert "Warning--" not in log
    assert "undefined" not in log


def test_the_design_is_told_in_sentences_with_the_studys_labels(client, tmp_path):
    size = {"draw": "integers", "min": 5, "max": 30}
    scenario = {"model": "binomial", "measure": "or", "k": 3, "tau": 0, "control_risk": 0.05}
    scenario |= {"size_t": size, "selection_cuts": [0.025], "selection_chances": [0.5]}
    given = {"name": "s", "replicates": 500, "settle_replicates": 1000, "scenario": [scenario]}
    given |= {"methods": ["dl+kh", "mh"], "labels": {"dl+kh": "HKSJ", "k": "count of studies"}}
    given["tolerance"] = 2
    plain = text_of(simstudy.run(given, tmp_path, client=client, settle=True)).plain
    for words in (
        "The effect size was the log odds ratio.",
        "The count of studies was 3.",
        "drawn anew for each trial of each replicate, uniformly from the whole numbers from 5 to",
        "chance to be seen changed was 0.025",
        "to add 0.5 to all four cells of a trial that had one",
        "the same data: HKSJ (",
        "one-sided 97.5% confidence bound",
        "Among the further replicates, mh failed on",
    ):
        assert words in plain
    assert plain.count("The control risk was") == 1 and "_empty" not in plain
