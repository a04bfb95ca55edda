"""Renders self-contained pages, and the images in them."""

from __future__ import annotations

import base64
import io
import logging
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from simstudy.report.figures.fonts import cover, quick_embedding
from simstudy.report.figures.style import SETTINGS

DPI = 200


class Rendered(NamedTuple):
    png: bytes
    pdf: bytes
    width: int
    height: int
    lacking: str = ""  # the characters that no font has

    @property
    def address(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


def rendered(figure: Figure, pdf: bool = True) -> Rendered:
    png_file, pdf_file = io.BytesIO(), io.BytesIO()
    logging.getLogger("fontTools").setLevel(logging.ERROR)
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():
        lacking = cover(figure)
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `lacking` says it once
        for axis in (own for ax in figure.axes for own in (ax.xaxis, ax.yaxis)):
            if not axis.get_label_text():  # or every pass would measure the ticks to place it
                axis.set_label_coords(0.5, 0.5)
        figure.set_dpi(DPI)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        figure.set_layout_engine(None)  # the layout is the slowest step, and is done
        size = canvas.get_width_height()
        image = Image.frombuffer("RGBA", size, canvas.buffer_rgba()).convert("RGB")
        _with_palette(image).save(png_file, "PNG", dpi=(DPI, DPI))
        if pdf:
            with quick_embedding():
                figure.savefig(pdf_file, format="pdf", dpi=300, metadata={"CreationDate": None})
    return Rendered(png_file.getvalue(), pdf_file.getvalue(), size[0], size[1], lacking)


def _with_palette(image: Image.Image) -> Image.Image:
    """256 colours make a file a third of the size."""
    small = image.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    palette = small.getpalette() or []
    for at in range(0, len(palette), 3):  # averaging would leave the paper a shade off white
        if min(palette[at : at + 3]) > 247:
            palette[at : at + 3] = 255, 255, 255
    small.putpalette(palette)
    return small


def page(template: str, **context: Any) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(context).encode(errors="replace")
