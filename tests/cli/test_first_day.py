"""The mistakes of a new user get a message, and the commands that are shown to them work."""

import pytest
from commands import SCENARIO, invoke, study
from support import write

import simstudy
from simstudy.io.workspace import locate


def test_a_study_is_found_by_its_stem_its_file_name_and_its_name(tmp_path):
    file = study(tmp_path / "designs", name="other")
    assert {locate(name, tmp_path).file for name in ("s", "s.toml", "other")} == {file}


def test_a_bad_option_of_a_variant_is_refused_before_any_work(tmp_path):
    variant = '[[variant]]\nname = "v"\nmethod = "bayes-normal"\noptions = { psi2 = -1 }'
    file = study(tmp_path, scenario=SCENARIO + variant)
    message = invoke("run", file, "--workspace", tmp_path, status=2).stderr
    assert 's.toml: method "v": the option "psi2"' in message
    assert not list(tmp_path.glob("jobs/s/parts/*"))


def test_an_estimand_without_a_truth_is_pointed_out(client, tmp_path, capsys):
    plugin = 'simstudy.method("m")(lambda data: {"mu": simstudy.Estimate(value=data.y[0])})'
    simstudy.run(study(tmp_path, plugin, methods="m"), tmp_path, client=client)
    for said in (capsys.readouterr().err, invoke("check", tmp_path / "mine.py").stdout):
        assert 'estimates "mu", for which the model has no true value' in said


def test_a_published_percentage_is_refused(tmp_path):
    rows = "k,method,estimand,measure,level,value\n4,dl+kh,beta0,coverage,0.95,94.1"
    file = study(tmp_path, published=write(tmp_path / "p.csv", rows).name)
    assert "row 2: coverage is a fraction" in invoke("plan", file, status=2).stderr


def test_a_misspelt_keyword_is_named():
    with pytest.raises(simstudy.InputError, match=r'"level"\. Did you mean "levels"'):
        simstudy.fit([1, 2], [1, 1], level=0.9)
