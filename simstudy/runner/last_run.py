"""A study as it was last run, for the commands that look at it afterwards."""

from __future__ import annotations

import os
from collections.abc import Sequence

from simstudy.design.study import Plugin, load_study
from simstudy.io.messages import say
from simstudy.io.workspace import Place
from simstudy.runner.plan import Plan, make_plan
from simstudy.runner.state import read_note
from simstudy.runner.stored_work import Holdings
from simstudy.store.parts import Store


def recalled_plan(
    place: Place, plugins: Sequence[Plugin] = (), replicates: int | None = None
) -> Plan:
    """The plan with the last run's --plugin and --replicates, unless others are given."""
    note = read_note(place)
    if not plugins:
        plugins = [file for file in note.get("plugins", ()) if os.path.isfile(file)]
        for file in set(note.get("plugins", ())) - set(plugins):
            say(f"{file}, a plugin of the last run, is gone and is left out.")
        for name in note.get("functions", ()):
            say(f"{name}, which a script gave to the last run, is left out. Pass it as a plugin.")
    count = note.get("replicates") if replicates is None else replicates
    return make_plan(load_study(place, plugins, count))


def recalled_holdings(place: Place) -> Holdings:
    return Holdings(recalled_plan(place), Store(place.jobs))
