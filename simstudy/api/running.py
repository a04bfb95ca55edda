"""Running a study from Python."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import pandas as pd

from simstudy.api.results import Results
from simstudy.core.errors import IncompleteError
from simstudy.design.study import Plugin
from simstudy.io.messages import as_list, say
from simstudy.io.workspace import GivenStudy, locate
from simstudy.runner.dispatch.backends import opener
from simstudy.runner.plan import last_run_plan
from simstudy.runner.replicates import estimates as regenerated
from simstudy.runner.run import run_study
from simstudy.runner.stored.redo import Redo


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
    level: float | None = None,
    estimand: str | None = None,
    recompute: str | Iterable[str] = (),
    retry_failed: bool = False,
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
        level: Settle this level alone.
        estimand: Settle this estimand alone.
        recompute: Names or globs of methods to compute again, on the same data.
        retry_failed: Try the failed replicates again, on the same data.
        quiet: Show no progress and no notes.

    Raises:
        InputError: For bad input.
        IncompleteError: If some work could not be done. The rest is stored.

    Examples:
        >>> scenario = {"model": "canonical", "k": 5, "tau2": {"grid": [0, 0.5]}, "delta": 0.1}
        >>> study = {"name": "small", "methods": ["dl+wald", "dl+kh"], "scenario": [scenario]}
        >>> results = simstudy.run(study, workers=1, quiet=True)
        >>> results.table("coverage", by="tau2")[["method", "tau2", "value"]]
            method  tau2  value
        0  dl+wald   0.0  0.963
        1  dl+wald   0.5  0.867
        2    dl+kh   0.0  0.953
        3    dl+kh   0.5  0.946
    """
    paths = locate(study, workspace)
    summary = run_study(
        paths,
        opener(paths, workers, cluster, client),
        plugins=_as_plugins(plugins),
        replicates=replicates,
        settle=settle,
        level=level,
        estimand=estimand,
        redo=Redo(as_list(recompute), retry_failed),
        quiet=quiet,
    )
    if summary.report_removed and not quiet:
        say("The report was of the earlier results, and was removed. `.report()` writes it again.")
    if summary.problems:
        raise IncompleteError("\n".join(summary.problems))
    return Results(paths.results)


def stress(
    study: GivenStudy,
    workspace: str | os.PathLike[str] = ".",
    workers: int | None = None,
    *,
    methods: str | Iterable[str] | None = None,
    estimand: str | None = None,
    level: float | None = None,
    scenario: str | None = None,
    budget: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    client: Any = None,
    plugins: Plugin | Iterable[Plugin] = (),
    quiet: bool = False,
) -> Results:
    """Search each grid cell's ranges for a method's lowest coverage, or a test's largest size.

    The findings are in the `stress` of the results that it returns. The study need not have been
    run. The arguments that are not described here are those of `run`.

    Args:
        methods: Names or globs. By default, all.
        estimand: By default, each that has an interval or a test.
        level: By default, the study's nearest to 0.95.
        scenario: By default, each that has a range.
        budget: The replicates of one search. By default 6 million, or 300,000 where the method
            takes `draws`, or where it or the model is not batched.
        plugins: By default, the last run's files.

    Examples:
        >>> results = simstudy.stress(
        ...     "quickstart", methods="dl+wald", budget=20_000, workers=1, quiet=True
        ... )
        >>> results.stress[["k", "method", "value", "mcse"]].round(2)
            k   method  value  mcse
        0   5  dl+wald   0.80  0.01
        1  15  dl+wald   0.88  0.01
    """
    from simstudy.runner.stress import StressRequest, stress_study

    paths, request = (
        locate(study, workspace),
        StressRequest(as_list(methods), estimand, level, scenario, budget),
    )
    open_backend = opener(paths, workers, cluster, client)
    if problems := stress_study(paths, open_backend, request, _as_plugins(plugins), quiet).problems:
        raise IncompleteError("\n".join(problems))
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
    """One configuration's estimates: a row for each replicate, method, estimand and level. Those
    of slow methods were kept, and the others are computed again.
    Plugin files and replicates are the last run's, unless they are given.

    Examples:
        >>> rows = simstudy.estimates("quickstart", config=0, methods="dl")
        >>> rows.query("estimand == 'tau2'")[["replicate", "truth", "value"]].head(2).round(3)
           replicate  truth  value
        0          0  0.056  0.000
        2          1  0.056  0.018
    """
    plan = last_run_plan(locate(study, workspace), _as_plugins(plugins), replicates)
    return regenerated(plan, plan.study.configuration(scenario, config), as_list(methods))


def _as_plugins(given: Any) -> list[Plugin]:
    return [given] if isinstance(given, str | os.PathLike) or callable(given) else list(given)
