"""A scenario's factors: free names, for its formulas and for tables."""

from __future__ import annotations

import difflib
import keyword
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from simstudy.core.errors import InputError
from simstudy.core.formula import FUNCTIONS, Formula
from simstudy.design.forms import Grid, parse_form
from simstudy.models.inputs import FACTOR
from simstudy.models.selection import SELECTION

_TAKEN = re.compile(
    r"trial|x|beta\d*|moderators|scenario|config|model|grid|range|draw|formula|.*_draw|"
    + "|".join((*FUNCTIONS, *SELECTION))
)


def parse_factors(given: Any, parameters: Collection[str]) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise InputError('"factors" is a table, such as factors = { large = { grid = [1, 10] } }')
    for name in given:
        if not (name.isascii() and name.isidentifier()) or keyword.iskeyword(name):
            raise InputError(
                f"a formula could not name the factor {name!r}. Use letters, digits and _, and "
                'no word of Python, such as "lambda".'
            )
        if name in parameters or _TAKEN.fullmatch(name):
            raise InputError(f'the name of the factor "{name}" is taken. Choose another.')
    return {name: parse_form(name, FACTOR, form) for name, form in given.items()}


def check_words(forms: Mapping[str, Any]) -> None:
    """A misspelt word in a comparison would be false everywhere, and pass unnoticed."""
    values = [value for form in forms.values() for value in _alternatives(form)]
    words = {value for value in values if isinstance(value, str)}
    compared = {word for value in values if isinstance(value, Formula) for word in value.words}
    for word in sorted(compared - words):
        for close in difflib.get_close_matches(word, words - compared, n=1, cutoff=0.8):
            raise InputError(f'a formula compares with "{word}". Did you mean "{close}"?')


def _alternatives(form: Any) -> Iterable[Any]:
    return form.values if isinstance(form, Grid) else [form]
