"""Chooses the fonts of figures, and measures text."""

from __future__ import annotations

import atexit
import functools
import os
import shutil
import string
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from fontTools import subset
from matplotlib import font_manager, get_data_path, rcParams
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from rich.cells import cell_len

QUICK_FAMILY = "Simstudy Sans"
COMMON_CHARACTERS = string.printable + "βδζθστ²₀₁₂₃★†×•◂▸−∞…"
_OWN_FONTS = os.path.realpath(f"{get_data_path()}/fonts/ttf")
_FONT_NAMES = (1, 3, 4, 6)  # of a TrueType file: family, identifier, full and PostScript name


def cover(figure: Figure) -> str:
    """Give each text the fonts that it needs. Gives the characters that no font here has."""
    lacking: set[str] = set()
    for text in figure.findobj(Text):
        if missing := _missing(text.get_text()):
            families, left = _fallbacks(missing)
            text.set_fontfamily([*rcParams["font.family"], *families])
            lacking |= left
    return "".join(sorted(lacking))


def quick_font() -> dict[str, Any]:
    """Settings that replace matplotlib's font by its common characters, unless the user has chosen
    another. With the whole font, a quarter of a figure's time goes on embedding it."""
    if font_manager.findfont(FontProperties()) == f"{_OWN_FONTS}/DejaVuSans.ttf":
        with suppress(OSError):  # no room in the temporary folder
            _register_quick_font()
            return {"font.sans-serif": [QUICK_FAMILY]}
    return {}


@functools.cache
def _register_quick_font() -> None:
    folder = tempfile.mkdtemp(prefix="simstudy-font-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    for weight, suffix in ((400, ""), (700, "-Bold")):
        options = subset.Options(hinting=False, legacy_kern=True, notdef_outline=True)
        options.drop_tables += ["GSUB", "GPOS", "GDEF", "MATH", "FFTM"]
        with subset.load_font(f"{_OWN_FONTS}/DejaVuSans{suffix}.ttf", options) as font:
            subsetter = subset.Subsetter(options)
            subsetter.populate(text=COMMON_CHARACTERS)
            subsetter.subset(font)
            # A PDF may hold the whole font too, and must be able to tell the two apart.
            for record in font["name"].names:
                if record.nameID in _FONT_NAMES:
                    record.string = record.toUnicode().replace("DejaVu", "Simstudy")
            font.save(path := f"{folder}/quick{suffix}.ttf")
        entry = font_manager.FontEntry(path, name=QUICK_FAMILY, weight=weight, size="scalable")
        font_manager.fontManager.ttflist.append(entry)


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
    for path in _font_files():
        with suppress(OSError, RuntimeError, NotImplementedError):
            font = FT2Font(path)
            found = {c for c in characters if font.get_char_index(ord(c))}
            if found and font.scalable and "Last Resort" not in font.family_name:
                for file in filter(os.path.exists, {path, path.replace("Regular", "Bold")}):
                    font_manager.fontManager.addfont(file)
                families.append(font.family_name)
                characters -= found
        if not characters:
            break
    return families, characters


def _font_files() -> Iterator[str]:
    yield f"{_OWN_FONTS}/DejaVuSans.ttf"
    paths = font_manager.findSystemFonts()
    yield from sorted(paths, key=lambda p: ("regular" not in p.lower(), "sans" not in p.lower(), p))


@functools.lru_cache(maxsize=4096)
def text_width(text: str, size: float, bold: bool = False) -> float:
    """In inches."""
    font = FontProperties(size=size, weight="bold" if bold else "normal")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of missing characters, which `cover` reports
        points = text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]
    return float(max(points, size / 2 * cell_len(text) * bool(_missing(text))) / 72)
