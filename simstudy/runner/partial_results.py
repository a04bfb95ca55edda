"""Finds the results of a study, even while its first run is unfinished."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from simstudy.core.errors import InputError, SimstudyError
from simstudy.io.messages import say
from simstudy.io.workspace import Place, locate
from simstudy.results.folder import MANIFEST, read_manifest
from simstudy.runner.state import read_note

ATTEMPTS = 3  # a running coordinator may merge the parts that are being read


def results_folder(study: str, workspace: Path) -> Path:
    """`study` may also be a results folder, or the name of one whose study file is elsewhere."""
    if os.path.isfile(Path(study, MANIFEST)):
        return Path(study)
    try:
        place = locate(study, workspace)
    except InputError:
        if not os.path.isfile(study) and os.path.isdir(workspace / "results" / study):
            return workspace / "results" / study
        raise
    manifest, note = read_manifest(place.results), read_note(place)
    if manifest is None or not (manifest["complete"] or manifest["problems"]):
        _publish_so_far(place)
    elif note.get("state") in ("running", "queued", "interrupted"):
        say(f"These are the results of an earlier run. The latest is {note['state']}.")
    elif os.path.isfile(note.get("file", "")) and not place.file.samefile(note["file"]):
        say(f"These are the results of {note['file']}, which has the same name.")
    return place.results


def _publish_so_far(place: Place) -> None:
    if not any(place.jobs.glob("parts/*.parquet")):
        return
    from simstudy.runner.last_run import recalled_holdings
    from simstudy.runner.publish import publish

    for _ in range(ATTEMPTS):
        with suppress(FileNotFoundError):
            try:
                publish(recalled_holdings(place), [], None, provisional=True)
            except SimstudyError as error:
                say(f"The work done so far could not be gathered: {error}")
            return
