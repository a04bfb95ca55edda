"""Turns a figure into a PDF, and that into a PNG."""

from __future__ import annotations

import base64
import io
import logging
import threading
import warnings
from typing import NamedTuple

import matplotlib
import pypdfium2
from matplotlib.figure import Figure
from PIL import Image

from simstudy.report.figures.fonts import cover, quick_font
from simstudy.report.figures.style import SETTINGS

DPI = 200

_PDFIUM = threading.Lock()  # it serves one thread at a time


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
    with matplotlib.rc_context(SETTINGS | quick_font()), warnings.catch_warnings():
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
