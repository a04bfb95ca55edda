"""A study as it was last run, for the commands that look at it afterwards."""

from __future__ import annotations

import os
from collections.abc import Sequence

from simstudy.design.study import Plugin, load_study
from simstudy.io.messages import say
from simstudy.io.workspace import StudyPaths
from simstudy.runner.plan import Plan, make_plan
from simstudy.runner.state import read_status
from simstudy.runner.stored_work import StoredWork
from simstudy.store.parts import Store


def last_run_plan(
    paths: StudyPaths, plugins: Sequence[Plugin] = (), replicates: int | None = None
) -> Plan:
    """The plan with the last run's --plugin and --replicates, unless others are given."""
    saved = read_status(paths)
    if not plugins:
        files = [_after_move(file, saved.get("file"), paths) for file in saved.get("plugins", ())]
        plugins = [file for file in files if os.path.isfile(file)]
        for file in set(files) - set(plugins):
            say(f"{file}, a plugin of the last run, is gone and is left out.")
        for name in saved.get("functions", ()):
            say(f"{name}, which a script gave to the last run, is left out. Pass it as a plugin.")
    count = saved.get("replicates") if replicates is None else replicates
    return make_plan(load_study(paths, plugins, count))


def _after_move(plugin: str, study_file: str | None, paths: StudyPaths) -> str:
    """A plugin that is gone may have moved along with the study file."""
    if study_file is None or os.path.isfile(plugin):
        return plugin
    moved = paths.file.resolve().parent / os.path.relpath(plugin, os.path.dirname(study_file))
    return os.path.normpath(moved) if moved.is_file() else plugin


def last_run_work(paths: StudyPaths) -> StoredWork:
    return StoredWork(last_run_plan(paths), Store(paths.jobs))
