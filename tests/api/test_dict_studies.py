"""A study as a dict, as a notebook gives it."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import invoke
from support import write

import simstudy
from simstudy.io.toml_text import study_text

SCENARIO = {"model": "canonical", "k": {"grid": range(3, 5)}, "i2": np.float64(0.5)}
STUDY = {"name": "mine", "replicates": np.int64(50), "methods": ("dl+kh",), "published": None}
FILE = """
name = "other"
replicates = 50
methods = ["dl+kh"]
[[scenario]]
model = "canonical"
k = { grid = [3, 4] }
i2 = 0.5
delta = 0.25
"""


def test_a_dict_is_its_file_and_the_commands_find_it_afterwards(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "rows.csv", "delta\n0.25\n")
    study = STUDY | {"scenario": [SCENARIO | {"table": Path("rows.csv")}]}
    ours = simstudy.run(study, "space", client=client)
    theirs = simstudy.run(write(tmp_path / "s.toml", FILE), "space", client=client)
    pd.testing.assert_frame_equal(ours.performance, theirs.performance)
    by_dict, by_name = (simstudy.estimates(s, "space", config=1) for s in (study, "mine"))
    pd.testing.assert_frame_equal(by_dict, by_name)
    assert not invoke("table", "mine", "--measure", "width", "--workspace", "space").stderr


def test_any_text_survives_being_saved():
    study = {"description": 'é"\\\n\x7f\0\U0001f600', "a b": [1e-300, -np.inf], "scenario": [{}]}
    assert tomllib.loads(study_text(study)) == study


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"scenario": SCENARIO}, 'needs the key "name"'),
        (STUDY | {"name": "../up"}, "cannot name a folder"),
        (STUDY | {"scenario": SCENARIO}, 'study "mine": scenario 1: "delta"'),
        (STUDY | {"scenario": "canonical"}, '"scenario" must'),
        (STUDY | {"plugins": [len]}, "keyword plugins"),
        ([STUDY], "must be a path, a name or a dict"),
    ],
)
def test_a_bad_dict_is_named_and_writes_nothing(study, message, tmp_path):
    with pytest.raises(simstudy.InputError, match=message):
        simstudy.run(study, tmp_path)
    assert not list(tmp_path.iterdir())
