"""Rows and columns that look like something they are not."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from support import write

import simstudy
from simstudy.datasets.read.columns import Request
from simstudy.datasets.read.dataset import read_dataset
from simstudy.design.study import load_study
from simstudy.io.sheet import is_summary
from simstudy.io.workspace import locate

EFFECTS = "A,-0.64,0.27\nB,0.22,0.3\nC,0.12,0.14\nD,-0.49,0.13\nE,-0.21,0.31\nF,-0.26,0.22\n"


def read(table, **keywords):
    frame = (
        pd.read_csv(io.StringIO(table), keep_default_na=False) if isinstance(table, str) else table
    )
    found = read_dataset(frame, Request.of(keywords))
    return found, " ".join(found.notes)


def random_trials(rng, kind, k):
    n_t, n_c = rng.integers(20, 300, (2, k))
    if kind == "or":
        return {"ai": rng.binomial(n_t, 0.2), "n1i": n_t, "ci": rng.binomial(n_c, 0.3), "n2i": n_c}
    if kind == "md":
        m, s = rng.normal(10, 2, (2, k)).round(1), rng.uniform(2, 5, (2, k)).round(1)
        return {"m1i": m[0], "sd1i": s[0], "n1i": n_t, "m2i": m[1], "sd2i": s[1], "n2i": n_c}
    return {"yi": rng.normal(0, 0.4, k).round(4), "sei": rng.uniform(0.1, 0.5, k).round(4)}


def pooled(trials):
    """As RevMan has it: sums, zeros for means and SDs, and a common effect."""
    row = {name: trials[name].sum() * (name[0] in "acn") for name in trials if name != "study"}
    if "yi" in trials:
        w = trials["sei"] ** -2
        row = {"yi": round(w @ trials["yi"] / w.sum(), 4), "sei": round(w.sum() ** -0.5, 4)}
    return pd.DataFrame([{"study": "Some heading"} | row])


@pytest.mark.parametrize("kind", ["or", "md", None])
@pytest.mark.parametrize("step", [1, -1], ids=["above", "below"])
def test_pooled_rows_are_known_by_their_numbers_and_trials_are_kept(kind, step):
    rng = np.random.default_rng(1)
    for sizes in ([5], [3, 4], [1, 3, 2], [4, 1], [2, 2, 6]):
        trials = pd.DataFrame(random_trials(rng, kind, sum(sizes)))
        trials.insert(0, "study", [f"T{i}" for i in trials.index])
        groups = [trials[end - n : end] for n, end in zip(sizes, np.cumsum(sizes), strict=True)]
        parts = [part for group in groups for part in (pooled(group), group)]
        for table in (trials, pd.concat(parts), pd.concat([pooled(trials), *parts])):
            found, notes = read(table[::step], measure=kind)
            assert found.labels == list(trials["study"])[::step]
            assert len(re.findall(r"row \d+ \(", notes)) == len(table) - len(trials)


def test_sums_are_found_where_only_some_trials_have_them():
    trials = pd.DataFrame(random_trials(np.random.default_rng(2), "or", 9)).assign(study="T")
    parts = [pooled(trials), trials[:2], pooled(trials[2:6]), trials[2:]]
    assert read(pd.concat(parts), measure="or")[0].data.k == 9


def test_a_spreadsheets_column_sums_are_no_trial_and_no_category():
    table = "sample,yi,sei\nmen,0.5,0.2\nboth,0.1,0.3\nmen,0.2,0.4\nboth,0.4,0.2\nTotal,1.2,1.1\n"
    assert read(table, moderators="sample")[0].data.k == 4


def test_sums_that_may_be_chance_are_named_but_kept():
    found, notes = read("ai,n1i,ci,n2i\n0,25,1,25\n1,25,1,25\n1,50,2,50\n", measure="or")
    assert found.data.k == 3 and "Kept row 2, although its counts are the sums" in notes


@pytest.mark.parametrize(
    "label",
    [
        *("Overall, DL", "Subgroup, IV", "Overall, DL (I2 = 71.2%, p = 0.004)", "D+L pooled ES"),
        *("Subtotal (95% CI)", "M-H Overall", "Overall (I-squared = 0.0%, p = 0.9)", "Total"),
        *("RE Model for Subgroup (Q = 3.1)", "Random effects model", "Common effect model"),
    ],
)
def test_programs_labels_for_pooled_rows(label):
    found, notes = read(f'study,yi,sei\n{EFFECTS}"{label}",-0.2,0.15\n')
    assert found.data.k == 6 and label in notes


def test_a_label_is_found_behind_numbers_but_a_common_word_is_a_category():
    rows = [f"1,{row}" for row in EFFECTS.split()]
    table = "\n".join(["_USE,_LABELS,yi,sei", *rows, '5,"Overall, REML",-0.21,0.14'])
    assert read(table)[0].data.k == 6
    survival = pd.read_csv(io.StringIO(f"end,yi,sei\n{EFFECTS}"))
    assert read(survival.assign(end=["overall"] * 5 + ["local"]))[0].data.k == 6


def test_names_of_trials_are_no_summaries():
    assert not any(map(is_summary, ["TOTAL 2015", "Sum, 2004", "Peto 1988", "COMBINE", "Subgroup"]))


def test_a_trial_named_like_a_total_is_kept_if_its_numbers_say_so():
    found, notes = read(f"study,yi,sei\n{EFFECTS}TOTAL,0.31,0.2\n")
    assert found.data.k == 7 and "read like any other" in notes


def test_a_value_of_a_design_table_is_not_taken_for_totals(tmp_path):
    write(tmp_path / "t.csv", "variance,tau2\nlarge-sample,0.1\npooled,0.2\n")
    scenario = '[[scenario]]\nmodel = "two-arm-normal"\nk = 4\nsize_t = 9\ntable = "t.csv"\n'
    study = load_study(locate(write(tmp_path / "s.toml", scenario), tmp_path))
    assert [c.values.get("variance") for c in study.configurations] == [None, "pooled"]


def test_a_category_read_as_missing_is_named():
    frame = pd.read_csv(io.StringIO(f"study,yi,sei\n{EFFECTS}"))
    _, notes = read(frame.assign(area=["NA", "EU", "AS"] * 2), moderators="area")
    assert '"NA" in "area" was read as a missing value' in notes


@pytest.mark.parametrize(
    ("header", "shift", "warned"),
    [
        ("HR,se", 1, True),
        ("aOR,se", 3, True),
        ("effect,se_log", 3, True),
        ("est,sei", 1, True),
        ("logOR,se", 1, False),
        ("smd,se", 1, False),
        ("duration,se", 3, False),
        ("yi,sei", 0, False),
    ],
)
def test_ratios_without_the_keyword_get_a_note(header, shift, warned):
    effect, se = header.split(",")
    frame = pd.read_csv(io.StringIO(f"study,{header}\n{EFFECTS}"))
    frame[effect] += shift
    assert ("ratio=True" in read(frame, effect=effect, se=se)[1]) == warned


def test_limits_give_the_variance_at_their_level_and_betray_ratios_and_slips():
    y, se = np.array([0.9, 1.4, 2.0]), np.array([0.3, 0.4, 0.2])
    frame = pd.DataFrame(np.exp([y, y - 1.644854 * se, y + 1.644854 * se]).T)
    frame.columns = ["yi", "ci.lb", "ci.ub"]
    found, notes = read(frame, ratio=True, limits_level=0.9)
    np.testing.assert_allclose([found.data.y, found.data.v], [y, se**2], rtol=1e-6)
    assert not notes and "symmetric on the log scale" in read(frame)[1]
    frame.loc[1, "ci.ub"] *= 10
    assert "not midway between its limits on the log scale in row 1" in read(frame, ratio=True)[1]


def test_one_name_in_two_years_is_two_trials():
    table = "author,year,yi,vi\nLee,2001,-1,1\nLee,2002,2,1\nKim,2001,5,2\n"
    assert not read(table)[1]
    assert '"Lee" (rows 0, 1)' in read(table.replace("2002", "2001"))[1]


DEATHS = {"ai": [3, 9, 4], "n1i": [50, 80, 61], "ci": [5, 8, 9], "n2i": [52, 77, 60]}
STROKES = {"st": [1, 2, 7], "sc": [2, 6, 3], "year": [1999, 2004, 2011]}


def test_one_outcomes_sizes_are_taken_for_anothers_only_if_there_are_no_others():
    keywords = {"measure": "rr", "events_t": "st", "events_c": "sc"}
    others = {"spared": [49, 78, 54], "total": [102, 157, 121], "age": [71, 48, 66]}
    assert read(pd.DataFrame(DEATHS | STROKES | others), **keywords)[0].columns["size_t"] == "n1i"
    with pytest.raises(simstudy.InputError, match='"stroke n1" be meant'):
        read(pd.DataFrame(DEATHS | STROKES | {"stroke n1": [20, 31, 15]}), **keywords)
    both = pd.DataFrame(DEATHS | STROKES | {"seen_t": [45, 71, 60], "seen_c": [50, 70, 55]})
    with pytest.raises(simstudy.InputError, match=r'"seen_t" be meant. Name one with size_t='):
        read(both, **keywords)
    assert read(both, measure="rr")[0].columns["size_t"] == "n1i"


@pytest.mark.parametrize(
    ("table", "keywords", "asked_for"),
    [
        (DEATHS, {"measure": "rr", "events_t": "ci", "events_c": "ai"}, "size_t"),
        (
            {"ai": [3, 9, 4], "bi": [9, 9, 9], "ci": [5, 8, 9], "di": [7, 7, 7]} | STROKES,
            {"measure": "rr", "events_t": "st", "events_c": "sc"},
            "size_t",
        ),
        (
            {"yi": [1, 2], "vi": [0.1, 0.2], "y2": [3, 4], "v2": [0.5, 0.3]},
            {"effect": "y2"},
            "variance",
        ),
    ],
)
def test_columns_of_another_outcome_or_arm_are_not_picked(table, keywords, asked_for):
    with pytest.raises(simstudy.InputError, match=f"with {asked_for}="):
        read(pd.DataFrame(table), **keywords)


def test_unquoted_semicolons_in_notes_do_not_split_the_rows(tmp_path):
    rows = "".join(f"{row},open; adults; UK\n" for row in EFFECTS.split())
    assert read(write(tmp_path / "d.csv", f"study,yi,sei,notes\n{rows}"))[0].data.k == 6


@pytest.mark.parametrize(
    ("table", "keywords"),
    [
        ("effect,vi\n1,1\n2,1\n", {}),
        ("yi\n1\n2\n", {}),
        ('yi,vi\n"1,250",1\n"1,750",1\n', {}),
        ("yi,vi,sei\n1,1,3\n2,1,1\n", {}),
        ("yi,vi,a\n1,1,1\n2,1,x\n4,1,3\n", {"moderators": "a"}),
        ("yi,vi\n1,1\n2,1\n", {"variance": "vi", "se": "vi"}),
        ("yi,vi\n1,1\n2,1\n", {"events_t": "vi"}),
        ("yi,vi\n1,1\n2,1\n", {"drop_double_zeros": True}),
        ("xi,ni\n1,9\n2,9\n", {"measure": "logit", "ratio": True}),
        ("ai,n1i,ci,n2i\n0,9,0,9\n2,9,1,9\n", {"measure": "or"}),
        ("study,OR,vi\nM\xfcller,1.5,1\nB,2,1\n", {"effect": "OR"}),
    ],
)
def test_no_message_in_python_names_a_flag(tmp_path, table, keywords):
    (tmp_path / "d.csv").write_bytes(table.encode("cp1252"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            simstudy.fit(tmp_path / "d.csv", methods="fe+wald", **keywords)
            said = " ".join(str(warning.message) for warning in caught)
        except simstudy.InputError as error:
            said = str(error)
    assert "=" in said and " --" not in said
