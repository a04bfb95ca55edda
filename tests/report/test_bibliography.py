import inspect
import re

from support import ROOT

from simstudy.plugins.loading import load_catalogue
from simstudy.report.text.bibliography import bibliography, bibtex, cited_in

BUILT_INS = [part for part in load_catalogue()[0].parts if part.builtin]


def unknown_citations(text):
    text = " ".join(text.split())
    for work in cited_in(text):
        text = work.citation.sub("", text)
    return re.findall(r"(?:[A-Z][\w']+|al\.) \(?(?:19|20)\d\d\b", text)


def test_citations_are_known_in_each_of_their_forms():
    text = "Möbius's (2014) and Egger et al.\n1997; Higgins, Thompson and Spiegelhalter (2009)"
    assert [work.key for work in cited_in(text)] == ["egger1997", "higgins2009", "moebius2014"]
    assert unknown_citations(f"{text}, Knapp (2009)") == ["Knapp (2009"]


def test_a_work_without_a_year_is_cited_as_undated():
    (work,) = cited_in("The simulation of Friedrich and Knapp (undated, Table 3).")
    assert work.title == "Generalised confidence intervals in meta regression"
    assert "year = {undated}" in bibtex([work], "0.1.0", "2026")


def test_whatever_a_built_in_cites_is_in_the_bibliography():
    found = {p.identifier: unknown_citations(inspect.getdoc(p.function)) for p in BUILT_INS}
    assert not {name: unknown for name, unknown in found.items() if unknown}


def test_whatever_the_manual_and_the_studies_cite_is_in_the_bibliography():
    files = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("designs/*.toml")]
    files.remove(ROOT / "docs/reference/bibliography.md")
    found = {file.name: unknown_citations(file.read_text("utf-8")) for file in files}
    assert not {name: unknown for name, unknown in found.items() if unknown}


def test_origins_are_of_built_ins_and_labels_are_distinct():
    works = bibliography().values()
    assert {name for work in works for name in work.origin_of} <= {p.label for p in BUILT_INS}
    assert len({work.label for work in works}) == len(works)
