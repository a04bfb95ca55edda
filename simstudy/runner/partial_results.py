"""Finds the results of a study, even while its first run is unfinished."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from simstudy.core.errors import InputError, SimstudyError
from simstudy.io.messages import say
from simstudy.io.workspace import StudyPaths, locate
from simstudy.results.folder import MANIFEST, read_manifest
from simstudy.runner.state import read_status

ATTEMPTS = 3  # a running coordinator may merge the parts that are being read


def results_folder(study: str, workspace: Path) -> Path:
    """`study` may also be a results folder, or the name of one whose study file is elsewhere."""
    if os.path.isfile(Path(study, MANIFEST)):
        return Path(study)
    try:
        paths = locate(study, workspace)
    except InputError:
        if not os.path.isfile(study) and os.path.isdir(workspace / "results" / study):
            return workspace / "results" / study
        raise
    manifest, saved = read_manifest(paths.results), read_status(paths)
    if manifest is None or not (manifest["complete"] or manifest["problems"]):
        _publish_so_far(paths)
    elif saved.get("state") in ("running", "queued", "interrupted"):
        say(f"These are the results of an earlier run. The latest is {saved['state']}.")
    elif os.path.isfile(saved.get("file", "")) and not paths.file.samefile(saved["file"]):
        say(f"These are the results of {saved['file']}, which has the same name.")
    return paths.results


def _publish_so_far(paths: StudyPaths) -> None:
    if not any(paths.jobs.glob("parts/*.parquet")):
        return
    from simstudy.runner.last_run import last_run_work
    from simstudy.runner.migration.inventory import keep_inventory
    from simstudy.runner.publish import publish

    keep_inventory(paths)
    for _ in range(ATTEMPTS):
        with suppress(FileNotFoundError):
            try:
                publish(last_run_work(paths), [], None, partial=True)
            except SimstudyError as error:
                say(f"The work done so far could not be gathered: {error}")
            return
