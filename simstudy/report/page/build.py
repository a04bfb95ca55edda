"""Writes a study's report: report.html, figures/, tables/ and text/."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2

from simstudy.core.errors import IncompleteError
from simstudy.io.files import write_atomically, write_each, write_json, writing
from simstudy.io.messages import say
from simstudy.report.advice import answers
from simstudy.report.advice.overview import overview
from simstudy.report.advice.phrases import rule_text
from simstudy.report.advice.scorecard import scorecard
from simstudy.report.figures.rendering import lacking_note
from simstudy.report.figures.style import Form
from simstudy.report.page import contents, description
from simstudy.report.page.drawing import Drawing
from simstudy.report.published import comparison
from simstudy.report.tables.cells import Layout, percent
from simstudy.report.tables.formats import as_csv, as_latex
from simstudy.report.tables.layout import lay_out
from simstudy.report.tables.verdicts import further_tables, verdicts_table
from simstudy.report.text.methods import MethodsText
from simstudy.report.view import View
from simstudy.results.folder import REPORT_FILES, read_manifest, remove_report
from simstudy.results.stored import StoredResults, caveats
from simstudy.results.verdicts import EXTRAS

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


@dataclass
class _Section:
    """What the page shows of one estimand at one level, or of its point estimates."""

    answer: answers.Answer | None = None
    tables: list[Layout] = field(default_factory=list)
    figures: list[dict[str, Any]] = field(default_factory=list)


_Sections = dict[tuple[str, float | None, str | None], _Section]  # by estimand, level and scope


def write_report(stored: StoredResults, *, plain: bool = False, width: float | None = None) -> Path:
    view, files = View(stored, typeset=True), _Files()
    view.read(contents.MEASURES)
    form = Form.of(plain, width)
    pictures = [picture.in_form(form.plain, form.width) for picture in contents.pictures(view)]
    with Drawing(view, pictures) as drawing:  # other processes draw while the words are written
        sections = _sections(view, files)
        compared, methods_text = comparison(stored), MethodsText(view)
        drawn = drawing.finish()
    lacking = ""
    for picture, found in zip(pictures, drawn, strict=True):
        if found is not None:
            stem = files.add("figures", picture.name, png=found.image.png, pdf=found.image.pdf)
            shown = found._asdict() | {
                "caption": picture.caption,
                "file": stem,
                "kind": picture.kind,
            }
            place = picture.section, picture.level, picture.scope
            sections.setdefault(place, _Section()).figures.append(shown)
            lacking += found.image.lacking
    warnings = [lacking_note("".join(sorted(set(lacking))))] * bool(lacking)
    for warning in warnings:
        say(warning)
    if len(compared):
        files.add("tables", "published", csv=as_csv(compared).encode())
    if len(view.hit_counts):
        files.add("tables", "verdicts", csv=as_csv(view.verdicts.drop(columns=EXTRAS)).encode())
    if view.by_scenario:
        files.add("tables", "scorecard", csv=as_csv(scorecard(view)).encode())
    files.add("text", "methods", tex=methods_text.latex.encode())
    files.add("text", "references", bib=methods_text.bibtex.encode())
    files[REPORT] = page(
        "study.html",
        manifest=stored.manifest,
        study=view.study,
        source=view.source,
        labels=view.labels,
        own={*map(view.labels.method, view.own), *map(view.labels.marked, view.own)},
        caveats=caveats(stored) + warnings,
        first=_first_screen(view, sections),
        sections=sections,
        shown={place[:2] for place in sections},
        scopes=[part.scenario for part in view.scopes if part.scenario],
        estimands=list(view.measures)[: contents.MOST_TABLED_ESTIMANDS],
        untabled=list(view.measures)[contents.MOST_TABLED_ESTIMANDS :],
        main_level=view.main_level,
        percent=percent,
        rule=rule_text(view),
        scenarios=description.scenarios(view),
        description=description.description(view),
        agreement=description.agreement(compared) if len(compared) else None,
        published=description.published(view, compared),
        failures=description.failures(view),
        command=description.command(view),
        methods_text=methods_text,
    )
    _write(stored, files)
    return stored.folder / REPORT


def _sections(view: View, files: _Files) -> _Sections:
    sections: _Sections = {}
    for estimand in list(view.measures)[: contents.MOST_TABLED_ESTIMANDS]:
        for part in view.scopes:
            sections |= _answered(part, estimand, files) if estimand in part.measures else {}
    for estimand, level, name, found in contents.tables(view):
        layout = lay_out(found)
        files.add("tables", name, csv=as_csv(found.frame).encode(), tex=as_latex(layout).encode())
        sections.setdefault((estimand, level, None), _Section()).tables.append(layout)
    return sections


def _answered(view: View, estimand: str, files: _Files) -> _Sections:
    sections: _Sections = {}
    prefix = f"{view.scenario}-" if view.scenario else ""
    for level in sorted(view.study["levels"], key=lambda level: level != view.main_level):
        if answer := answers.at_level(view, estimand, level):
            section = sections[estimand, level, view.scenario] = _Section(answer)
            for standings in answer.standings:
                name = f"{prefix}{estimand}-{'test-' * bool(section.tables)}verdicts"
                table = verdicts_table(standings)
                name = contents.at_level(view, name, level)
                files.add("tables", name, tex=as_latex(table).encode())
                section.tables += [table, *further_tables(standings)]
    if answer := answers.on_points(view, estimand):
        sections[estimand, None, view.scenario] = _Section(answer)
    return sections


def _first_screen(view: View, sections: _Sections) -> dict[str, Any]:
    """A sentence for each main estimand and the first one's figure, or else the scorecard."""
    main = [] if view.by_scenario else answers.main_answers(view)
    places = [("scorecard", None), *((answer.estimand, answer.level) for answer in main)]
    own = (sections.get((*place, None), _Section()) for place in places)
    return {
        "estimand": next(iter(answers.main_estimands(view.scopes[0])), None),
        "figure": next((figure for section in own for figure in section.figures), None),
        "answers": main,
        "overview": overview(view) if view.by_scenario else [],
    }


def _write(stored: StoredResults, files: _Files) -> None:
    folder, keys = stored.folder, ("content", "files")
    if any((read_manifest(folder) or {}).get(key) != stored.manifest[key] for key in keys):
        raise IncompleteError(f"{folder} changed while its report was made. Ask for it again.")
    with writing(folder):
        remove_report(folder)
        write_json(folder / REPORT_FILES, {"files": list(files)})
        parts = {folder / name: content for name, content in files.items() if name != REPORT}
        for parent in {path.parent for path in parts}:
            parent.mkdir(exist_ok=True)
        write_each(parts)
        write_atomically(folder / REPORT, files[REPORT])  # last, for it links to the others


def page(template: str, **context: Any) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(context).encode(errors="replace")
