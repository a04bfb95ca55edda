"""Turns a figure into a PDF and a PNG, with fonts that have its characters."""

from __future__ import annotations

import base64
import functools
import io
import logging
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import matplotlib
import pypdfium2
from matplotlib import font_manager, get_data_path, rcParams
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from PIL import Image
from rich.cells import cell_len

from simstudy.report.figures.style import SETTINGS

DPI = 200

_PDFIUM = threading.Lock()  # it serves one thread at a time
_OWN_FONTS = os.path.realpath(f"{get_data_path()}/fonts/ttf")


class Rendered(NamedTuple):
    png: bytes
    pdf: bytes
    width: int
    height: int
    lacking: str = ""  # the characters that no font has

    @property
    def address(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


def rendered(figure: Figure) -> Rendered:
    logging.getLogger("fontTools").setLevel(logging.ERROR)
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():
        lacking = cover(figure)
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `lacking` says it once
        pdf = _as_pdf(figure)
    # PDFium draws the page several times as fast as matplotlib would draw the figure again.
    with _PDFIUM:
        document = pypdfium2.PdfDocument(pdf)
        scale = DPI / 72 * (1 - 1e-6)  # for it rounds the size up
        image = document[0].render(scale=scale, rev_byteorder=True).to_pil()
        small = _with_palette(image)
        document.close()
    small.save(png := io.BytesIO(), "PNG", dpi=(DPI, DPI))
    return Rendered(png.getvalue(), pdf, *small.size, lacking)


def saved(figure: Figure, kind: str) -> tuple[bytes, str]:
    """As a file of that kind, with the characters that no font has."""
    logging.getLogger("fontTools").setLevel(logging.ERROR)
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():
        lacking = cover(figure)
        warnings.filterwarnings("ignore", "Glyph .* missing")
        options = {"pil_kwargs": {"compression": "tiff_lzw"}} if kind == "tiff" else {}
        figure.savefig(file := io.BytesIO(), format=kind, dpi=600, **options)  # type: ignore[arg-type]
    return file.getvalue(), lacking


def _as_pdf(figure: Figure) -> bytes:
    for axis in (own for ax in figure.axes for own in (ax.xaxis, ax.yaxis)):
        if not axis.get_label_text():  # or every pass would measure the ticks to place it
            axis.set_label_coords(0.5, 0.5)
    if layout := figure.get_layout_engine():  # `savefig` would draw all twice for it
        layout.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(file := io.BytesIO(), format="pdf", dpi=300, metadata={"CreationDate": None})
    return file.getvalue()


def _with_palette(image: Image.Image) -> Image.Image:
    """256 colours make a file a third of the size."""
    small = image.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    palette = small.getpalette() or []
    for at in range(0, len(palette), 3):  # averaging would leave the paper a shade off white
        if min(palette[at : at + 3]) > 247:
            palette[at : at + 3] = 255, 255, 255
    small.putpalette(palette)
    return small


def cover(figure: Figure) -> str:
    """Give each text the fonts that it needs. Gives the characters that no font here has."""
    lacking: set[str] = set()
    for text in figure.findobj(Text):
        if missing := _missing(text.get_text()):
            families, left = _fallbacks(missing)
            text.set_fontfamily([*rcParams["font.family"], *families])
            lacking |= left
    return "".join(sorted(lacking))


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
