"""Invented files in the shapes that people publish, with metafor's answers."""

import io
import json

import pandas as pd
import pytest
from commands import invoke
from support import FIXTURES

CASES = json.loads((FIXTURES / "own_data.json").read_text("utf-8"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_fit_gives_metafors_answer_and_says_what_it_did(case, tmp_path):
    (tmp_path / "d.csv").write_text(case["file"], "utf-8")
    flags = [*case["args"], "--method", "dl+wald", "--format", "csv"]
    said = invoke("fit", tmp_path / "d.csv", *flags, status=2 * ("area" in flags))
    assert all(words in said.stderr.replace(str(tmp_path), "") for words in case["says"])
    if case["right"]:
        last = pd.read_csv(io.StringIO(said.stdout)).iloc[-1]
        assert dict(last[["value", "se"]]) == pytest.approx(case["right"], rel=1e-8)
