"""An edit that changes what a plugin computes must change the key of its stored work."""

import pytest
from support import write

from simstudy.plugins.fingerprint import fingerprint
from simstudy.plugins.loading import load_catalogue

OPENING = """\
import collections, enum, functools, pathlib, types, typing
import simstudy
HERE = pathlib.Path(__file__).parent
"""
HELPER = {"helper.py": "def f():\n    return EDITED\n"}
# What stands before the estimator, what it returns, and the files beside it.
CASES = {
    "table in a folder": ("", '(HERE / "data" / "c.csv").read_text()', {"data/c.csv": "EDITED"}),
    "text file": ("", '(HERE / "c.txt").read_text()', {"c.txt": "EDITED"}),
    "name with a number": ("", 'open(HERE / f"c_{data.k}.csv").read()', {"c_4.csv": "EDITED"}),
    "import within an import": (
        "def late():\n    import first\n    return first.f()",
        "late()",
        HELPER | {"first.py": "from helper import f"},
    ),
    "class method": (
        "import helper\nclass C:\n    @classmethod\n    def f(cls): return helper.f()",
        "C.f()",
        HELPER,
    ),
    "namespace": ("import helper\nspace = types.SimpleNamespace(f=helper.f)", "space.f()", HELPER),
    "named tuple": (
        "class T(typing.NamedTuple):\n    a: int\n    def f(self): return EDITED\nt = T(1)",
        "t.f()",
        {},
    ),
    "enumeration": ("class E(enum.Enum):\n    A = EDITED\ne = E.A", "e.value", {}),
    "attribute of a function": ("def f(): return f.a\nf.a = EDITED", "f()", {}),
    "decorator class": (
        "class D:\n    def __init__(self, f, a):\n        functools.update_wrapper(self, f)\n"
        "        self.a = a\n    def __call__(self): return self.a\nd = D(lambda: 0, EDITED)",
        "d()",
        {},
    ),
    "default of a dict": ("d = collections.defaultdict(lambda: EDITED)", "d[1]", {}),
    "bound method": ("look = {1: EDITED}.get", "look(1)", {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_key_moves_with_an_edit_and_only_then(tmp_path, case):
    before, result, files = CASES[case]
    source = f'{OPENING}{before}\n@simstudy.heterogeneity("m")\ndef m(data): return {result}\n'

    def key(value):
        for name, text in (files | {"mine.py": source}).items():
            write(tmp_path / name, text.replace("EDITED", value))
        return fingerprint(load_catalogue([tmp_path / "mine.py"])[0].methods()["m"].parts[0])

    assert key("1.0") == key("1.0") != key("2.25")
