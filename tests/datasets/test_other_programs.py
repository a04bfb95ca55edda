"""Files of Stata, SPSS, R and other spreadsheets; and picking or losing some of their rows."""

import sys

import numpy as np
import pandas as pd
import pytest
from commands import invoke
from support import FIXTURES, ROOT, write

import simstudy
from simstudy.datasets.read.columns import Request
from simstudy.datasets.read.dataset import read_dataset

PROGRAMS = FIXTURES / "programs"
FILES = [f"trials.{kind}" for kind in ("dta", "sav", "rds", "xls", "ods")]
FILES += ["from-spss.rds", "escalc.rds"]
OUTCOMES = """
    study,outcome,time point,yi,vi
    A,Mortality,6,0.1,0.04
    A,pain,6,0.9,0.05
    B,mortality ,12,0.3,0.09
    C,MORTALITY,12,-0.2,0.06
    D,mortality,,0.5,0.1
    E,mortality,24,0.4,0.02
    """


def read(path, **keywords):
    return read_dataset(path, Request.of(keywords))


@pytest.mark.parametrize("name", FILES)
def test_one_table_in_each_format_gives_one_answer(name):
    ours, plain = (read(PROGRAMS / file, moderators="setting") for file in (name, "trials.csv"))
    assert (ours.labels, ours.terms) == (plain.labels, plain.terms) and "Łuk" in ours.labels
    for part in "yvx":
        np.testing.assert_array_equal(getattr(ours.data, part), getattr(plain.data, part))
    assert any("(Roy)" in note for note in ours.notes)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    "damage", [lambda raw: raw[: len(raw) // 2], lambda raw: bytes(40) + raw[40:]]
)
def test_a_damaged_file_gets_a_message(name, damage, tmp_path):
    (path := tmp_path / name).write_bytes(damage((PROGRAMS / name).read_bytes()))
    with pytest.raises(simstudy.InputError, match=name):
        read(path)


def test_statas_short_numbers_are_the_decimals_that_were_typed_and_stray_labels_are_told(tmp_path):
    frame = pd.DataFrame({"yi": np.float32([0.1, 0.7, 0.3]), "vi": 0.2, "age": [40, 99, 51]})
    frame.to_stata(tmp_path / "t.dta", write_index=False, value_labels={"age": {99: "unknown"}})
    found = read(tmp_path / "t.dta")
    assert found.data.y.tolist() == [0.1, 0.7, 0.3] and "99 = unknown" in found.notes[0]


def test_a_missing_library_is_named_with_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(simstudy.InputError, match='extra "files": pip install pyreadstat'):
        read(PROGRAMS / "trials.sav")


def test_where_picks_rows_whatever_their_case_and_names_those_it_cannot_judge(tmp_path):
    write(path := tmp_path / "t.csv", OUTCOMES)
    formula = "Outcome == 'mortality' and `time point` <= 12"
    found = read(path, where=formula)
    assert found.labels == ["A", "B", "C"] and found.notes == [
        "Left out row 6: where meets a missing value."
    ]
    assert "3 trials" in invoke("fit", path, "--where", formula).stdout
    assert read(pd.read_csv(path), where="study not in ['A', 'E']").labels == ["B", "C", "D"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("time point == 6", "backticks: `time point`"),
        ("outcome == 'mortalty'", 'no row has "mortalty"'),
        ("outcom == 'pain'", 'no column "outcom"'),
        ("yi + 1", "is no condition"),
        ("yi > 5", "no row of"),
    ],
)
def test_a_bad_where_says_what_is_wrong(formula, message, tmp_path):
    write(path := tmp_path / "t.csv", OUTCOMES)
    with pytest.raises(simstudy.InputError, match=message):
        read(path, where=formula)


def test_the_rows_that_where_drops_still_settle_the_decimal_mark(tmp_path):
    write(path := tmp_path / "t.csv", "arm;yi;vi\na;1,250;2\na;2,500;3\nb;0,5;1\n")
    assert read(path, where="arm == 'a'").data.y.tolist() == [1.25, 2.5]


def test_many_rows_without_an_effect_size_get_one_message_that_names_them_all():
    means = {"m1i": [0.0] * 40 + [-1, 2, 3], "m2i": 2.0}
    frame = pd.DataFrame(means | {"sd1i": 1.0, "sd2i": 1.0, "n1i": 5, "n2i": 5})
    (note,) = read(frame, measure="rom").notes
    assert "41 rows" in note and "rows 12 to 40" in note
    assert note.endswith("for a mean is zero, or the means differ in sign.")


def test_two_trials_of_one_author_are_told_apart_by_their_years():
    labels = read(ROOT / "designs" / "bcg.csv", measure="rr").labels
    assert len(set(labels)) == 13 and labels[0] == "Aronson 1948"


def test_a_column_called_yi_is_not_suspected_of_holding_ratios():
    frame = pd.DataFrame({"yi": [0.6, 0.9, 1.2, 1.5], "vi": 0.1})
    assert not read(frame).notes
    assert "may hold ratios" in read(frame.rename(columns={"yi": "est"}), effect="est").notes[0]
