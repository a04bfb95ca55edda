"""Plugins from a file, a script, a notebook and an installed package."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from commands import assert_identical, command, performance, study
from support import write

import simstudy
from simstudy.design.study import load_study
from simstudy.execution.tasks import Task, execute
from simstudy.io.workspace import locate
from simstudy.runner.plan import make_plan

COPIES = """
from simstudy.methods.tau2.estimators import dersimonian_laird
simstudy.heterogeneity("copy", batched=True)(lambda data: dersimonian_laird(data))

@simstudy.heterogeneity("by-hand")
def by_hand(data):
    w = 1 / data.v
    q = w @ (data.y - w @ data.y / w.sum()) ** 2
    return max(0, (q - data.k + 1) / (w.sum() - w @ w / w.sum()))
"""
CONSTANT = 'import simstudy\nsimstudy.heterogeneity("constant")(lambda data: {})\n'


def of(rows, method):
    return rows[rows["method"] == method].drop(columns="method").reset_index(drop=True)


def bias(rows):
    return list(of(rows, "constant").query("estimand == 'tau2' and measure == 'bias'")["value"])


def test_a_copy_of_dl_gets_the_figures_of_dl(client, tmp_path):
    names = [name + rule for name in ("dl", "copy", "by-hand") for rule in ("", "+kh")]
    rows = simstudy.run(study(tmp_path, COPIES, methods=names), tmp_path, client=client).performance
    for rule in ("", "+kh"):
        assert_identical(of(rows, f"copy{rule}"), of(rows, f"dl{rule}"))
        np.testing.assert_allclose(
            of(rows, f"by-hand{rule}")["value"], of(rows, f"dl{rule}")["value"], atol=1e-12
        )


def test_a_script_needs_no_main_guard(tmp_path):
    study(tmp_path, methods=["constant"], replicates=5)
    write(tmp_path / "script.py", CONSTANT.format(0.5) + 'simstudy.run("s.toml", workers=1)')
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True)
    assert bias(performance(tmp_path)) == pytest.approx([0.3, 0.3])


def test_a_notebook_cell_can_be_edited_and_run_again(client, tmp_path):
    file, notebook = study(tmp_path, methods=["constant"], replicates=5), {"__name__": "__main__"}
    exec(compile(CONSTANT.format("guess"), "<cell 1>", "exec"), notebook)
    for guess in (0.5, 0.7):
        notebook["guess"] = guess
        rows = simstudy.run(file, tmp_path, client=client).performance
        assert bias(rows) == pytest.approx([guess - 0.2] * 2)
        exec(compile(CONSTANT.format("guess"), "<cell 2>", "exec"), notebook)


def test_an_installed_package_is_found_by_its_entry_point(tmp_path):
    site = tmp_path / "site"
    write(site / "their_methods.py", CONSTANT.format(0.5))
    write(site / "theirs-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: theirs\nVersion: 1\n")
    write(site / "theirs-1.dist-info/entry_points.txt", "[simstudy.plugins]\nx = their_methods\n")
    assert "constant+kh" in command(tmp_path, "list", "methods", PYTHONPATH=str(site)).stdout


def test_workers_need_not_see_the_plugin_or_what_it_imports(tmp_path):
    write(tmp_path / "gone" / "neighbour.py", "def guess():\n    return 0.5\n")
    plugin = write(
        tmp_path / "gone" / "p.py", "import neighbour\n" + CONSTANT.format("neighbour.guess()")
    )
    plan = make_plan(load_study(locate(study(tmp_path), tmp_path), [plugin]))
    with plan.sandbox() as sandbox:
        shutil.rmtree(plugin.parent)
        place = [m.name for m in plan.code.methods].index("constant")
        (done,) = sandbox.call(execute, [Task(0, plan.jobs[0], 0, 0, 0, 5, (place,))])
    assert done.records[0].replicates == 5 and not done.records[0].issues
