"""The commands that show what there is, and help to add to it."""

import json
import sys
import textwrap
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from simstudy.cli import options as o
from simstudy.core.errors import InputError
from simstudy.io.messages import say
from simstudy.io.workspace import locate


class Kind(StrEnum):
    methods = "methods"
    models = "models"
    studies = "studies"


def list_(
    kind: Annotated[Kind, Argument(metavar="methods|models|studies")],
    plugin: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Also list this plugin's. Repeatable.")
    ] = None,
    as_json: o.Json = False,
    workspace: o.Workspace = o.HERE,
) -> None:
    """List the methods, the models or the studies."""
    from simstudy.api import listings

    if kind == Kind.studies:
        entries = listings.studies(workspace)
    else:
        entries = (listings.methods if kind == Kind.methods else listings.models)(plugin or [])
    if as_json:
        print(json.dumps(entries, indent=1, ensure_ascii=False))
        return
    width = max(len(entry["name"]) for entry in entries) + 2
    for entry in entries:
        details = [
            f"{key}: {', '.join(entry[key])}" for key in ("needs", "options") if entry.get(key)
        ]
        lines = [entry["summary"], *details, *entry.get("parameters", ())]
        wrapped = [
            part
            for line in lines
            for part in textwrap.wrap(
                line, 120 - width, subsequent_indent="  ", break_on_hyphens=False
            )
        ]
        print(entry["name"].ljust(width) + f"\n{' ' * width}".join(wrapped))


def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="The new workspace.")] = o.HERE,
) -> None:
    """Make a workspace with a study, a plugin, a data set and cluster profiles."""
    import shlex

    from simstudy.io.workspace import make_workspace

    for path, written in make_workspace(folder.expanduser()).items():
        print(f"{'wrote' if written else 'kept '} {path}")
    enter = f"cd {shlex.quote(str(folder))} && " * (folder != o.HERE)
    say(f"Next: {enter}simstudy run example --report")


def check(
    plugin: Annotated[Path, Argument(metavar="PLUGIN", help="A Python or R file.")],
    study: Annotated[
        str | None, Option("--study", metavar="STUDY", help="Try it on this study's data.")
    ] = None,
    workspace: o.Workspace = o.HERE,
) -> None:
    """Test a plugin file against the contract, and time it."""
    from simstudy.runner.check import check_plugin

    faults = []
    for part, found in check_plugin(plugin, locate(study, workspace) if study else None):
        if found is None:
            print(f"{part.identifier}: not tried, for no data here suit it. Name a --study.")
            continue
        speed = f"ok, {found.seconds * 1e6:,.0f} \u00b5s a replicate"
        print(f"{part.identifier}: {'FAILED' if found.faults else speed}")
        for remark in found.remarks:
            print(f"  note: {remark}")
        faults += [f"{part.location}: {part.identifier}: {fault}" for fault in found.faults]
        sys.stdout.flush()
    if faults:
        raise InputError("\n".join(faults))


COMMANDS: dict[str, Callable[..., None]] = {"list": list_, "init": init, "check": check}
