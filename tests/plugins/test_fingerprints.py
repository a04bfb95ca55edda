"""An edit that changes what a plugin computes must change its digest, and no other edit may."""

import json
import linecache
import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT, write

import simstudy
from simstudy.core.catalogue import REGISTERED
from simstudy.plugins.identity.fingerprint import fingerprint
from simstudy.plugins.loading import load_catalogue
from simstudy.plugins.shipping import pickling

OPENING = """\
import collections, dataclasses, enum, functools, logging, os, pathlib, re, types, typing
import numpy as np, simstudy
HERE = pathlib.Path(__file__).parent
"""
HELPER = {"helper.py": "def f():\n    return EDITED\n"}
# What stands before the estimator, what it returns, and the files beside it.
CASES = {
    "table read at the top": ('T = float((HERE / "t").read_text())', "T", {"t": "EDITED"}),
    "class method": (
        "import helper\nclass C:\n    @classmethod\n    def f(cls): return helper.f()",
        "C.f()",
        HELPER,
    ),
    "namespace": ("import helper\nspace = types.SimpleNamespace(f=helper.f)", "space.f()", HELPER),
    "folder of modules": ("from tools import h", "h.f()", {"tools/h.py": HELPER["helper.py"]}),
    "named tuple": (
        "class T(typing.NamedTuple):\n    a: int\n    def f(self): return EDITED\nt = T(1)",
        "t.f()",
        {},
    ),
    "annotated class": ("class C:\n    a: float = EDITED", "C.a", {}),
    "data class": ("@dataclasses.dataclass\nclass C:\n    a: float = EDITED", "C().a", {}),
    "class made by a call": (
        "C = dataclasses.make_dataclass('C', [('a', float, EDITED)])",
        "C().a",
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
    "cached property": (
        "class C:\n    @functools.cached_property\n    def a(self): return EDITED",
        "C().a",
        {},
    ),
    "cached recursion": (
        "@functools.cache\ndef f(n): return f(n - 1) if n else EDITED",
        "f(3)",
        {},
    ),
    "default of a dict": ("d = collections.defaultdict(lambda: EDITED)", "d[1]", {}),
    "bound method": ("look = {1: EDITED}.get", "look(1)", {}),
    "closure": ("def make(a): return lambda: a\nf = make(EDITED)", "f()", {}),
    "second lambda of a line": ("f, g = lambda: 0.0, lambda: EDITED", "g()", {}),
    "global by its name": ("T = EDITED", 'globals()["T"]', {}),
    "formatted text": ("", "float(f'{EDITED:.{3}f}')", {}),
    "frozen distribution": ("from scipy.stats import norm\nd = norm(EDITED)", "d.mean()", {}),
    "distribution": ("from scipy.stats import chi2", "chi2.mean(EDITED)", {}),
    "data frame": ("import pandas\nt = pandas.DataFrame({'a': [EDITED]})", "t.a[0]", {}),
    "vectorised": ("f = np.vectorize(lambda x: EDITED)", "f(0)", {}),
    "compiled": ("import numba\nf = numba.njit(lambda: EDITED)", "f.py_func()", {}),
    "its own place": (
        "log, UP = logging.getLogger(__name__), os.path.dirname(HERE)\nR = re.compile('a')",
        "(log, HERE, UP, R, __file__) and EDITED",
        {},
    ),
}


def plugin(folder, case, value, more=""):
    before, result, files = CASES[case]
    source = (
        f'{OPENING}{more}{before}\n@simstudy.heterogeneity("m")\ndef m(data): return {result}\n'
    )
    for name, text in (files | {"mine.py": source}).items():
        write(folder / name, text.replace("EDITED", value))
    return folder / "mine.py"


def loaded(file):
    return load_catalogue([file])[0].methods()["m"].parts[0]


@pytest.mark.parametrize("case", CASES)
def test_the_digest_moves_with_an_edit_and_only_then(tmp_path, case):
    first = fingerprint(loaded(plugin(tmp_path / "a", case, "1.0")))
    other = '# A comment.\nsimstudy.heterogeneity("other")(lambda data: 0.5)\n'
    more = "" if case == "global by its name" else other
    assert fingerprint(loaded(plugin(tmp_path / "moved/b", case, "1.0", more))) == first
    part = loaded(plugin(tmp_path / "a", case, "2.25"))
    assert fingerprint(part) != first
    assert pickling.loads(pickling.dumps(part, [part]), "").function(None) == 2.25


def test_functions_of_one_name_in_two_modules_of_a_library_differ(tmp_path):
    def digest(module):
        source = f"from scipy.{module} import norm\nimport simstudy\n"
        source += 'simstudy.heterogeneity("m")(lambda data: norm(data.y))'
        return fingerprint(loaded(write(tmp_path / "mine.py", source)))

    assert digest("linalg") != digest("sparse.linalg")


def test_a_change_to_the_search_path_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def digest(folder):
        more = f'import sys\nWHERE = "{folder}"\nsys.path.insert(0, str(HERE / WHERE))\n'
        return fingerprint(loaded(plugin(tmp_path, "closure", "1.0", more)))

    assert digest("a") == digest("a") != digest("b")


def cell(source, name, monkeypatch):
    monkeypatch.setitem(linecache.cache, name, (len(source), None, source.splitlines(True), name))
    exec(compile(source, name, "exec"), {"__name__": "__main__", "simstudy": simstudy})
    return REGISTERED.methods()["m"].parts[0]


def test_a_function_counts_as_it_is_in_memory_whatever_its_source_has_become(monkeypatch):
    source = '@simstudy.heterogeneity("m")\ndef m(data):\n    return 0.25\n'
    first = fingerprint(cell(source, "<cell 1>", monkeypatch))
    commented = source.replace(":\n", ':\n    "Why."\n    # How.\n')
    assert fingerprint(cell(commented, "<cell 2>", monkeypatch)) == first
    edited = cell(source.replace("0.25", "0.75"), "<cell 3>", monkeypatch)
    linecache.cache["<cell 3>"] = linecache.cache["<cell 1>"]
    assert fingerprint(edited) != first


def test_a_declared_file_must_exist(tmp_path):
    source = 'import simstudy\nsimstudy.heterogeneity("m", depends_on="*.R")(lambda data: 0)'
    with pytest.raises(simstudy.InputError, match=r'mine.py:2: method "m" depends on "\*.R"'):
        fingerprint(loaded(write(tmp_path / "mine.py", source)))


OTHER_PYTHON = os.environ.get("SIMSTUDY_TESTS_OTHER_PYTHON", "")


@pytest.mark.skipif(not shutil.which(OTHER_PYTHON), reason="`make test-pythons` runs it")
def test_another_minor_version_of_python_gives_the_same_digests(tmp_path):
    files = {case: str(plugin(tmp_path / case, case, "1.0")) for case in CASES}
    script = f"""if True:
        import json, pathlib, sys
        from simstudy.plugins.identity.fingerprint import fingerprint
        from simstudy.plugins.loading import load_catalogue
        assert sys.version_info[:2] != {sys.version_info[:2]}
        load = lambda file: load_catalogue([pathlib.Path(file)])[0].methods()["m"].parts[0]
        print(json.dumps({{case: fingerprint(load(file)) for case, file in {files}.items()}}))
    """
    there = json.loads(subprocess.check_output([OTHER_PYTHON, "-c", script], cwd=ROOT))
    assert there == {case: fingerprint(loaded(tmp_path / case / "mine.py")) for case in CASES}
