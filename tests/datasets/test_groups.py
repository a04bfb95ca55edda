"""Data sets with several effects from one study."""

import numpy as np
import pandas as pd
import pytest
from commands import invoke
from support import BCG, FIXTURES

import simstudy

FILE = FIXTURES / "real_data/assink2016.csv"
ASSINK = pd.read_csv(FILE)


def printed(tmp_path, frame, *flags, status=0):
    frame.to_csv(tmp_path / "d.csv", index=False)
    return invoke("fit", tmp_path / "d.csv", *flags, status=status)


def test_only_the_methods_for_groups_run_unless_others_are_named(tmp_path):
    found = simstudy.fit(FILE, group="study")
    assert all(name.endswith("+cr2") for name in found["method"] if "+" in name)
    assert {"che", "three-level", "robust-ce", "aggregate"} == {
        n for n in found["method"] if "+" not in n
    }
    arrays = simstudy.fit(ASSINK["yi"], ASSINK["vi"], group=ASSINK["study"].map("s{}".format))
    pd.testing.assert_frame_equal(arrays, found.drop(columns="term"))
    with pytest.warns(UserWarning, match="independent trials.*reml.kh"):
        simstudy.fit(FILE, group="study", methods=["che", "reml+kh"])
    run = invoke(
        "fit", FILE, "--group", "study", "--moderator", "deltype", "--report", tmp_path / "r.html"
    )
    assert "100 effects from 17 studies" in run.stdout and "all slopes are zero" in run.stdout
    assert "stand together in a band" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("heading", "form"),
    [("Reference", "Author{} (2001)"), ("IDStudy", "{}"), ("V1", "{}"), ("x", "Name {}, 1999")],
)
def test_a_column_that_repeats_like_a_study_is_named(heading, form, tmp_path):
    frame = ASSINK[["yi", "vi", "deltype"]].assign(**{heading: ASSINK["study"].map(form.format)})
    if heading != "V1":
        frame = frame.sample(frac=1, random_state=1)
    note = printed(tmp_path, frame, "--method", "dl").stderr
    assert f"from one study, the intervals are too narrow: give --group {heading}." in note


def test_categories_and_years_are_not_taken_for_studies(tmp_path):
    assert "--group" not in invoke("fit", BCG, "--measure", "rr", "--method", "dl").stderr
    frame = ASSINK[["yi", "vi", "deltype"]].sort_values("deltype")
    frame = frame.assign(published=np.arange(100) // 5 + 1990, study_design=frame["deltype"])
    assert "--group" not in printed(tmp_path, frame, "--method", "dl").stderr


@pytest.mark.parametrize(
    ("study", "flags", "words"),
    [
        ("one", (), '"study" has one value'),
        (ASSINK["study"].mask(ASSINK.index == 4), (), '"study" names no study in row 6'),
        (np.arange(100) % 3, ("--moderator", "deltype"), "3 studies, which are too few for 3 coef"),
    ],
)
def test_a_column_that_cannot_serve_is_refused(study, flags, words, tmp_path):
    run = printed(tmp_path, ASSINK.assign(study=study), "--group", "study", *flags, status=2)
    assert words in run.stderr


@pytest.mark.long
def test_calibrate_simulates_the_studies_as_they_are(tmp_path):
    rows = ASSINK[ASSINK["study"] <= 6].sample(frac=1, random_state=1)
    keywords = {"workspace": tmp_path, "quiet": True, "replicates": 200, "tolerance": 2}
    with pytest.warns(UserWarning, match="independent trials"):
        found = simstudy.calibrate(rows, group="study", methods=["che", "dl+wald"], **keywords)
    verdicts = found.set_index("method")["verdict"]
    assert verdicts.to_dict() == {"che": "holds", "dl+wald": "falls short"}
    assert "6 independent studies" in found.attrs["assumptions"]


@pytest.mark.parametrize("spelling", ["smith 1.", "Smith\n1", "<b>Smith 1</b>", "**Smith  1**"])
def test_another_spelling_makes_no_further_study(spelling, tmp_path):
    names = [spelling, *ASSINK["study"].map("Smith {}".format)[1:]]
    run = printed(tmp_path, ASSINK.assign(study=names), "--group", "study", "--method", "robust-ce")
    assert "from 17 studies" in run.stdout
    assert "count as one" in run.stderr or "\n" in spelling  # every cell loses its line breaks
