"""Fitting and calibrating a data set of one's own."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from simstudy.core.errors import InputError, suggest
from simstudy.core.estimands import TWO_SIDED, checked_alternative
from simstudy.core.limits import checked_levels
from simstudy.datasets.fit.answers import answers, applicable, suited_to_groups
from simstudy.datasets.fit.fitted import chosen_methods, fit_dataset
from simstudy.datasets.fit.options import with_options
from simstudy.datasets.read.columns import Request
from simstudy.datasets.read.dataset import DataSet, data_from_arrays, read_dataset, with_groups
from simstudy.io.messages import as_list
from simstudy.performance.bounds import TOLERANCE
from simstudy.plugins.loading import load_catalogue

Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]
Names: TypeAlias = str | Iterable[str] | None


def fit(
    y: ArrayLike | Table,
    v: ArrayLike | None = None,
    moderators: ArrayLike | Names = None,
    size: ArrayLike | str | None = None,
    methods: Names = None,
    levels: float | Iterable[float] = (0.95,),
    draws: int = 10_000,
    seed: int = 0,
    *,
    intercept: bool = True,
    alternative: str = TWO_SIDED,
    options: Mapping[str, Any] | None = None,
    quiet: bool = False,
    report: str | os.PathLike[str] | None = None,
    **columns: Any,
) -> pd.DataFrame:
    """Apply methods to one meta-analysis, given as arrays or as a table.

    Args:
        y: The trials' estimates, (k,). Or a DataFrame, or the path of a file.
        v: Their variances, (k,). With a table, leave it out.
        moderators: (k,) or (k, p - 1), without the intercept. With a table, names of columns.
        size: The trials' sizes. With a table, the name of a column.
        methods: Names or globs. By default, every registered method that applies.
        levels: The confidence levels.
        draws: Pivotal or bootstrap draws.
        seed: For those draws.
        intercept: False for a regression through the origin. The first slope is still `beta1`.
        alternative: "less" or "greater" for one-sided p-values. Intervals stay two-sided.
        options: Of the methods or the effect size, such as `{"psi2": 1e6}`.
        quiet: Whether to show no progress on a large data set.
        report: With a table, an HTML file to write.
        columns: With a table, the flags of `simstudy fit`: `effect`, `variance`, `se`, `lower`,
            `upper`, `limits_level`, `ratio`, `label`, `measure`, `events_t`, `size_t`, `mean_t`,
            `sd_t` and so on, `correlation`, `events`, `zero_cells`, `drop_double_zeros`, `where`,
            `factors`, `decimal`, `encoding` and `sheet`. And `group`, for several effects from one
            study: a column's name, or with arrays a label for each row.

    Returns:
        method, estimand, level, value, se, lower, upper and p_value. With a table also `term`,
        the name of a coefficient's column. Ratios are on the log scale, correlations are Fisher's z
        and proportions log odds. A method that fails has no rows, and gives a warning.
        `attrs["remarks"]` says which side the corrections for publication bias assumed.

    Examples:
        >>> y, v = [0.1, 0.5, 0.9, -0.2], [0.04, 0.09, 0.05, 0.1]
        >>> found = simstudy.fit(y, v, methods=["reml+wald", "reml+kh"])
        >>> found[["method", "estimand", "value", "lower", "upper"]].round(3)
              method estimand  value  lower  upper
        0  reml+wald    beta0  0.342 -0.128  0.811
        1    reml+kh    beta0  0.342 -0.418  1.101
    """
    _check_keywords(fit, columns)
    if not isinstance(y, pd.DataFrame | str | os.PathLike) or v is not None:
        group, notes = columns.pop("group", None), list[str]()
        if v is None or columns or report:
            raise InputError("give the arrays y and v, or else a table and the names of columns")
        data = data_from_arrays(y, v, moderators, size, intercept)  # type: ignore[arg-type]
        if group is not None:
            data, notes = with_groups(data, group)
        chosen = applicable(load_catalogue()[0], as_list(methods), data)
        chosen = chosen if as_list(methods) else suited_to_groups(chosen, data)
        chosen, side = with_options(chosen, options or {}), checked_alternative(alternative)
        found = answers(data, chosen, _levels(levels), draws, seed, quiet, side)
        return _with_warnings(found.table, notes + found.notes, found.remarks)
    named = {"intercept": intercept, "alternative": alternative, "options": options}
    dataset = _dataset(y, moderators, size, columns | named)
    chosen = chosen_methods(dataset, as_list(methods), ["*"], ())
    fitted = fit_dataset(dataset, chosen, _levels(levels), draws, seed, quiet)
    if report:
        from simstudy.datasets.fit.page import write_data_report

        write_data_report(fitted, Path(report))
    return _with_warnings(fitted.table, fitted.notes, fitted.remarks)


def calibrate(
    data: Table,
    *,
    moderators: Names = None,
    size: str | None = None,
    methods: Names = None,
    levels: float | Iterable[float] = (0.95,),
    draws: int = 2000,
    seed: int = 0,
    replicates: int = 1000,
    tolerance: float = TOLERANCE,
    workspace: str | os.PathLike[str] = ".",
    workers: int | None = None,
    quiet: bool = False,
    report: str | os.PathLike[str] | None = None,
    **columns: Any,
) -> pd.DataFrame:
    """Simulate at a data set's own design, and learn which intervals hold their level there.

    It takes a table as `fit` does, writes a study into the workspace's `designs/`, and runs it.
    Each configuration gets `replicates`, and more where a verdict is open. `tolerance` is how far
    an error rate may exceed its nominal value, as a share of it.

    Returns:
        The intervals of `fit`, with worst_coverage, worst_mcse, worst_tau2, mean_width,
        width_mcse, verdict, narrowest, closest (where none holds), the bounds worst_lower and
        worst_upper, and worst_scenario. `attrs` has the "study" file and the "assumptions".

    Examples:
        >>> import pandas as pd
        >>> trials = pd.DataFrame({"yi": [0.1, 0.5, 0.9, -0.2], "vi": [0.04, 0.09, 0.05, 0.1]})
        >>> found = simstudy.calibrate(trials, methods="reml+wald", workers=1, quiet=True)
        >>> found[["method", "worst_coverage", "verdict"]]
              method  worst_coverage      verdict
        0  reml+wald           0.852  falls short
    """
    from simstudy.datasets.calibrate import calibration

    _check_keywords(calibrate, columns)
    if not isinstance(data, pd.DataFrame | str | os.PathLike):
        raise InputError("calibrate takes a DataFrame, or the path of a file")
    dataset = _dataset(data, moderators, size, columns)
    chosen = chosen_methods(dataset, as_list(methods), calibration.usual_methods(dataset), ())
    settings: dict[str, Any] = {
        "levels": _levels(levels),
        "draws": draws,
        "seed": seed,
        "plugins": (),
    }
    settings |= {"replicates": replicates, "tolerance": tolerance, "workers": workers}
    settings |= {"workspace": Path(workspace).expanduser(), "quiet": quiet}
    found = calibration.calibrate(dataset, chosen, **settings)
    if not as_list(methods):
        found = calibration.with_slow_methods(found, **settings)
    if report:
        from simstudy.datasets.fit.page import write_data_report

        tables = list(calibration.layouts(found))
        write_data_report(found.fitted, Path(report), tables, found.assumptions)
    found.table.attrs |= {"study": str(found.file), "assumptions": found.assumptions}
    return _with_warnings(found.table, found.fitted.notes, found.fitted.remarks)


def _check_keywords(function: Any, columns: dict[str, Any]) -> None:
    named = list(inspect.signature(function).parameters)[:-1]
    known = [*named, *Request.keywords()]
    for name in columns.keys() - set(known):
        raise InputError(f'unknown argument "{name}". {suggest(name, known)}')


def _levels(levels: Any) -> tuple[float, ...]:
    return checked_levels([levels] if isinstance(levels, Real | str) else levels)


def _dataset(table: Table, moderators: Any, size: Any, keywords: dict[str, Any]) -> DataSet:
    return read_dataset(table, Request.of(keywords | {"moderators": moderators, "size": size}))


def _with_warnings(table: pd.DataFrame, notes: list[str], remarks: list[str]) -> pd.DataFrame:
    if remarks:
        table.attrs["remarks"] = remarks
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return table
