"""Simulates at a data set's own design, to learn which intervals hold their level there."""

from __future__ import annotations

import hashlib
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from simstudy.core import limits
from simstudy.core.alternatives import TWO_SIDED
from simstudy.core.catalogue import Method
from simstudy.core.data import Array, Data
from simstudy.core.errors import IncompleteError, InputError, listing
from simstudy.core.needs import unmet
from simstudy.datasets.answers import as_batch
from simstudy.datasets.dataset import DataSet
from simstudy.datasets.fitted import (
    Fitted,
    as_shown,
    by_estimand,
    figure,
    fit_dataset,
    interval,
    title,
)
from simstudy.io.files import write_atomically, writing
from simstudy.io.workspace import locate
from simstudy.methods.fitting import tau2_at, weighted_fit
from simstudy.report.answer import claims_on
from simstudy.report.layout import Cell, Layout, with_error
from simstudy.report.verdicts import Verdicts, judge
from simstudy.report.view import View, percent
from simstudy.results.stored import StoredResults
from simstudy.runner.backends import opener
from simstudy.runner.run import run_study

POINTS = 9
SPAN = 0.95  # the level of the Q-profile interval that tau2 covers
USUAL_METHODS = [
    "fe+wald",
    *(
        f"{name}+{rule}"
        for rule in ("wald", "kh", "kh-adhoc")
        for name in ("he", "dl", "sj", "mp", "ml", "reml")
    ),
    *("gen-exact", "q-profile", "profile-reml"),
]
FIGURES = ["worst_coverage", "worst_mcse", "worst_tau2", "mean_width", "width_mcse"]


@dataclass(frozen=True)
class Calibration:
    """`table` has each interval on the real data, `FIGURES`, `verdict` and `narrowest`."""

    fitted: Fitted
    table: pd.DataFrame
    verdicts: list[Verdicts]
    assumptions: str
    file: Path


def calibrate(
    dataset: DataSet,
    methods: Sequence[Method],
    *,
    levels: tuple[float, ...],
    draws: int,
    seed: int,
    replicates: int,
    plugins: Sequence[Path],
    workspace: Path,
    workers: int | None,
    quiet: bool = False,
) -> Calibration:
    # Only sizes that come with variances say how those were estimated.
    data = dataset.data
    if data.arms is not None:
        data = Data(data.y, data.v, data.x, intercept=data.intercept)
    left_out = [m.name for m in methods if unmet(m.needs, data, ("tau2", "beta"))]
    usable = [method for method in methods if method.name not in left_out]
    fitted = fit_dataset(dataset, usable, levels, draws, seed)
    if dataset.request.alternative != TWO_SIDED:
        fitted.notes.append("The verdicts are on the two-sided intervals, not on one-sided tests.")
    if left_out:
        fitted.notes.append(
            f"Left out, for the simulation lacks what they need: {listing(left_out)}."
        )
    real = fitted.table[
        fitted.table["level"].notna() & ~fitted.table["estimand"].str.contains("(", regex=False)
    ]
    if real.empty:
        raise InputError("none of these methods gives an interval that can be simulated here")
    grid, span = _tau2_grid(data)
    study = {
        "description": f"Which intervals hold their level for {Path(dataset.source).name}?",
        "seed": seed,
        "replicates": limits.checked_count("replicates", replicates, 1, limits.MAX_REPLICATES),
        "draws": draws,
        "levels": list(levels),
        "methods": list(real["method"].unique()),
    } | ({"plugins": [str(path.resolve()) for path in plugins]} if plugins else {})
    if dataset.request.options:
        raise InputError("calibrate takes no options of methods or effect sizes")
    file = _write_study(workspace, dataset.source, _as_toml(study, _scenario(data, grid)))
    paths = locate(file, workspace)
    summary = run_study(paths, opener(paths, workers), quiet=quiet)
    if summary.problems:
        raise IncompleteError("\n".join(summary.problems))
    view = View(StoredResults(paths.results))
    pairs = real[["estimand", "level"]].drop_duplicates().itertuples(index=False)
    verdicts = [v for e, level in pairs if e in view.measures and (v := judge(view, e, level))]
    table = _joined(real, verdicts, grid)
    return Calibration(fitted, table, verdicts, _assumptions(data, span, replicates), file)


def _tau2_grid(data: Data) -> tuple[list[float], str]:
    """Even steps in tau over its interval, and words for that interval."""
    quantiles = special.chdtri(data.residual_df, [(1 - SPAN) / 2, (1 + SPAN) / 2])
    low, high = tau2_at(as_batch(data, 0), quantiles)[0]
    origin = f"its {percent(SPAN)} Q-profile interval"
    if high == 0:  # trials that agree too well are no proof that tau2 is zero
        high = float(np.median(data.v))
        origin = "the median variance of a trial, for its Q-profile interval holds only zero"
    grid = np.linspace(np.sqrt(low), np.sqrt(high), POINTS) ** 2
    return [float(f"{value:.8g}") for value in grid], f"from {low:.3g} to {high:.3g} ({origin})"


