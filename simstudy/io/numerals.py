"""Numbers as people write them: other minus signs, decimal commas, thousands separators."""

from __future__ import annotations

import re
from typing import NamedTuple

_SPELLINGS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u2007'\u2019", " ")
    | {"\u00b7": ".", "\uff0e": "."}
)
_SHAPE = re.compile(r"([-+]?) ?([\d., ]*\d[\d.,]*)([eE][-+]?\d+)?")


def _grouped(digits: str, mark: str) -> bool:
    """Whether digits stand in groups of three, or as in India, between marks."""
    m = re.escape(mark)
    return bool(re.fullmatch(rf"[1-9]\d{{0,2}}({m}\d{{3}})+|[1-9]\d?({m}\d\d)+{m}\d{{3}}", digits))


class Reading(NamedTuple):
    """What a numeral is worth if the decimal mark is a point, and if it is a comma."""

    point: float | None
    comma: float | None

    @property
    def evidence(self) -> str:
        """The decimal mark that this numeral proves, if any."""
        return "." if self.comma is None else "," if self.point is None else ""


def read_numeral(text: str) -> Reading | None:
    """None if the text is no number under either mark."""
    match = _SHAPE.fullmatch(text.translate(_SPELLINGS).strip())
    if match is None:
        return None
    sign, digits, exponent = match.groups("")

    def under(decimal: str, other: str) -> float | None:
        whole, _, fraction = digits.partition(decimal)
        if not exponent and (_grouped(whole, other) or _grouped(whole, " ")):
            whole = re.sub(r"\D", "", whole)
        return (
            float(f"{sign}{whole}.{fraction}{exponent}") if (whole + fraction).isdigit() else None
        )

    reading = Reading(under(".", ","), under(",", "."))
    return None if reading == (None, None) else reading
