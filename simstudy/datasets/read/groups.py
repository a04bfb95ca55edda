"""Which rows of a table come from one study: as a column says, or as some column suggests."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterator

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import InputError, listing
from simstudy.datasets.read.moderators import category_key
from simstudy.datasets.read.trials import TrialRows
from simstudy.io.messages import argument, counted
from simstudy.io.sheet import plain_name

_NAMES_A_STUDY = re.compile(
    r"study|studies|author|ref|paper|article|source|citation|cluster|trial|doi|pmid|publication"
)
_DESCRIBES_ONE = re.compile(
    r"type|design|year|date|quality|size|country|region|setting|status|bias|length|duration|arm"
    r"|phase|group|level|method|pref|area"
)
_CITATION = re.compile(r"[^\W\d_].*(\b|_|[a-z])(1[89]|20)\d\d[a-z]?\b|\bet al|^10\.\d{4,}/")
_MARKUP = re.compile(r"</?\w+>|\*\*|`|\x1b?\[[\d;]+m")
LEAST_CODES = 5  # in a column that is known by its values alone


def read_groups(rows: TrialRows, column: str) -> tuple[Array, list[str]]:
    """Each row's code, in the order in which the studies first come, and their names."""
    texts = rows.sheet.texts(column)
    names = [texts[row] for row in rows.kept]
    if empty := [at for at, name in enumerate(names) if name is None]:
        raise InputError(
            f'{rows.sheet.source}: "{column}" names no study in {rows.names(empty)}. Give each row '
            "its study, also where a merged cell or a blank stands for the one above."
        )
    spellings: dict[str, str] = {}
    for name in map(str, names):
        spellings.setdefault(name_key(name), name)
    if len(spellings) < len(set(names)):
        rows.notes.append(f'Values of "{column}" that differ only in case or form count as one.')
    codes = {key: code for code, key in enumerate(spellings)}
    return np.array([codes[name_key(str(name))] for name in names]), list(spellings.values())


def name_key(name: str) -> str:
    """A name that was pasted with its markup or a line break must not make a study of its own."""
    return category_key(" ".join(_MARKUP.sub("", name).split()))


def check_groups(group: Array, p: int, subject: str) -> list[str]:
    """Refuse too few studies for p coefficients. Gives notes."""
    count = len(np.unique(group))
    if count == 1:
        raise InputError(
            f"{subject} has one value, so all rows come from one study. A meta-analysis needs at "
            "least two."
        )
    if count <= p:
        raise InputError(
            f"{subject} has {count} studies, which are too few for {p} coefficients. There must be "
            "more studies than coefficients: use fewer moderators."
        )
    if count < len(group):
        return []
    return [f"{subject} has another value in every row, so no study has several effects."]


def repeated_studies(rows: TrialRows, moderators: Collection[str]) -> Iterator[str]:
    """A note on the column that looks most like the studies' names, if any repeats in it."""
    sheet, label = rows.sheet, rows.columns.get("label")
    years = next((sheet.texts(c) for c in sheet.columns if plain_name(c) == "year"), None)
    taken = {*rows.columns.values(), *moderators} - {label}
    found = []
    for column in (
        c for c in sheet.columns if c and c not in taken and sheet.columns.count(c) == 1
    ):
        texts, places = sheet.texts(column), defaultdict(list)
        for row in rows.kept:
            if name := texts[row]:  # one name in two years is two trials
                places[plain_name(name), years and years[row]].append(row)
        repeated = [own for own in places.values() if len(own) > 1]
        names = [name for row in rows.kept if (name := texts[row])]
        if repeated and (evidence := 3 if column == label else _evidence(column, names)):
            shown = (
                f'"{texts[own[0]]}" (rows {listing((sheet.labels[row] for row in own), most=5)})'
                for own in repeated
            )
            found.append((evidence, -len(places), column, listing(shown, most=3)))
    if found:
        _, _, column, examples = max(found, key=lambda one: one[:2])
        yield (
            f'In "{column}", the same name is in several rows: {examples}. The methods take these '
            f"{counted(len(rows), 'row')} for independent trials. If such rows come from one "
            f"study, the intervals are too narrow: give {argument('group', column)}."
        )


def _evidence(column: str, names: list[str]) -> int:
    """How surely a column names studies: by its heading, by citations, or by runs of codes."""
    heading, distinct = plain_name(column), set(names)
    if _DESCRIBES_ONE.search(heading) and not heading.startswith(("author", "study_id")):
        return 0
    is_cited = 2 * sum(bool(_CITATION.search(name)) for name in distinct) > len(distinct)
    if len(distinct) > 1 and (is_cited or _NAMES_A_STUDY.search(heading)):
        return 3
    numbers = {int(name) for name in distinct if re.fullmatch(r"\d{1,9}", name)}
    has_fractions = any(re.fullmatch(r"[-+]?\d*[.,]\d+", name) for name in distinct)
    are_years = bool(numbers) and all(1800 < number < 2100 for number in numbers)
    if len(distinct) < max(LEAST_CODES, len(names) ** 0.4) or has_fractions or are_years:
        return 0
    runs = 1 + sum(one != other for one, other in itertools.pairwise(names))
    is_in_runs = runs <= 1.1 * len(distinct) and len(distinct) <= 0.8 * len(names)
    is_numbered = len(numbers) == len(distinct) == max(numbers) if numbers else False
    return is_in_runs + (is_numbered and (is_in_runs or "id" in heading))
