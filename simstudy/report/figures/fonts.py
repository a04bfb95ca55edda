"""Finds fonts for the characters that matplotlib's own lacks, and measures text."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from rich.cells import cell_len

_GLYPH_ORDERS: dict[tuple[str, int], list[str]] = {}  # by a font's file and its place there


def cover(figure: Figure) -> str:
    """Give each text the fonts that it needs. Gives the characters that no font here has."""
    lacking: set[str] = set()
    for text in figure.findobj(Text):
        if missing := _missing(text.get_text()):
            families, left = _fallbacks(missing)
            text.set_fontfamily([*rcParams["font.family"], *families])
            lacking |= left
    return "".join(sorted(lacking))


@contextmanager
def quick_embedding() -> Iterator[None]:
    """For each PDF, matplotlib decodes a font's tables of layout and its thousands of glyph names,
    a quarter of the time of a figure. A PDF places each glyph itself, and needs neither."""
    from fontTools import subset

    load = subset.load_font

    def load_less(path: str, options: Any) -> Any:
        with load(path, options) as whole:  # which decodes a table only when it is asked for
            has_names = "post" in whole
            if (key := (path, options.font_number)) not in _GLYPH_ORDERS:
                _GLYPH_ORDERS[key] = whole.getGlyphOrder()
        font = load(path, options, dontLoadGlyphNames=has_names)
        font.setGlyphOrder(list(_GLYPH_ORDERS[key]))
        for table in ("GSUB", "GPOS", "GDEF", "MATH", "kern"):
            if table in font:
                del font[table]
        return font

    subset.load_font = load_less
    try:
        yield
    finally:
        subset.load_font = load


def lacking_note(characters: str) -> str:
    shown = characters[:20] + "\u2026" * (len(characters) > 20)
    return (
        f"No font on this machine has the characters {shown}, so figures show boxes for them. "
        "Install one that does, such as Noto Sans CJK."
    )


def _missing(text: str) -> frozenset[str]:
    if text.isascii():
        return frozenset()
    font = font_manager.get_font(font_manager.findfont(FontProperties()))
    return frozenset(c for c in text if c.isprintable() and not font.get_char_index(ord(c)))


@functools.cache
def _fallbacks(characters: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """The families that have the characters, and those that are left. matplotlib's list of fonts
    may be older than the font that the user has just installed, so the files are read."""
    families = []
    paths = font_manager.findSystemFonts()
    for path in sorted(
        paths, key=lambda p: ("regular" not in p.lower(), "sans" not in p.lower(), p)
    ):
        with suppress(OSError, RuntimeError, NotImplementedError):
            font = FT2Font(path)
            found = {c for c in characters if font.get_char_index(ord(c))}
            if found and font.scalable and "Last Resort" not in font.family_name:
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                characters -= found
        if not characters:
            break
    return families, characters


@functools.lru_cache(maxsize=4096)
def text_width(text: str, size: float, bold: bool = False) -> float:
    """In inches."""
    font = FontProperties(size=size, weight="bold" if bold else "normal")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of missing characters, which `cover` reports
        points = text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]
    return float(max(points, size / 2 * cell_len(text) * bool(_missing(text))) / 72)