def _scenario(data: Data, grid: list[float]) -> dict[str, Any]:
    scenario = {
        "name": "own-design",
        "model": "canonical" if data.size is None else "mean-response",
        "k": data.k,
        "tau2": {"grid": grid},
        "beta": _rounded(weighted_fit(data, np.median(grid)).beta),
        "delta": data.v.tolist(),
    }
    scenario |= {} if data.size is None else {"size": data.size.astype(int).tolist()}
    scenario |= (
        {"moderators": data.x[:, int(data.intercept) :].tolist()} if data.moderator_count else {}
    )
    return scenario | ({} if data.intercept else {"intercept": False})


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.6g}") for value in values]


def _as_toml(study: dict[str, Any], scenario: dict[str, Any]) -> str:
    def lines(table: dict[str, Any]) -> Iterable[str]:
        for key, value in table.items():
            if isinstance(value, dict):
                yield f"{key} = {{ {', '.join(lines(value))} }}"
            else:  # JSON's numbers, strings and arrays are TOML's too
                yield f"{key} = {json.dumps(value, ensure_ascii=False)}"

    return "\n".join([*lines(study), "", "[[scenario]]", *lines(scenario), ""])


def _write_study(workspace: Path, source: str, text: str) -> Path:
    """Named for its contents, so that no other calibration, and no user's edit, is overwritten."""
    content = text.encode(errors="replace")
    stem = re.sub(r"[^\w-]+", "-", Path(source).stem, flags=re.ASCII).strip("-")[:40] or "data"
    name = f"{stem}-calibration-{hashlib.sha256(content).hexdigest()[:6]}"
    files = (workspace / "designs" / f"{name}{f'-{n}' * (n > 1)}.toml" for n in itertools.count(1))
    with writing(workspace):
        file = next(file for file in files if not file.exists() or file.read_bytes() == content)
        file.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(file, content)
    return file


def _joined(real: pd.DataFrame, verdicts: list[Verdicts], grid: list[float]) -> pd.DataFrame:
    if not verdicts:
        raise InputError("none of these methods gives an interval that has a true value here")
    names = {"worst": "worst_coverage", "merit": "mean_width", "merit_mcse": "width_mcse"}
    simulated = pd.concat(
        v.table.drop(columns=["estimand", "level"])
        .rename(columns=names)
        .assign(
            estimand=v.estimand,
            level=v.level,
            narrowest=v.table.index == getattr(v.ranked(v.holding), "best", None),
        )
        .reset_index(names="method")
        for v in verdicts
    )
    simulated["worst_tau2"] = simulated["row"].map(dict(enumerate(grid)))
    keys = ["method", "estimand", "level"]
    return real.merge(simulated[[*keys, *FIGURES, "verdict", "narrowest"]], on=keys)


def _assumptions(data: Data, span: str, replicates: int) -> str:
    variances = "known" if data.size is None else "estimated on size - 1 degrees of freedom"
    moderators = ", these moderators with linear effects" * bool(data.moderator_count)
    return (
        f"This rests on {replicates:,} simulated meta-analyses at each of {POINTS} values of tau2, "
        f"{span}. It assumes independent trials with these {data.k} variances (taken as "
        f"{variances}){moderators}, normal "
        "estimates and random effects, and no selection of trials. Small trials and rare events "
        "break that."
    )


def layouts(calibration: Calibration) -> Iterator[Layout]:
    """A table for each estimand and level, with its conclusion as its note."""
    verdicts = {(v.estimand, v.level): v for v in calibration.verdicts}
    for estimand, rows in by_estimand(as_shown(calibration.fitted.dataset, calibration.table)):
        for level, own in rows.groupby("level"):
            headings = [
                "method",
                "verdict",
                calibration.fitted.dataset.scale.of(estimand).shown,
                f"{percent(level)} interval",
            ]
            headings += ["worst coverage", "at tau2", "mean width"]
            body = [
                [
                    *(Cell(row.method), Cell(row.verdict), figure(row.value)),
                    interval(row.lower, row.upper, row.no_width),
                    with_error(row.worst_coverage, row.worst_mcse),
                    figure(float(f"{row.worst_tau2:.3g}")),
                    with_error(row.mean_width, row.width_mcse),
                ]
                for row in own.itertuples()
            ]
            name, notes = (
                title(calibration.fitted.dataset, estimand),
                _conclusion(verdicts[estimand, level]),
            )
            yield Layout(name, [(heading,) for heading in headings], body, 2, notes)


def _conclusion(verdicts: Verdicts) -> list[str]:
    sentences = [f"{c.before}{', '.join(c.methods)}{c.after}" for c in claims_on(verdicts)]
    return sentences + ["None can be recommended for data like these."] * (not verdicts.holding)
