"""Figures as a journal wants them, and no label on top of another in any form."""

import itertools

import pytest
from commands import invoke
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

import simstudy
from simstudy.report.tables.formats import latex_text

STUDY = {
    "name": "s",
    "replicates": 200,
    "methods": ["fe+wald", "dl+wald", "reml+kh", "sj+kh-adhoc", "mine", "cochran"],
    "variant": [{"name": "mine", "method": "bayes"}],
    "scenario": [
        {"model": "canonical", "k": {"grid": [3, 10]}, "delta": {"grid": [0.01, 0.25]}}
        | {"tau2": {"grid": [0, 0.05, 0.125, 1]}}
    ],
}
COVERAGE = {"measure": "coverage", "estimand": "beta0"}
KINDS = dict.fromkeys(
    ("answer", "box", "lollipop", "scatter", "density", "heat", "nested-loop"), COVERAGE
)
KINDS |= {"scorecard": {}}
KINDS |= {"tradeoff": {"estimand": "beta0"}, "design": {}, "zip": {"estimand": "beta0"}}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return simstudy.run(STUDY, workspace=tmp_path_factory.mktemp("run"), workers=1, quiet=True)


def labels(figure):
    """Each text that is drawn, with its box."""
    drawn, canvas, draw = {}, FigureCanvasAgg(figure), Text.draw
    canvas.draw()

    def noted(text, renderer):
        if text.get_visible() and text.get_text().strip():
            drawn[id(text)] = text, text.get_window_extent(renderer).padded(-0.6)
        draw(text, renderer)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", noted)
        figure.set_layout_engine(None)
        canvas.draw()
    return list(drawn.values())


def collisions(figure):
    found, page = labels(figure), figure.bbox
    cut = [t.get_text() for t, box in found if not all(page.contains(*c) for c in box.corners())]
    pairs = itertools.combinations(found, 2)
    return cut + [(a.get_text(), b.get_text()) for (a, one), (b, two) in pairs if one.overlaps(two)]


@pytest.mark.long
@pytest.mark.parametrize("form", [{}, {"width": 3.3}, {"plain": True, "width": 3.3}], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_no_label_is_cut_or_lies_on_another(run, kind, form):
    if kind == "zip":
        form = form | {
            "estimates": simstudy.estimates("s", config=0, workspace=run.folder.parents[1])
        }
    figure = run.plot(kind, **KINDS[kind], **form)
    assert figure.get_figwidth() == form.get("width", 7.2) and not collisions(figure)
    assert min(text.get_fontsize() for text, _ in labels(figure)) >= 6


@pytest.mark.parametrize("kind", ["answer", "box"])
def test_a_plain_figure_has_no_title_star_band_or_verdict(run, kind):
    usual, plain = (run.plot(kind, **COVERAGE, plain=plain) for plain in (False, True))
    for figure, has_them in (usual, True), (plain, False):
        words = " ".join(text.get_text() for text in figure.findobj(Text))
        assert ["Coverage for" in words, "\u2605" in words, bool(figure.axes[0].patches)] == [
            has_them
        ] * 3
        assert ("falls short" in words) == (has_them and kind == "answer")


def test_two_factors_make_a_grid_and_where_leaves_one_of_them(run):
    def grid(**options):
        return run.plot("scatter", **COVERAGE, **options).axes[0].get_gridspec().get_geometry()

    assert grid() == (2, 2) and grid(where="k == 3") == (1, 2)


def test_a_heat_map_names_its_columns_and_has_even_decimals(run):
    figure = run.plot("heat", **COVERAGE, where="k == 3")
    tiles, key = figure.axes[0], figure.axes[-1]
    assert {len(text.get_text()) for text in tiles.texts} == {5} and len(tiles.texts) == 40
    assert [text.get_text() for text in key.texts].count("0.125") == 2


def test_the_command_writes_a_figure_and_names_what_a_kind_lacks(run, tmp_path):
    flags = run.folder, "lollipop", "--estimand", "beta0", "--out", tmp_path / "f.pdf"
    invoke("plot", *flags, "--measure", "bias", "--where", "k == 3", "--plain", "--width", 3.3)
    assert b"/MediaBox [ 0 0 237.6 " in (tmp_path / "f.pdf").read_bytes()
    assert "needs --measure" in invoke("plot", *flags, status=2).stderr


def test_capital_greek_and_signs_go_into_latex_as_commands():
    assert latex_text("Δ ≈ Α±λ") == r"$\Delta$ $\approx$ A$\pm$$\lambda$"
