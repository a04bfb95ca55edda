"""The sentences that readers quote, and the labels in them."""

import re
import shutil
import subprocess

import pytest
from commands import invoke, needs_tool, study
from matplotlib.text import Text

import simstudy
from simstudy.report.advice import wording
from simstudy.report.advice.ranking import Standings, judge
from simstudy.report.figures import rendering
from simstudy.report.page import drawing
from simstudy.report.page.contents import pictures
from simstudy.report.view import View
from simstudy.results.stored import StoredResults

PLUGIN = """
def first_trial(name, factor):
    def method(data, levels):
        se = factor(data.v) * np.sqrt(data.v[:, 0])
        return {"beta0": simstudy.Estimate.symmetric(data.y[:, 0], se, levels)}
    simstudy.method(name, batched=True)(method)

first_trial("cornered", lambda v: np.where((v < 1.001).all(axis=1), 0.5, 1.3))
first_trial("safe", lambda v: 1.4)
first_trial("a-hair-wider", lambda v: 1.4001)
first_trial("the-same", lambda v: 1.4)
"""
SCENARIO = """
[[scenario]]
model = "canonical"
points = 4
k = 3
tau2 = 0
delta = { range = [1, 2] }

[labels]
safe = "安全 & sound"
delta = "sampling variance"
"""
METHODS = ["cornered", "safe", "a-hair-wider", "the-same", "fe+wald"]


def text(claims):
    return "".join(f"{c.before}{', '.join(c.methods)}{c.after}" for c in claims)


def standings(results):
    return Standings(judge(View(StoredResults(results.folder), typeset=True), "beta0", 0.95))


@pytest.fixture(scope="module")
def runs(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("answer")
    file = study(folder, PLUGIN, SCENARIO, methods=METHODS, replicates=1000)
    before = standings(simstudy.run(file, folder, client=client))
    keywords = {"methods": ["cornered", "safe"], "budget": 50_000, "client": client}
    return before, simstudy.stress(file, folder, **keywords)


def test_a_recommendation_says_that_stress_has_not_been_run(runs):
    assert text(wording.headline(runs[0])).startswith(
        "For the mean effect β₀, use cornered, the narrowest of the 4 intervals confirmed to cover "
        "at least 94% in all 4 configurations; stress has not been run on it. "
        "On average it is 2.27 times as wide as fe+wald, which is undecided"
    )
    words = text(wording.cautions(runs[0]))
    assert re.match(
        r"1 narrower interval is undecided.* more replicates in all \(.* s on one core", words
    )


def test_what_stress_refutes_is_not_recommended_and_only_true_ties_are_ties(runs):
    after = standings(runs[1])
    sentence = text(wording.headline(after))
    assert "use safe, the narrowest of the 3" in sentence and "(tied with the-same)" in sentence
    assert "stress found nothing worse than 0.99" in sentence
    assert "refuted by stress: cornered." in text(wording.cautions(after))
    stressed = runs[1].stress.set_index("method")["value"]
    (crosses,) = runs[1].plot("answer").findobj(lambda artist: artist.get_gid() == "stress")
    assert sorted(crosses.get_offsets()[:, 0].compressed()) == sorted(stressed)


def test_where_none_holds_a_refuted_method_may_still_be_the_closest(runs):
    after = standings(runs[1])
    assert after.best_of(["cornered", "fe+wald"]) == "fe+wald"  # which may yet hold
    after.verdicts.table.loc["fe+wald", ["verdict", "worst_lower"]] = "falls short", 0.5
    assert after.best_of(["cornered", "fe+wald"]) == "cornered"
    after.verdicts.table.loc["fe+wald", "worst_lower"] = 0.9
    assert after.best_of(["cornered", "fe+wald"]) == "fe+wald"


def test_the_users_method_is_compared_by_the_paired_difference(runs):
    (gap,) = runs[1].table("width", methods="safe", versus="fe+wald")["value"]
    words = text(wording.own_claims(standings(runs[1])))
    assert words.startswith("Of your 4, safe holds") and "is above that of fe+wald" in words
    assert f"the paired difference is +{gap:.4g}" in words


def test_labels_reach_figures_and_tables_but_not_data(runs, monkeypatch):
    results = runs[1]
    monkeypatch.setattr(rendering, "_fallbacks", lambda characters: ([], characters))
    with pytest.warns(UserWarning, match="No font on this machine has the characters 全安"):
        figure = results.plot("scatter", measure="coverage")
    shown = {artist.get_text() for artist in figure.findobj(Text)}
    assert {
        "★ 安全 & sound",
        "mean sampling variance",
        "Coverage for the mean effect β₀ at 95%",
    } <= shown
    assert r"安全 \& sound" in results.table("width", format="latex")
    assert "safe" in set(results.table("width")["method"])


@needs_tool("fc-list")
def test_a_font_that_has_the_characters_is_used(runs, recwarn):
    if not subprocess.check_output(["fc-list", ":charset=5b89"]):
        pytest.skip("no Chinese font is installed")
    runs[1].plot("answer").savefig(runs[1].folder / "mine.pdf")
    assert not [w for w in recwarn if "Glyph" in str(w.message) or "No font" in str(w.message)]


@pytest.mark.parametrize(
    ("labels", "words"),
    [('dl = "dl+kh"', "would look alike"), ('dl = " "', "one line"), ("dl = 3", '"labels" must')],
)
def test_bad_labels(tmp_path, labels, words):
    file = study(tmp_path, scenario=f"{SCENARIO.partition('[labels]')[0]}[labels]\n{labels}")
    assert words in invoke("run", file, "--workspace", tmp_path, status=2).stderr


def test_a_figure_is_drawn_again_if_and_only_if_it_would_change(runs, client, tmp_path):
    folder = shutil.copytree(runs[1].folder.parents[1], tmp_path / "copy")

    def keys():
        view = View(StoredResults(folder / "results/s"), typeset=True)
        return {picture.name: drawing._key(view, picture) for picture in pictures(view)}

    before = keys()
    study(folder, PLUGIN.replace("1.4001", "1.5"), SCENARIO, methods=METHODS, replicates=1000)
    simstudy.run("s.toml", folder, client=client)
    kept = {name for name, key in keys().items() if before[name] == key}
    assert {"design-canonical", "beta0-mse-scatter"} <= kept
    assert not kept & {"beta0-answer", "beta0-width-lollipop", "beta0-coverage-tradeoff"}


@pytest.mark.slow
@needs_tool("pdflatex")
def test_the_verdicts_and_the_answer_fit_a_two_column_article(results, tmp_path):
    folder = shutil.copytree(results.folder, tmp_path / "copy")
    invoke("report", folder)
    source = r"""\documentclass[twocolumn]{article}\usepackage{booktabs,graphicx}
    \begin{document}Text.
    \begin{table*}\footnotesize\input{tables/beta0-verdicts}\end{table*}
    \begin{figure*}\includegraphics[width=\textwidth]{figures/beta0-answer}
    \end{figure*}\end{document}"""
    (folder / "doc.tex").write_text(source)
    log = subprocess.check_output(["pdflatex", "-halt-on-error", "doc"], cwd=folder, text=True)
    assert "Overfull" not in log
