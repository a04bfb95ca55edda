"""What the figures draw is what the tables say."""

import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.text import Text

from simstudy.report.figures.tradeoff import LINE, label_centres


def marks(figure, gid):
    (found,) = figure.findobj(lambda artist: artist.get_gid() == gid)
    return found


def rows_of(ax):
    return [
        label.get_text().removeprefix("★ ").replace(r"\$", "$") for label in ax.get_yticklabels()
    ]


def coverages(results):
    rows = results.performance.query("measure == 'coverage' and level == 0.9")
    return rows.groupby("method")["value"]


def overlapping_labels(figure):
    (canvas := FigureCanvasAgg(figure)).draw()
    ticks = [axis.get_major_ticks() for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)]
    drawn = [axis._update_ticks() for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)]
    unused = {
        t.label1 for own, used in zip(ticks, drawn, strict=True) for t in own if t not in used
    }
    texts = [
        t for t in figure.findobj(Text) if t.get_text() and t.get_visible() and t not in unused
    ]
    boxes = [(t.get_text(), t.get_window_extent(canvas.get_renderer()).padded(-0.5)) for t in texts]
    outside = [
        text
        for text, box in boxes
        if not figure.bbox.contains(*box.min) or not figure.bbox.contains(*box.max)
    ]
    return outside + [
        (a, b) for (a, x), (b, y) in itertools.combinations(boxes, 2) if x.overlaps(y)
    ]


def test_the_answer(results):
    figure = results.plot("answer", estimand="beta0", level=0.9)
    names = rows_of(figure.axes[0])
    verdicts = results.verdicts.query("level == 0.9").set_index("method").loc[names]
    np.testing.assert_allclose(marks(figure, "worst").get_offsets()[:, 0], verdicts["worst"])
    for gid, ends in {
        "bounds": verdicts[["worst_lower", "worst_upper"]],
        "range": coverages(results).agg(["min", "max"]).loc[names],
        "quartiles": coverages(results).quantile([0.25, 0.75]).unstack().loc[names],
    }.items():
        np.testing.assert_allclose(np.array(marks(figure, gid).get_segments())[..., 0], ends)
    assert [t.get_text() for t in figure.axes[0].texts[-len(names) :]] == list(verdicts["verdict"])
    best = figure.axes[1].get_xlabel().splitlines()[1].replace(r"\$", "$")
    ratios = results.table("width", "beta0", 0.9, relative_to=best).set_index("method").loc[names]
    np.testing.assert_allclose(marks(figure, "merit").get_offsets()[:, 0], ratios["value"])
    errors = np.ptp(np.array(marks(figure, "merit errors").get_segments())[..., 0], axis=1)
    np.testing.assert_allclose(errors, 2 * 1.96 * ratios["mcse"], atol=1e-12)
    assert not overlapping_labels(figure)


def test_coverage_against_width(results):
    figure = results.plot("tradeoff", estimand="beta0", level=0.9, by=[])
    width, coverage = (results.table(m, "beta0", 0.9) for m in ("width", "coverage"))
    means = marks(figure, "means").get_offsets()
    np.testing.assert_allclose(means, np.column_stack([width["value"], coverage["value"]]))
    errors = np.ptp(np.array(marks(figure, "coverage errors").get_segments())[..., 1], axis=1)
    np.testing.assert_allclose(errors, 2 * 1.96 * coverage["mcse"])
    assert len(figure.axes[0].texts) == len(width) and not overlapping_labels(figure)


@pytest.mark.parametrize("seed", range(3))
def test_labels_of_crowded_points_stay_apart(seed):
    rng, size = np.random.default_rng(seed), np.array([3.1, 4.4])
    points, widths = size / 2 + rng.normal(0, 0.1, (32, 2)), rng.uniform(0.3, 0.9, 32)
    centres = label_centres(points, widths, size, np.array([2.0]))
    apart = np.abs(centres[:, None] - centres)
    free = (apart[..., 0] >= (widths[:, None] + widths) / 2) | (apart[..., 1] >= LINE)
    assert (free | np.eye(32, dtype=bool)).all()


def test_boxes_lollipops_dots_and_tiles(results):
    options = {"measure": "coverage", "estimand": "beta0", "level": 0.9, "by": []}
    means = results.table("coverage", "beta0", 0.9).set_index("method")["value"]
    (ax,) = results.plot("box", **options).axes
    (drawn,) = ax.findobj(lambda artist: artist.get_gid() == "boxes")
    boxes = [path.vertices[:2, 0] for path in drawn.get_paths()]
    np.testing.assert_allclose(
        boxes, coverages(results).quantile([0.25, 0.75]).unstack().loc[rows_of(ax)]
    )
    (ax,) = results.plot("lollipop", **options).axes
    x, y = ax.findobj(PathCollection)[0].get_offsets().T
    np.testing.assert_allclose(x[np.argsort(y)], means[rows_of(ax)])
    (ax,) = results.plot("scatter", **options, methods="dl+kh").axes
    np.testing.assert_allclose(ax.lines[0].get_xdata(), results.configurations["tau2"])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), coverages(results).get_group("dl+kh"))
    ax = results.plot("heat", **options | {"by": "k"}).axes[0]
    by_k = results.table("coverage", "beta0", 0.9, by="k").pivot(
        index="method", columns="k", values="value"
    )
    np.testing.assert_allclose(ax.findobj(QuadMesh)[0].get_array(), by_k.loc[rows_of(ax)])


@pytest.mark.parametrize("kind", ["scatter", "density", "tradeoff", "box"])
def test_panels_share_their_scale(results, kind, monkeypatch):
    monkeypatch.setattr("simstudy.report.figures.panels.MOST_GROUP", 3)
    options = {} if kind == "tradeoff" else {"measure": "width"}
    axes = [ax for ax in results.plot(kind, estimand="beta0", **options).axes if ax.axison]
    assert len(axes) > 1 and len({ax.get_xlim() for ax in axes}) == 1
    assert kind == "density" or len({ax.get_ylim() for ax in axes}) == 1
