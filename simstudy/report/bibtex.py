"""References as BibTeX."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import asdict

from simstudy.report.bibliography import Reference
from simstudy.report.formats import latex_text

SOFTWARE = "simstudy"  # the key of its own entry
_ACCENTS = {"\u0308": '\\"', "\u0301": "\\'"}


def bibtex(works: Iterable[Reference], version: str, year: str) -> str:
    """The works, and the version of simstudy that was used in that year."""
    software = {
        "author": "{The simstudy authors}",
        "title": "{simstudy}: Simulation studies of methods for meta-analysis and meta-regression",
        "year": year,
        "note": f"Version {latex_text(version)}",
    }
    entries = [_entry(_kind(work), work.key, _fields(work)) for work in works]
    return "\n".join([*entries, _entry("misc", SOFTWARE, software)])


def _entry(kind: str, key: str, fields: dict[str, str]) -> str:
    lines = "".join(f"  {name} = {{{text}}},\n" for name, text in fields.items() if text)
    return f"@{kind}{{{key},\n{lines}}}\n"


def _kind(work: Reference) -> str:
    marks = {
        "article": work.journal,
        "incollection": work.booktitle,
        "phdthesis": work.school,
        "book": work.publisher,
    }
    return next((kind for kind, mark in marks.items() if mark), "misc")


def _fields(work: Reference) -> dict[str, str]:
    fields = {
        name: _ascii(value if isinstance(value, str) else " and ".join(value))
        for name, value in asdict(work).items()
        if name not in ("key", "origin_of")
    }
    # Styles put a title in lower case, but for what is in braces.
    title = re.sub(r"(?<= )[A-Z][\w-]*", r"{\g<0>}", fields["title"])
    pages, year = work.pages.replace("-", "--"), work.year[:4]
    kind = f"{{{work.type}}}" * bool(work.type)
    return fields | {"title": title, "type": kind, "pages": pages, "year": year, "doi": work.doi}


def _ascii(text: str) -> str:
    """BibTeX sorts and shortens names by bytes, so accents are spelt out."""
    letters = unicodedata.normalize("NFD", latex_text(text))
    return re.sub(f"(.)([{''.join(_ACCENTS)}])", lambda m: f"{{{_ACCENTS[m[2]]}{m[1]}}}", letters)
