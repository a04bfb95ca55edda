"""Running a study from Python."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import pandas as pd

from simstudy.api.results import Results
from simstudy.core.errors import IncompleteError
from simstudy.design.study import Plugin
from simstudy.io.messages import as_list
from simstudy.io.workspace import GivenStudy, locate
from simstudy.runner.backends import opener
from simstudy.runner.last_run import last_run_plan
from simstudy.runner.replicates import estimates as regenerated
from simstudy.runner.run import run_study


def run(
    study: GivenStudy,
    workspace: str | os.PathLike[str] = ".",
    workers: int | None = None,
    *,
    cluster: str | os.PathLike[str] | None = None,
    client: Any = None,
    plugins: Plugin | Iterable[Plugin] = (),
    replicates: int | None = None,
    settle: bool = False,
    quiet: bool = False,
) -> Results:
    """Compute what is missing of a study, write its results and open them.

    Args:
        study: A study file, or the name of a study of the workspace or a bundled one. Or a
            dict with the keys of a study file, `name` among them.
        workspace: The folder that holds `jobs/` and `results/`.
        workers: The number of worker processes. By default, one for each core.
        cluster: A cluster profile, or the name of one.
        client: A Dask client of your own, whose workers are used and left running.
        plugins: Files, or decorated functions, whose methods run whatever `methods` says.
        replicates: In place of the study's own number.
        settle: Add replicates where a verdict is undecided. They count for verdicts alone.
        quiet: Show no progress and no notes.

    Raises:
        InputError: For bad input.
        IncompleteError: If some work could not be done. The rest is stored.
    """
    paths = locate(study, workspace)
    summary = run_study(
        paths,
        opener(paths, workers, cluster, client),
        plugins=_as_plugins(plugins),
        replicates=replicates,
        settle=settle,
        quiet=quiet,
    )
    if summary.problems:
        raise IncompleteError("\n".join(summary.problems))
    return Results(paths.results)


def estimates(
    study: GivenStudy,
    workspace: str | os.PathLike[str] = ".",
    *,
    config: int,
    scenario: str | None = None,
    methods: str | Iterable[str] | None = None,
    plugins: Plugin | Iterable[Plugin] = (),
    replicates: int | None = None,
) -> pd.DataFrame:
    """Regenerate one configuration's estimates: a row for each replicate, method, estimand and
    level. Plugin files and replicates are the last run's, unless they are given."""
    plan = last_run_plan(locate(study, workspace), _as_plugins(plugins), replicates)
    return regenerated(plan, plan.study.configuration(scenario, config), as_list(methods))


def _as_plugins(given: Any) -> list[Plugin]:
    return [given] if isinstance(given, str | os.PathLike) or callable(given) else list(given)
