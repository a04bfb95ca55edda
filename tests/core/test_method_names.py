"""Which methods a study's names and globs pick."""

import pytest
from support import write

from simstudy import InputError
from simstudy.design.study import load_study
from simstudy.io.workspace import locate

SCENARIO = '[[scenario]]\nmodel = "canonical"\nk = 4\ntau2 = 0.1\ndelta = 0.2\n'
PLUGIN = """
import simstudy

@simstudy.heterogeneity("mine")
def mine(data):
    return 0.1

@simstudy.method("egger")
def egger(data):
    return {"beta0": simstudy.Estimate(value=0.0)}
"""


def chosen(folder, top, plugins=()):
    study = load_study(locate(write(folder / "s.toml", f"{top}\n{SCENARIO}"), folder), plugins)
    return {method.name: method for method in study.methods}


@pytest.mark.parametrize("top", ["", 'methods = ["*"]', 'methods = ["dl*", "*+p*"]'])
def test_permutation_tests_do_not_run_unasked(top, tmp_path):
    names = chosen(tmp_path, top, [write(tmp_path / "p.py", PLUGIN)])
    assert "mine+kh" in names and not any("permutation" in name for name in names)


@pytest.mark.parametrize(
    ("top", "name"),
    [
        ('methods = ["dl+permutation"]', "dl+permutation"),
        ('methods = ["*+permutation"]', "reml+permutation"),
        ('methods = ["dl"]\n[[variant]]\nname = "v"\nmethod = "dl+permutation"', "v"),
        ('[[variant]]\nname = "v"\nmethod = "dl+permutation"', "v"),
    ],
)
def test_they_run_by_name(top, name, tmp_path):
    assert name in chosen(tmp_path, top)


def test_a_users_name_from_before_a_built_in_had_it_stays_theirs(tmp_path):
    variant = '[[variant]]\nname = "pet"\nmethod = "dl+kh"'
    methods = chosen(tmp_path, variant, [write(tmp_path / "p.py", PLUGIN)])
    assert not methods["egger"].builtin and methods["pet"].parts[0].name == "dl"


@pytest.mark.parametrize(
    ("theirs", "ours"), [("pm", "mp"), ("PM+knha", "mp+kh"), ("hksj", "dl+kh"), ("*+hksj", "*+kh")]
)
def test_the_fields_other_names_lead_to_ours(theirs, ours, tmp_path):
    with pytest.raises(InputError) as error:
        chosen(tmp_path, f'methods = ["{theirs}"]')
    assert f'Did you mean "{ours}"?' in str(error.value)
