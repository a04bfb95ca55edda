"""A report's PDF and PNG against what matplotlib itself draws."""

import io
import subprocess

import matplotlib
import numpy as np
import pypdfium2
import pytest
from commands import needs_tool
from matplotlib import font_manager
from PIL import Image, ImageFilter

from simstudy.report.figures.rendering import DPI, cover, rendered
from simstudy.report.figures.style import SETTINGS, new_figure


def example(label):
    with matplotlib.rc_context(SETTINGS):
        figure = new_figure(2.5, "Coverage for the slope β₁")
        ax = figure.subplots()
        ax.plot([-1, 0, 2], [0, 1, 2], "o-", color="red", linewidth=3)
        ax.set_yticks([0, 1, 2], ["dl+kh", label, "★ mine"], fontsize=14)
        ax.set_xlabel(label, fontweight="bold", fontsize=14)
    return figure


def blurred(png):
    """The two place their lines and letters a few pixels apart."""
    return np.asarray(Image.open(png).convert("RGB").filter(ImageFilter.BoxBlur(30)), float)


def by_matplotlib(label, colour):
    with matplotlib.rc_context(SETTINGS):
        cover(figure := example(label))
        figure.axes[0].xaxis.label.set_color(colour)
        figure.savefig(png := io.BytesIO(), format="png", dpi=DPI)
    return blurred(png)


def assert_drawn_as_by_matplotlib(label):
    image = rendered(example(label))
    ours, theirs = blurred(io.BytesIO(image.png)), by_matplotlib(label, "black")
    assert ours.shape == theirs.shape == (image.height, image.width, 3)
    a_lost_label = np.abs(by_matplotlib(label, "white") - theirs).max()
    assert np.abs(ours - theirs).max() < a_lost_label / 2
    text = pypdfium2.PdfDocument(image.pdf)[0].get_textpage().get_text_range()
    assert not image.lacking and label in text and "β₁" in text and "−1" in text


@pytest.mark.parametrize("label", ["plain", "Möbius, Жук"])
def test_the_png_shows_the_figure_and_the_pdf_has_its_text(label):
    assert_drawn_as_by_matplotlib(label)


@needs_tool("fc-list")
def test_chinese_is_drawn_too():
    if not subprocess.check_output(["fc-list", ":charset=5b89"]):
        pytest.skip("no Chinese font is installed")
    assert_drawn_as_by_matplotlib("安全")


def test_a_font_that_the_user_has_chosen_is_kept():
    with matplotlib.rc_context({"font.family": "DejaVu Serif"}):
        pdf = rendered(example("plain")).pdf
    assert b"DejaVuSerif" in pdf


def test_a_figure_gives_the_same_bytes_each_time():
    assert rendered(example("plain")) == rendered(example("plain"))


def test_drawing_leaves_the_users_fonts_alone():
    before = list(font_manager.fontManager.ttflist)
    rendered(example("plain"))
    assert font_manager.fontManager.ttflist == before
