"""No edit of a plugin, or of what it reads, leaves old numbers in place; nothing else loses them.

All the cases share one study, each in a folder of its own, since a run costs two processes.
"""

import json
import linecache
import shutil
import sys

import pytest
from commands import invoke, study
from support import FIXTURES, write

import simstudy
from simstudy.design.study import load_study
from simstudy.io.workspace import locate
from simstudy.plugins import loading
from simstudy.plugins.identity.inputs import Input
from simstudy.plugins.shipping import shipment
from simstudy.runner.plan import make_plan
from simstudy.runner.stored.blocks import StoredWork
from simstudy.runner.stored.changes import why_computed_again
from simstudy.store.parts import Store

OPENING = (
    "import functools, json, tempfile, simstudy\nimport numpy as np\nfrom pathlib import Path\n"
)
OPENING += "HERE = Path(__file__).parent\n"


def case(name, body, edit, before="", **files):
    source = f'{OPENING}{before}\n@simstudy.heterogeneity("probe")\ndef probe(data):\n    {body}\n'
    return {"name": name, "files": {"mine.py": source, edit: "0.25"} | files, "edit": edit}


CASES = [
    *json.loads((FIXTURES / "plugin_edits.json").read_text()),
    case("a table above the plugin", 'return np.loadtxt(HERE.parent / "up.csv")', "../up.csv"),
    case(
        "a file found by a glob",
        'return sum(float(p.read_text()) for p in (HERE / "d").glob("*.x"))',
        "d/a.x",
    ),
    case(
        "a cache that another method has filled",
        "return table()",
        "t",
        '@functools.cache\ndef table(): return float((HERE / "t").read_text())\n'
        'simstudy.heterogeneity("filler")(lambda data: table())',
    ),
    case(
        "a module of the same name as another plugin's",
        "import helper; return helper.T",
        "t",
        **{"helper.py": f'{OPENING}T = float((HERE / "t").read_text())'},
    ),
    case(
        "a log and a temporary file beside the table",
        'with open(HERE / "log", "a") as log, tempfile.TemporaryDirectory() as folder:\n'
        '        Path(folder, "y").write_text(str(data.y))\n'
        '        log.write(Path(folder, "y").read_text())\n'
        '    return float((HERE / "t").read_text())',
        "t",
    ),
    case(
        "a table that compiled code opens",
        'return float(pyarrow.csv.read_csv(HERE / "t").column_names[0])',
        "t",
        "import pyarrow.csv",
        t="0.25\n1\n",
    ),
]
LATE = case(
    "late",
    'late = HERE / "late"\n    return float(late.read_text()) if data.k == 4 else 0.25',
    "late",
)
OPTIONAL = case(
    "optional", 'p = HERE / "absent"\n    return float(p.read_text()) if p.exists() else 0.25', "x"
)
ALL = [*CASES, LATE, OPTIONAL]
NAMES = [f"m{number}" for number in range(len(ALL))]
# Before a run, plugins are tried on the first, middle and last configuration, so not on k = 4.
SCENARIO = "".join(
    f'[[scenario]]\nname = "{delta}"\nmodel = "canonical"\nk = {k}\ntau2 = 0\ndelta = {delta}\n'
    for delta, k in enumerate([5, 4, 5, 5], 1)
)


def write_cases(folder):
    for name, one in zip(NAMES, ALL, strict=True):
        for file, text in one["files"].items():
            (folder / name / file).parent.mkdir(parents=True, exist_ok=True)
            (folder / name / file).write_text(text.replace('"probe"', f'"{name}"'))
    plugins = [f"{name}/mine.py" for name in NAMES]
    return study(
        folder, scenario=SCENARIO, methods=["filler", *NAMES], plugins=plugins, replicates=2
    )


def edit(folder, name):
    path = folder / name / ALL[NAMES.index(name)]["edit"]
    path.write_text(path.read_text().replace("0.25", "0.75"))


def left(folder):
    """The methods that a run would compute, and why."""
    plan = make_plan(load_study(locate(folder / "s.toml", folder)))
    work = StoredWork(plan, Store(plan.study.paths.jobs))
    missing = zip(plan.code.methods, work.missing().any(axis=0), strict=True)
    return [method.name for method, lacks in missing if lacks], " ".join(why_computed_again(work))


def values(folder, client):
    rows = simstudy.run(folder / "s.toml", folder, client=client).performance
    rows = rows.query("estimand == 'tau2' and measure == 'bias'")
    return rows.groupby("method", observed=True)["value"].max().to_dict()


@pytest.fixture(scope="module")
def original(client, tmp_path_factory):
    folder = write_cases(tmp_path_factory.mktemp("edits") / "first").parent
    assert values(folder, client) == dict.fromkeys(["filler", *NAMES], 0.25)
    assert left(folder) == ([], "")
    return folder.rename(folder.with_name("second"))


@pytest.fixture
def moved(original, tmp_path):
    return shutil.copytree(original, tmp_path / "moved")


def test_nothing_is_computed_or_called_after_a_move_or_a_comment(moved, monkeypatch):
    for file in moved.rglob("*.py"):
        file.write_text(f"# A comment.\n{file.read_text()}")
    monkeypatch.setattr("simstudy.execution.sandbox.launch", None)
    assert "Nothing to compute" in invoke("run", moved / "s.toml", "--workspace", moved).stdout


