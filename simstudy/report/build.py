"""Writes a study's report: report.html, figures/ and tables/."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from simstudy.core.errors import IncompleteError
from simstudy.io.files import write_atomically, write_json, writing
from simstudy.report import contents, description
from simstudy.report.answer import answers
from simstudy.report.cells import Layout
from simstudy.report.comparison import comparison
from simstudy.report.drawing import draw_all
from simstudy.report.formats import as_csv, as_latex
from simstudy.report.layout import lay_out
from simstudy.report.page import page
from simstudy.report.verdict_words import rule_text
from simstudy.report.view import View
from simstudy.results.folder import REPORT_FILES, read_manifest, remove_report
from simstudy.results.stored import StoredResults, caveats

REPORT = "report.html"


class _Files(dict[str, bytes]):
    """The report's files by their paths within the results folder."""

    def add(self, folder: str, name: str, **kinds: bytes) -> str:
        """Names come from users' text, so they are made safe and then distinct."""
        safe = re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_-")[:80] or "unnamed"
        stem, taken = f"{folder}/{safe}", {path.rpartition(".")[0].lower() for path in self}
        stem += f"-{len(self)}" * (stem.lower() in taken)
        self.update({f"{stem}.{suffix}": content for suffix, content in kinds.items()})
        return stem


def write_report(stored: StoredResults) -> Path:
    view, files = View(stored), _Files()
    figures: dict[str, list[dict[str, Any]]] = {}
    pictures = list(contents.pictures(view))
    for picture, drawn in zip(pictures, draw_all(view, pictures), strict=True):
        if drawn is not None:
            stem = files.add("figures", picture.name, png=drawn.image.png, pdf=drawn.image.pdf)
            shown = drawn._asdict() | {"caption": picture.caption, "file": stem}
            figures.setdefault(picture.section, []).append(shown)
    tables: dict[str, list[Layout]] = {}
    for estimand, name, table in contents.tables(view):
        layout = lay_out(table)
        files.add("tables", name, csv=as_csv(table.frame).encode(), tex=as_latex(layout).encode())
        tables.setdefault(estimand, []).append(layout)
    found, compared = list(answers(view)), comparison(stored)
    for answer in found:
        for layout in answer.tables[:1]:
            files.add("tables", f"{answer.estimand}-verdicts", tex=as_latex(layout).encode())
    if len(compared):
        files.add("tables", "published", csv=as_csv(compared).encode())
    files[REPORT] = page(
        "study.html",
        manifest=stored.manifest,
        study=view.study,
        own=view.own,
        caveats=caveats(stored),
        answers=found,
        rule=rule_text(view),
        scenarios=description.scenarios(view),
        description=description.description(view),
        meaning=lambda estimand: description.meaning(view, estimand),
        figures=figures,
        tables=tables,
        untabled=list(view.measures)[contents.MOST_TABLED_ESTIMANDS :],
        agreement=description.agreement(compared) if len(compared) else None,
        published=description.published(view, compared),
        failures=description.failures(view),
        command=description.command(view),
    )
    _write(stored, files)
    return stored.folder / REPORT


def _write(stored: StoredResults, files: _Files) -> None:
    folder = stored.folder
    if (read_manifest(folder) or {}).get("content") != stored.manifest["content"]:
        raise IncompleteError(f"{folder} changed while its report was made. Ask for it again.")
    with writing(folder):
        remove_report(folder)
        write_json(folder / REPORT_FILES, {"files": list(files)})
        for name, content in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            write_atomically(folder / name, content)
