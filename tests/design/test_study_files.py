"""Every form of a study file, as people save it, and what is said about a bad one."""

import codecs

import numpy as np
import pytest
from commands import invoke
from support import ROOT, write

from simstudy.core.parameters import NumpyDraw
from simstudy.design.study import load_study
from simstudy.io.workspace import locate

BASE = {"model": '"canonical"', "k": 4, "tau2": 0.1, "delta": 0.2}


def text(top="", **keys):
    lines = [f"{key} = {value}" for key, value in (BASE | keys).items() if value is not None]
    return "\n".join([top, "[[scenario]]", *lines, ""])


def loaded(file):
    return load_study(locate(file, file.parent))


def values(folder, **keys):
    return [c.values for c in loaded(write(folder / "s.toml", text(**keys))).configurations]


def test_grids_are_crossed_and_each_cell_gets_a_latin_hypercube(tmp_path):
    found = values(
        tmp_path,
        model='"mean-response"',
        points=10,
        k="{ grid = [3, 5] }",
        beta="{ grid = [[0], [1]] }",
        tau2='{ range = [0.001, 10], scale = "log" }',
        delta="{ range = [1, 2] }",
        size='{ range = [10, 19], cube = "sizes" }',
    )
    assert [(v["k"], v["beta"]) for v in found[::10]] == [
        (3, (0,)),
        (3, (1,)),
        (5, (0,)),
        (5, (1,)),
    ]
    for first in range(0, 40, 10):
        cell = found[first : first + 10]
        axes = np.array(
            [
                [
                    (np.log10(v["tau2"]) + 3) * 2.5,
                    *10 * np.subtract(v["delta"], 1),
                    *np.subtract(v["size"], 10),
                ]
                for v in cell
            ]
        )
        assert axes.shape[1] == 1 + 2 * cell[0]["k"]
        assert (np.arange(10) == np.sort(np.floor(axes), axis=0).T).all()


def test_fixed_values_and_draws(tmp_path):
    (found,) = values(
        tmp_path,
        model='"mean-response"',
        k=None,
        delta="[0.1, 0.2, 0.3]",
        size='{ draw = "integers", min = 10, max = 30 }',
        tau2='{ draw = "uniform", min = 0, max = 1 }',
        moderators='{ draw = "normal", mean = 0, sd = 0.3 }',
    )
    assert found == {
        "k": 3,
        "beta": (0, 0),
        "delta": (0.1, 0.2, 0.3),
        "size": NumpyDraw("integers", 10, 30),
        "tau2": NumpyDraw("uniform", 0, 1),
        "moderators": NumpyDraw("normal", 0, 0.3),
    }


@pytest.mark.parametrize(
    "table",
    [
        b"k,tau2,delta\n2,0.5,0.1 0.25\n3,1,2\n",
        "Design\r\n\r\n K ;Tau2;DELTA\r\n2;0,5;0,1 0,25\r\n\r\n3;1;2\r\n".encode("utf-16"),
    ],
)
def test_a_table_lists_configurations(tmp_path, table):
    (tmp_path / "t.csv").write_bytes(table)
    found = values(tmp_path, k=None, tau2=None, delta=None, table='"t.csv"')
    assert [(v["k"], v["tau2"], v["delta"]) for v in found] == [(2, 0.5, (0.1, 0.25)), (3, 1, 2)]


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("cp1252"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\n", " \t\n").rstrip().encode("utf-16"),
    ],
)
def test_a_file_from_another_editor_is_the_same_study(tmp_path, save):
    clean = write(tmp_path / "clean.toml", text("seed = 3  # as Möbius"))
    (tmp_path / "saved.toml").write_bytes(save(clean.read_text("utf-8")))
    assert loaded(tmp_path / "saved.toml").configurations == loaded(clean).configurations


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (text(tau_2=1), 'parameter "tau_2". Did you mean "tau2", the between-study variance?'),
        (text(tau2=None), '"tau2", the between-study variance, is missing'),
        (text(tau2=-1), "must be at least 0, not -1"),
        (text(tau2="nan"), "must be a finite number"),
        (text(tau2='"0.1"'), "must be a number"),
        (text(tau2="[0, 1]"), "{ grid = [0, 1] }"),
        (text(tau2="{ range = [0, 1] }"), "say how many points"),
        (text(tau2="{ range = [1, 0] }", points=3), "reversed"),
        (text(tau2='{ range = [0, 1], scale = "log" }', points=3), "must start above zero"),
        (text(tau2='{ draw = "normal", mean = 1, sd = 1 }'), "a normal draw would leave"),
        (text(k=2.5), "must be a whole number"),
        (text(k=2, moderators='"index"'), "k must be greater than p"),
        (text(moderators="[1, 1, 1, 1]"), "is constant"),
        (text(beta="[1, 2]"), '"beta" has length 2'),
        (text(delta="[1, 2]"), '"delta" has 2 values, but k = 4'),
        (text(model='"canonic"'), 'Did you mean "canonical"?'),
        (text(seed=1), "Move it above the first [[scenario]]"),
        (text(table='"absent.csv"'), "absent.csv: cannot be read"),
        (text() + text(), "is used twice"),
        (text("replicate = 5"), 'Did you mean "replicates"?'),
        (text("replicates = 0"), "replicates must be between 1 and"),
        (text("levels = [95]"), "For 95%, write 0.95"),
        (text('methods = ["+kh"]'), 'Write "*+kh"'),
        (text('methods = ["gen-adj"]'), "no method applies"),
        (text('name = "../elsewhere"'), "cannot name a folder"),
        (text('[[variant]]\nname = "v"\nmethod = "dl"\noptions = { a = 1 }'), 'has no option "a"'),
        ("seed = 1", "there is no [[scenario]]"),
        ("seed = ", "not valid TOML"),
    ],
)
def test_a_bad_study_gets_one_message_and_writes_nothing(tmp_path, given, message):
    file = write(tmp_path / "s.toml", given)
    said = invoke("run", file, "--workspace", tmp_path, status=2)
    assert said.stderr.startswith(f"{file}: ") and message in said.stderr
    assert said.stderr.count("\n") == 1 and not said.stdout
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize("file", sorted(ROOT.glob("designs/*.toml")), ids=lambda file: file.stem)
def test_every_bundled_study_loads(file, tmp_path):
    found = load_study(locate(file.stem, tmp_path))
    assert found.description and found.configurations and not found.notes
    assert bool(found.published) == file.with_suffix(".csv").exists()
