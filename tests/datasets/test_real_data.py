import io
import json

import numpy as np
import pandas as pd
import pytest
from commands import invoke
from support import BCG, FIXTURES

import simstudy

METAFOR = json.loads((FIXTURES / "real_data.json").read_text())
FLAGS = {
    "bcg": "--measure rr --moderator ablat --moderator alloc",
    "normand1999": "--measure smd",
    "egger2001": "--measure or",  # has a zero cell
    "bangertdrowns2004": "--moderator length",  # has missing values
    "moura2021": "",  # has 1,828 rows
}


@pytest.mark.parametrize("name", FLAGS)
def test_fit_agrees_with_metafor(name):
    file, theirs = FIXTURES / "real_data" / f"{name}.csv", METAFOR[name]
    methods = ["--method", "reml", "--method", "reml+kh"]
    said = invoke("fit", file, *FLAGS[name].split(), *methods, "--format", "csv")
    ours = pd.read_csv(io.StringIO(said.stdout))
    assert f"{theirs['k']:,} trials" in said.stderr and f"Q = {theirs['q']:.2f} " in said.stderr
    assert ours.at[0, "value"] == pytest.approx(theirs["tau2"], rel=1e-6)
    figures = ours.loc[ours["method"] == "reml+kh", ["value", "se", "lower", "upper", "p_value"]]
    np.testing.assert_allclose(figures, theirs["coefficients"], rtol=1e-6, atol=1e-12)


def test_coefficients_carry_the_names_of_their_columns():
    frame = pd.read_csv(FIXTURES / "real_data" / "bcg.csv")
    with pytest.warns(UserWarning, match='compared with "alternate"'):
        found = simstudy.fit(frame, measure="rr", moderators=["ablat", "alloc"], methods="dl+kh")
    assert list(found["term"]) == ["intercept", "ablat", "alloc[random]", "alloc[systematic]"]


@pytest.mark.parametrize(
    ("flags", "own_picture"),
    [([], "The shrinkage path"), (["--moderator", "ablat"], "The regression")],
)
def test_text_json_and_the_report(tmp_path, flags, own_picture):
    arguments = ["fit", BCG, "--measure", "rr", *flags]
    text = invoke(*arguments, "--report", tmp_path / "r.html").stdout
    assert 'events_t "tpos"' in text and "I² = " in text and len(text.splitlines()) < 50
    page = (tmp_path / "r.html").read_text("utf-8")
    pictures = ["Forest plot", "Study sizes and balance", "The functions q and p", own_picture]
    assert all(f'alt="{title}' in page for title in [*pictures, "The generalised pivots"])
    rows = json.loads(invoke(*arguments, "--method", "dl", "--format", "json").stdout)
    assert rows[0]["estimand"] == "tau2" and rows[0]["level"] is None
