"""Whichever step of replacing the results is the last, nothing is lost, mixed or blocked."""

import itertools
import json
import os
import shutil

import pytest
from commands import study
from support import write

import simstudy
from simstudy.results import folder as results
from simstudy.results.folder import located, read_manifest

OWN = {"notes.txt": "a", "figures/mine.png": "b", "tables/deep/mine.tex": "c"}
REPORT = ["report.html", "figures/box.png", "tables/bias.csv"]
OLD = [f"{name}.parquet" for name in (*results.TABLES, "batches")]
NEW = [f"{name}.parquet" for name in (*results.TABLES, "settle")]
STEPS = ("mkdir", "rename", "replace", "unlink", "rmdir", "fsync")


def fill(folder, names, text):
    for name in names:
        write(folder / name, text)
    write(folder / "manifest.json", json.dumps({"format": 1, "content": text, "files": names}))


def publish(folder):
    with results.replacing(folder) as draft:
        fill(draft, NEW, "new")


def earlier_results(folder, tables=OLD):
    fill(folder, tables, "old")
    write(folder / results.REPORT_FILES, json.dumps({"files": REPORT}))
    for name, text in (OWN | dict.fromkeys(REPORT, "report")).items():
        write(folder / name, text)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".json")
    return {str(path.relative_to(folder)): path.read_text() for path in files}


def is_cut_short(action, folder, step, fault):
    """A kill stops every step from that one on. The other faults let the clean-up run."""
    count = itertools.count()

    def or_fault(function):
        def call(*arguments, **keywords):
            if (now := next(count)) == step or (fault == "kill" and now > step):
                raise OSError(28, "No space") if fault == "full disk" else KeyboardInterrupt
            return function(*arguments, **keywords)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in STEPS:
            patch.setattr(os, name, or_fault(getattr(os, name)))
        try:
            action(folder)
        except (KeyboardInterrupt, simstudy.IncompleteError):
            return True
    return next(count) > step


@pytest.mark.parametrize("fault", ["kill", "ctrl-c", "full disk"])
def test_every_step_of_a_replacement(tmp_path, fault):
    seen = []
    for step in itertools.count():
        folder = tmp_path / str(step) / "s"
        earlier_results(folder)
        if not is_cut_short(publish, folder, step, fault):
            break
        assert OWN.items() <= contents(folder).items()
        assert len({path.read_text() for path in folder.glob("*.parquet")}) <= 1
        manifest = read_manifest(folder)
        found = {name: located(folder, name) for name in {*OLD, *NEW}}
        tables = dict.fromkeys(manifest["files"], manifest["content"])
        assert {name: path.read_text() for name, path in found.items() if path.exists()} == tables
        seen.append(manifest["content"])

        results.recover(folder)
        report = dict.fromkeys(REPORT if manifest["content"] == "old" else (), "report")
        assert contents(folder) == OWN | tables | report
        publish(folder)
        assert contents(folder) == OWN | dict.fromkeys(NEW, "new")
        assert not list(folder.parent.rglob(".*"))
    assert seen.count("old") > 5 and seen.count("new") > 15


def test_every_step_of_bringing_back_what_the_first_release_set_aside(tmp_path):
    for step in itertools.count():
        folder = tmp_path / str(step) / "s"
        earlier_results(folder.with_name(".s.old"), OLD[:-1])
        fill(folder, NEW, "new")
        later = {"notes.txt": "later", "figures/later.png": "d"}
        for name, text in later.items():
            write(folder / name, text)
        was_cut = is_cut_short(results.recover, folder, step, "kill")
        results.recover(folder)
        expected = OWN | later | {"notes-recovered.txt": "a"} | dict.fromkeys(NEW, "new")
        assert contents(folder) == expected and list(folder.parent.iterdir()) == [folder]
        if not was_cut:
            break


def test_a_run_with_nothing_to_do_brings_the_files_back_too(tmp_path, client):
    file, elsewhere = study(tmp_path, replicates=10), tmp_path / "disk/s"
    (tmp_path / "results").mkdir()
    (tmp_path / "results/s").symlink_to(elsewhere)
    simstudy.run(file, tmp_path, client=client)
    write(shutil.copytree(elsewhere, tmp_path / "disk/.s.old") / "figures/mine.png", "b")
    simstudy.run(file, tmp_path, client=client)
    assert (tmp_path / "results/s").is_symlink() and (elsewhere / "figures/mine.png").exists()