@pytest.mark.parametrize("name", NAMES[:-1], ids=[one["name"] for one in ALL[:-1]])
def test_an_edit_outdates_its_own_method_and_plan_says_why(moved, name):
    edit(moved, name)
    methods, why = left(moved)
    assert [method for method in methods if method != "filler"] == [name]
    file = ALL[NAMES.index(name)]["edit"]
    assert f"because {file} has changed: " in why or f'the code of method "{name}"' in why


def test_a_file_that_appears_is_noticed(moved):
    write(moved / NAMES[-1] / "absent", "0.75")
    write(moved / "m5/more.sh", "")
    write(moved / "m10/d/b.x", "1")
    assert left(moved)[0] == ["m5", "m10", NAMES[-1]]


def test_a_worker_without_the_files_gets_them_and_an_edit_can_be_undone(moved, client, monkeypatch):
    kept = shutil.copytree(moved, moved.with_name("kept"), ignore=lambda *_: ["jobs", "results"])
    for name in NAMES[:-1]:
        edit(moved, name)
    log = (moved / "m13/log").read_text()
    with monkeypatch.context() as patch:
        patch.setattr(shipment, "as_it_is", lambda kind, name: Input(kind, name, "not there"))
        found = values(moved, client)
    assert found == dict.fromkeys(["filler", *NAMES], 0.75) | {NAMES[-1]: 0.25}
    assert (moved / "m13/log").read_text() == log  # so the worker had a folder of its own
    assert left(moved)[0] == []
    shutil.copytree(kept, moved, dirs_exist_ok=True)
    assert left(moved)[0] == []


def test_estimates_imports_a_late_module_as_it_is_now(moved):
    def value():
        rows = simstudy.estimates(moved / "s.toml", moved, scenario="1", config=0, methods="m2")
        return rows.query("estimand == 'tau2'")["value"].iloc[0]

    edit(moved, "m2")
    assert value() == 0.75
    write(moved / "m2/helper.py", "T = 0.5")
    assert value() == 0.5


def test_work_is_not_trusted_without_the_list_of_what_it_read(moved):
    (moved / "jobs/s/identities.json").unlink()
    assert left(moved)[0] == ["filler", *NAMES]


@pytest.mark.slow
def test_a_process_is_remarked_on_and_a_file_that_changes_in_a_run_stops_its_method(tmp_path):
    plugin = """
    @simstudy.heterogeneity("shell")
    def shell(data):
        return os.system("true")

    @simstudy.heterogeneity("edits")
    def edits(data):
        return os.system(f"echo {data.y[0] ** 2} > {__file__}.t") if data.k == 6 else 0

    @simstudy.heterogeneity("reads")
    def reads(data):
        return float(open(f"{__file__}.t").read())
    """
    file = study(tmp_path, plugin, methods=["shell", "reads", "edits"], replicates=3)
    write(tmp_path / "mine.py.t", "0.5")
    said = invoke("run", file, "--workers", 1, "--workspace", tmp_path, status=1).stderr
    assert said.count('mine.py:3: method "shell" starts a process and declares no files') == 1
    assert f'method "reads" read {tmp_path}/mine.py.t, which has changed during the run' in said
    assert left(tmp_path)[0] == ["reads"]
    assert "note: starts a process" in invoke("check", tmp_path / "mine.py").stdout


def test_a_notebook_and_an_editable_install(client, tmp_path, monkeypatch, request, capsys):
    """pip makes an editable install of an entry point and a folder on the path."""
    write(tmp_path / "site/theirs-1.dist-info/METADATA", "Name: theirs\nVersion: 1\n")
    write(tmp_path / "site/theirs-1.dist-info/entry_points.txt", "[simstudy.plugins]\nx = theirs.a")
    write(tmp_path / "src/theirs/__init__.py", "")
    write(tmp_path / "src/theirs/late.py", "T = 0.25")
    source = '@simstudy.heterogeneity("{}")\ndef probe(data):\n    {}\n'
    installed = source.format("installed", "from .late import T; return T")
    write(tmp_path / "src/theirs/a.py", f"import simstudy\n{installed}")
    for folder in ("site", "src"):
        monkeypatch.syspath_prepend(tmp_path / folder)
    loading._installed.cache_clear()
    request.addfinalizer(loading._installed.cache_clear)
    request.addfinalizer(lambda: [sys.modules.pop(name) for name in ("theirs", "theirs.a")])

    def run_cell(name, text):
        monkeypatch.setitem(linecache.cache, name, (0, None, text.splitlines(True), name))
        exec(compile(text, name, "exec"), {"__name__": "__main__", "simstudy": simstudy})

    monkeypatch.chdir(tmp_path)
    write(tmp_path / "t.txt", "0.25")
    cell = source.format("cell", 'import os; return float(open("t.txt").read()) + os.system(":")')
    run_cell("<cell 1>", cell)
    study(tmp_path, scenario=SCENARIO, methods=["installed", "cell"], replicates=2)
    assert values(tmp_path, client) == {"installed": 0.25, "cell": 0.25}
    assert 'method "cell" starts a process and declares no files' in capsys.readouterr().err
    run_cell("<cell 2>", f"# Run again.\n{cell}")
    assert left(tmp_path)[0] == []
    write(tmp_path / "src/theirs/late.py", "T = 0.75")
    assert left(tmp_path) == (
        ["installed"],
        "Computed again, because late.py has changed: installed.",
    )
    write(tmp_path / "t.txt", "0.75")
    assert left(tmp_path)[0] == ["installed", "cell"]
