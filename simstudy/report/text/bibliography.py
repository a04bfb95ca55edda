"""The works that simstudy cites, which of them a text refers to, and their BibTeX."""

from __future__ import annotations

import functools
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from simstudy.io.messages import joined
from simstudy.report.tables.formats import latex_text

MARK = "\0"
SOFTWARE = "simstudy"  # the key of its own entry
_ACCENTS = {"\u0308": '\\"', "\u0301": "\\'"}


@dataclass(frozen=True)
class Reference:
    """An entry of bibliography.toml."""

    key: str
    author: Sequence[str]
    title: str
    journal: str = ""
    booktitle: str = ""
    editor: Sequence[str] = ()
    edition: str = ""
    volume: str = ""
    number: str = ""
    pages: str = ""
    type: str = ""
    school: str = ""
    publisher: str = ""
    address: str = ""
    note: str = ""
    doi: str = ""
    origin_of: Sequence[str] = ()

    @property
    def year(self) -> str:
        """With its letter, as in "2005a"."""
        return re.sub(r"^\D+", "", self.key) or "undated"

    @property
    def _surnames(self) -> list[str]:
        return [name.partition(",")[0] for name in self.author]

    @property
    def names(self) -> str:
        """As a citation gives them: "Knapp and Hartung", "Egger et al."."""
        surnames = self._surnames
        return joined(surnames) if len(surnames) < 3 else f"{surnames[0]} et al."

    @property
    def label(self) -> str:
        return f"{self.names} {self.year}"

    @property
    def citation(self) -> re.Pattern[str]:
        """Matches "Knapp 2008", "Knapp (2008" and "Knapp's (2008", with all names or "et al."."""
        names = "|".join(map(re.escape, {self.names, joined(self._surnames)}))
        return re.compile(rf"\b(?:{names})(?:'s)? \(?{self.year}\b")

    @property
    def in_full(self) -> str:
        issue = self.volume + f"({self.number})" * bool(self.number)
        place = [
            self.journal,
            f"In {joined(self.editor)} (eds.), {self.booktitle}" * bool(self.booktitle),
            f"{self.edition} edition" * bool(self.edition),
            issue,
            self.pages.replace("-", "\u2013"),
            *(self.type, self.school, self.publisher, self.address, self.note),
        ]
        title = self.title + "." * (not self.title.endswith("?"))
        return f"{joined(self.author)} ({self.year}). {title} {', '.join(filter(None, place))}."


@functools.cache
def bibliography() -> dict[str, Reference]:
    """By key, in the order of a list of references."""
    entries = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
    return {key: Reference(key, **fields) for key, fields in entries.items()}


def cited_in(text: str) -> list[Reference]:
    text = " ".join(text.split())
    return [work for work in bibliography().values() if work.citation.search(text)]


def origins(name: str) -> list[Reference]:
    """The works that proposed or first studied a built-in, such as "dl" or "+kh"."""
    return [work for work in bibliography().values() if name in work.origin_of]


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
    pages, year = work.pages.replace("-", "--"), re.sub(r"(?<=\d)[a-z]$", "", work.year)
    kind = f"{{{work.type}}}" * bool(work.type)
    return fields | {"title": title, "type": kind, "pages": pages, "year": year, "doi": work.doi}


def _ascii(text: str) -> str:
    """BibTeX sorts and shortens names by bytes, so accents are spelt out."""
    letters = unicodedata.normalize("NFD", latex_text(text))
    return re.sub(f"(.)([{''.join(_ACCENTS)}])", lambda m: f"{{{_ACCENTS[m[2]]}{m[1]}}}", letters)


def cite(*works: str | Reference) -> str:
    """A citation, held as its keys between two marks."""
    keys = dict.fromkeys(work if isinstance(work, str) else work.key for work in works)
    return f"{MARK}{','.join(keys)}{MARK}" * bool(keys)


def one_line(users: object) -> str:
    return " ".join(str(users).replace(MARK, "").split())
