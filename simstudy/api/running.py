"""Running a study from Python."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

from simstudy.api.results import Results
from simstudy.core.errors import IncompleteError
from simstudy.core.workspace import locate
from simstudy.design.study import Plugin
from simstudy.runner.backends import opener
from simstudy.runner.run import run_study


def run(
    study: str | os.PathLike[str],
    workspace: str | os.PathLike[str] = ".",
    workers: int | None = None,
    *,
    client: Any = None,
    plugins: Plugin | Iterable[Plugin] = (),
    replicates: int | None = None,
    quiet: bool = False,
) -> Results:
    """Compute what is missing of a study, write its results and open them."""
    place = locate(study, workspace)
    one = isinstance(plugins, str | os.PathLike) or callable(plugins)
    summary = run_study(
        place,
        opener(workers, client),
        plugins=[plugins] if one else list(plugins),  # type: ignore[list-item,arg-type]
        replicates=replicates,
        quiet=quiet,
    )
    if summary.problems:
        raise IncompleteError("\n".join(summary.problems))
    return Results(place.results)
