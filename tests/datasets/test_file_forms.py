"""A file as people save it gives what a clean one does, or a message that names the cell."""

import io

import openpyxl
import pandas as pd
import pytest
from commands import invoke

from simstudy.datasets.read.columns import Request
from simstudy.datasets.read.dataset import read_dataset

CLEAN = """study,yi,vi,ni,region
Müller,-0.5,0.25,1200,Süd
Peña,0.125,0.04,80,Nord
O'Neil,1.75,0.5,25000,Süd
Åberg,-0.25,0.1,64,Nord
"""
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def workbook(text, title=False):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    sheet, frame = book.create_sheet("Data"), pd.read_csv(io.StringIO(text))
    for row in [*[["Table 1"], []] * title, list(frame), *frame.to_numpy().tolist()]:
        sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


FORMS = {
    "csv": CLEAN.encode(),
    "tsv": CLEAN.replace(",", "\t").encode(),
    "xlsx": workbook(CLEAN),
    "xlsx with a title": workbook(CLEAN, title=True),
    "parquet": pd.read_csv(io.StringIO(CLEAN)).to_parquet(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows code page": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "a stray byte": CLEAN.encode() + b"# caf\xe9 au lait\n",
    "categories as typed": CLEAN.replace("25000,Süd", "25000,\uff33üd.").encode(),
    "a row without numbers": f"{CLEAN}Lee,,,,Nord\n".encode(),
    "totals": f"{CLEAN}Total,0.1,0.02,26344,100%\n".encode(),
    "a pooled estimate": f"{CLEAN}RE Model,0.39,0.04,,\n".encode(),
    "footnote": f"{CLEAN}Note: yi, log OR, corrected, by hand, twice, or so\n".encode(),
    "decimal commas": GERMAN.encode(),
    "title": f"Trials, as of 2020\n\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n,,,,\n\n").encode(),
    "headers": CLEAN.replace("yi,vi,ni,region", " YI , Vi,NI\xa0,Region").encode(),
    "unicode minus": CLEAN.replace("-", "\u2212").encode(),
    "thousands": CLEAN.replace("1200", '"1,200"').replace("25000", '"25,000"').encode(),
    "thousands as points": GERMAN.replace("1200", "1.200").replace("25000", "25.000").encode(),
    "thousands as spaces": GERMAN.replace("25000", "25\u202f000").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_right_values(form, tmp_path):
    (tmp_path / "file").write_bytes(FORMS[form])
    found = read_dataset(tmp_path / "file", Request(moderators=("region",)))
    assert found.labels == ["Müller", "Peña", "O'Neil", "Åberg"]
    assert list(found.data.y) == [-0.5, 0.125, 1.75, -0.25]
    assert list(found.data.v) == [0.25, 0.04, 0.5, 0.1]
    assert list(found.data.size) == [1200, 80, 25000, 64]
    assert list(found.data.x[:, 1]) == [1, 0, 1, 0]


def fit(folder, text, *flags, status=0):
    (folder / "d.csv").write_text(text, "utf-8")
    return invoke("fit", folder / "d.csv", "--method", "fe+wald", *flags, status=status)


def test_a_row_with_a_missing_value_is_left_out_and_named(tmp_path):
    said = fit(tmp_path, CLEAN.replace("0.04", "NA"))
    assert 'Left out row 3 (Peña): no value for "vi".' in said.stderr
    assert said.stdout == fit(tmp_path, CLEAN.replace("Peña,0.125,0.04,80,Nord\n", "")).stdout


def test_a_row_that_may_be_totals_or_a_trial_is_named(tmp_path):
    said = fit(tmp_path, f"{CLEAN}TOTAL,0.1,0.02,90,Nord\n")
    assert "5 trials" in said.stdout and '"TOTAL" in row 6, which was read' in said.stderr


def test_an_unlabelled_row_of_sums_is_left_out_and_named(tmp_path):
    counts = "ai,n1i,ci,n2i\n1,10,2,10\n3,20,4,20\n5,30,9,30\n"
    said = fit(tmp_path, f"{counts}9,60,15,60\n", "--measure", "or")
    assert "Left out row 5: its counts are the sums" in said.stderr
    assert said.stdout == fit(tmp_path, counts, "--measure", "or").stdout


def test_an_ambiguous_number_is_settled_by_the_flag_that_the_message_names(tmp_path):
    text = "yi;vi\n1,250;1\n1,750;1\n"
    said = fit(tmp_path, text, status=2).stderr
    assert 'row 2, column "yi": "1,250" may be 1.25 or 1250' in said and "--decimal ," in said
    for mark, mean in ((",", "1.5"), (".", "1500.0")):
        assert f"0.95,{mean}," in fit(tmp_path, text, "--decimal", mark, "--format", "csv").stdout


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (CLEAN.replace("0.04", "0"), "", 'row 3, column "vi": 0 cannot be a variance'),
        ("yi,sei\n1,1\n2,-1\n", "", 'row 3, column "sei": -1 cannot be a standard error'),
        (CLEAN.replace("1.75", "ca. 2"), "", 'row 4, column "yi": "ca. 2" is not a number'),
        ("ai,n1i,ci,n2i\n1,9,2,9\n12,9,2,9\n", "--measure or", 'row 3, column "ai": 12 events are'),
        (
            "yi,vi,a,b\n1,1,1,2\n2,1,2,4\n4,1,3,6\n3,1,5,10\n",
            "--moderator a --moderator b",
            '"b" is collinear',
        ),
        ("yi,vi,a\n1,1,1\n2,1,x\n4,1,3\n", "--moderator a", "give --factor a "),
        ("effect,vi\n1,1\n2,1\n", "", "Name it with --effect"),
        ("yi,vi,yi\n1,1,2\n2,1,3\n", "", '2 columns are named "yi"'),
        ("yi,vi\n1,1\n2,5,1\n", "", "row 3 has 3 cells"),
        ("", "", "no header"),
    ],
)
def test_what_cannot_be_right_is_refused_with_its_place(tmp_path, text, flags, message):
    assert message in fit(tmp_path, text, *flags.split(), status=2).stderr


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**10)
    assert "limit of 20 MB" in invoke("fit", tmp_path / "huge.csv", status=2).stderr
