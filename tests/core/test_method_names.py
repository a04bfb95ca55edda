"""Which methods a study's names and globs pick."""

import pytest
from commands import invoke, study
from support import write

import simstudy
from simstudy import InputError
from simstudy.core.catalogue import REGISTERED
from simstudy.design.study import load_study
from simstudy.io.workspace import locate
from simstudy.report.text.methods import MethodsText
from simstudy.report.view import View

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


def test_a_plugin_may_take_any_built_ins_name_and_build_on_it(tmp_path, client):
    plugin = """
    @simstudy.heterogeneity("dl")
    def dl(data):
        return simstudy.apply("dl", data)["tau2"].value + 1
    """
    ours = simstudy.run(study(tmp_path), tmp_path / "ours", client=client)
    said = invoke("run", study(tmp_path, plugin), "--workspace", tmp_path, "--workers", 1).stderr
    assert 'mine.py:3: method "dl" takes the place of the built-in one' in said
    theirs = simstudy.load(tmp_path / "results/s")
    before, after = (results.table("bias", "tau2")["value"].item() for results in (ours, theirs))
    assert after == pytest.approx(before + 1)
    assert "DerSimonian" not in MethodsText(View(theirs._stored)).plain


def test_a_name_that_a_script_takes_hides_the_built_in_and_does_not_remove_it():
    simstudy.heterogeneity("reml")(lambda data: 7.0)
    with pytest.warns(UserWarning, match="takes the place of the built-in"):
        assert simstudy.fit([0, 1, 2], [1, 1, 1], methods="reml")["value"][0] == 7
    assert REGISTERED.get('method "reml"', built_in=True).builtin


@pytest.mark.parametrize(
    ("top", "given", "runs"),
    [
        ('plugins = ["p.py"]', False, False),
        ('plugins = ["p.py"]\nmethods = ["*+kh"]', False, False),
        ('plugins = ["p.py"]\nmethods = ["mine+k*"]', False, True),
        ("", True, True),
    ],
)
def test_a_slow_plugin_runs_where_it_is_named_or_given(top, given, runs, tmp_path):
    file = write(tmp_path / "p.py", PLUGIN.replace('"mine"', '"mine", slow=True'))
    names = chosen(tmp_path, top, [file] if given else [])
    assert ("mine+kh" in names) == runs and "mine+permutation" not in names


@pytest.mark.parametrize(("unit", "warns"), [(1, False), (100, True)])
def test_fit_says_when_the_prior_of_a_bayesian_plugin_does_not_suit_the_units(unit, warns, recwarn):
    @simstudy.method("shrunk", bayesian=True)
    def shrunk(data, levels):
        precision = (1 / data.v).sum() + 1 / 100
        mean = (data.y / data.v).sum() / precision
        return {"beta0": simstudy.Estimate.symmetric(mean, precision**-0.5, levels)}

    simstudy.fit([unit, 2 * unit, 3 * unit], [unit**2] * 3, methods="shrunk")
    assert any("depends on the units" in str(w.message) for w in recwarn) == warns
