"""Simulates at a data set's own design, to learn which intervals hold their level there."""

from __future__ import annotations

import hashlib
import itertools
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.core import limits
from simstudy.core.catalogue import REGISTERED, Catalogue, Method
from simstudy.core.effect_sizes import ODDS_RATIOS
from simstudy.core.errors import IncompleteError, InputError, listing
from simstudy.core.estimands import TWO_SIDED
from simstudy.core.needs import unmet
from simstudy.datasets.calibrate.own_design import own_design
from simstudy.datasets.fit.fitted import (
    FOR_GROUPS,
    Fitted,
    Numbers,
    fit_dataset,
    shown_by_estimand,
    title,
)
from simstudy.datasets.fit.options import options_of, with_options
from simstudy.datasets.read.dataset import DataSet
from simstudy.io.files import read_toml, write_atomically, writing
from simstudy.io.messages import argument, say
from simstudy.io.toml_text import study_text
from simstudy.io.workspace import locate
from simstudy.report.advice.ranking import Verdicts, judge
from simstudy.report.advice.wording import claims_on, plain
from simstudy.report.tables.cells import Cell, Layout, percent, same_decimals
from simstudy.report.tables.layout import with_error
from simstudy.report.view import View
from simstudy.results.stored import StoredResults
from simstudy.runner.dispatch.backends import opener
from simstudy.runner.run import run_study

_USUAL_METHODS = [
    "fe+wald",
    *(
        f"{name}+{rule}"
        for rule in ("wald", "kh", "kh-adhoc")
        for name in ("he", "dl", "sj", "mp", "ml", "reml")
    ),
    *("gen-exact", "mh", "peto", "glmm", "q-profile", "profile-reml"),
    *("weights-equal", "ssw", "hypergeometric", "beta-binomial", "bayes"),
]
# Elsewhere `glmm` is biased and slow, and the default prior of `bayes` is not in the data's units.
_ONLY_FOR = {"glmm": ODDS_RATIOS, "bayes": (*ODDS_RATIOS, "rr", "smd")}
SLOW_SHARE = 10  # slow methods start from one in so many of the replicates
FIGURES = ["worst_coverage", "worst_mcse", "worst_tau2", "mean_width", "width_mcse"]
FIGURES += ["verdict", "narrowest", "closest", "worst_lower", "worst_upper", "worst_scenario"]
_TRUTHS = ("tau2", "beta", "theta_new")


@dataclass(frozen=True)
class Calibration:
    """`table` has each interval on the real data, and `FIGURES`."""

    fitted: Fitted
    table: pd.DataFrame
    verdicts: list[Verdicts]
    assumptions: str
    file: Path
    further: Calibration | None = None  # of the slow methods, whose rows `table` has too


class NoIntervalError(InputError):
    """None of the methods can be judged."""


def usual_methods(dataset: DataSet) -> list[str]:
    if dataset.data.group is not None:
        return FOR_GROUPS
    measure = dataset.data.measure
    return [name for name in _USUAL_METHODS if measure in _ONLY_FOR.get(name, [measure])]


def with_slow_methods(found: Calibration, **settings: Any) -> Calibration:
    """Where no quick interval for a coefficient holds, the slow ones get a study of their own."""
    dataset = found.fitted.dataset
    lacking = {v.estimand for v in found.verdicts if not v.standings.sound}
    slow = [
        with_options([method], options_of(method, dataset.request.options))[0]
        for method in Catalogue(REGISTERED.built_ins).methods().values()
        if len(method.parts) == 1
        and method.parts[0].slow
        and not unmet(method.needs, dataset.data, ())
    ]
    if (
        not slow
        or dataset.data.group is not None
        or lacking.isdisjoint(dataset.data.coefficient_names)
    ):
        return found
    if not settings.get("quiet"):
        say(
            f"No quick interval holds, so {listing(m.name for m in slow)} will be tried too. "
            f"That can take many minutes. To avoid it, name methods with {argument('methods')}."
        )
    settings |= {"replicates": -(-settings["replicates"] // SLOW_SHARE), "plugins": ()}
    try:
        further = calibrate(replace(dataset, notes=[]), slow, only=lacking, **settings)
    except NoIntervalError:
        return found
    found.fitted.notes.extend(further.fitted.notes)
    first, second = found.table.copy(), further.table.copy()
    for row in second[second["narrowest"] | second["closest"]].itertuples():
        is_alike = (first["estimand"] == row.estimand) & (first["level"] == row.level)
        if row.narrowest or row.worst_coverage > first.loc[is_alike, "worst_coverage"].max():
            first.loc[is_alike, "closest"] = False
        else:
            second.loc[row.Index, "closest"] = False
    words = f" The slow methods started from {settings['replicates']:,}, in {further.file}."
    table = pd.concat([first, second], ignore_index=True)
    return replace(found, table=table, assumptions=found.assumptions + words, further=further)


def calibrate(
    dataset: DataSet,
    methods: Sequence[Method],
    *,
    levels: tuple[float, ...],
    draws: int,
    seed: int,
    replicates: int,
    tolerance: float,
    plugins: Sequence[Path],
    workspace: Path,
    workers: int | None,
    quiet: bool = False,
    only: Collection[str] | None = None,  # the estimands to judge
) -> Calibration:
    replicates = limits.checked_count("replicates", replicates, 1, limits.MAX_REPLICATES)
    if (
        isinstance(tolerance, bool)
        or not isinstance(tolerance, int | float)
        or not 0 <= tolerance <= 10
    ):
        raise InputError(
            f"{argument('tolerance')} is a share of the error rate, from 0 to 10, not {tolerance!r}"
        )
    design = own_design(dataset)
    fitted, real = _real_intervals(dataset, methods, levels, draws, seed)
    real = real if only is None else real[real["estimand"].isin(only)]
    judged = [method for method in methods if method.name in set(real["method"])]
    variants = _variants(judged, dataset)
    study = {
        "description": f"Which intervals hold their level for {Path(dataset.source).name}?",
        "seed": seed,
        "replicates": replicates,
        "tolerance": tolerance,
        "draws": draws,
        "levels": levels,
        "methods": [variants[m.name]["name"] if m.name in variants else m.name for m in judged],
        "scenario": design.scenarios,
        "variant": list(variants.values()),
    } | ({"plugins": [str(path.resolve()) for path in plugins]} if plugins else {})
    file = write_study(workspace, dataset.source, study)
    paths = locate(file, workspace)
    summary = run_study(paths, opener(paths, workers), settle=True, quiet=quiet)
    if summary.problems:
        raise IncompleteError("\n".join(summary.problems))
    view = View(StoredResults(paths.results))
    pairs = real[["estimand", "level"]].drop_duplicates().itertuples(index=False)
    judgements = (judge(view, e, level) for e, level in pairs if e in view.measures)
    verdicts = [replace(v, by_power=False) for v in judgements if v]
    if not verdicts:
        raise NoIntervalError("none of these methods gives an interval that has a true value here")
    simulated = pd.concat(map(_figures, verdicts))
    simulated["method"] = simulated["method"].replace({v["name"]: m for m, v in variants.items()})
    assumptions = (
        f"This rests on {replicates:,} simulated meta-analyses, and more where a verdict was open, "
        f"at {design.ranges}. It assumes {design.assumptions}"
    )
    table = real.merge(simulated, on=["method", "estimand", "level"])
    return Calibration(fitted, table, verdicts, assumptions, file)


def _real_intervals(
    dataset: DataSet, methods: Sequence[Method], levels: tuple[float, ...], draws: int, seed: int
) -> tuple[Fitted, pd.DataFrame]:
    left_out = [m.name for m in methods if unmet(m.needs, dataset.data, _TRUTHS)]
    usable = [method for method in methods if method.name not in left_out]
    fitted = fit_dataset(dataset, usable, levels, draws, seed, quiet=True)
    if dataset.request.alternative != TWO_SIDED:
        fitted.notes.append("The verdicts are on the two-sided intervals, not on one-sided tests.")
    if left_out:
        fitted.notes.append(
            f"Left out, for the simulation lacks what they need: {listing(left_out)}."
        )
    table = fitted.table
    real = table[table["level"].notna() & ~table["estimand"].str.contains("(", regex=False)]
    if real.empty:
        raise NoIntervalError("none of these methods gives an interval that can be simulated here")
    return fitted, real


def _variants(methods: Sequence[Method], dataset: DataSet) -> dict[str, dict[str, Any]]:
    """In a study file, a method with options is a variant, and needs a name of its own."""
    return {
        m.name: {"name": f"{m.name.replace('+', ' ')} as set", "method": m.name, "options": options}
        for m in methods
        if (options := options_of(m, dataset.request.options))
    }


def _closest(verdicts: Verdicts) -> str | None:
    """Where none is sound, the one that the report of the same study names."""
    standings = verdicts.standings
    return None if standings.sound else standings.best


def _figures(verdicts: Verdicts) -> pd.DataFrame:
    names = {"worst": "worst_coverage", "width": "mean_width"}
    table = verdicts.table.rename(columns=names | {"scenario": "worst_scenario"})
    ranking = verdicts.ranked(verdicts.standings.sound)
    table["narrowest"] = table.index == (ranking and ranking.best)
    table["closest"] = table.index == _closest(verdicts)
    table["worst_tau2"] = table["row"].map(verdicts.view.design.table["tau2"])
    return table[["estimand", "level", *FIGURES]].reset_index(names="method")


def layouts(calibration: Calibration) -> Iterator[Layout]:
    """A table for each estimand and level, with its conclusion as its note."""
    further = calibration.further
    if further is None:
        yield from _layouts(calibration, "")
    else:
        quick = calibration.table[~calibration.table["method"].isin(further.table["method"])]
        yield from _layouts(replace(calibration, table=quick), "")
        yield from _layouts(further, ", by the slow methods")


def _layouts(calibration: Calibration, kind: str) -> Iterator[Layout]:
    dataset = calibration.fitted.dataset
    verdicts = {(v.estimand, v.level): v for v in calibration.verdicts}
    for estimand, rows in shown_by_estimand(dataset, calibration.table.to_dict("records")):
        scale, numbers = dataset.scale.of(estimand), Numbers(rows, "value", "lower", "upper")
        written = same_decimals((row["worst_tau2"] for row in rows), 3)
        for level, own in pd.DataFrame(rows).groupby("level"):
            headings = ["method", "verdict", scale.shown, f"{percent(level)} interval"]
            headings += ["worst coverage", "at tau2", "mean width"]
            body = [
                [
                    *(Cell(row.method), Cell(row.verdict), numbers.figure(row.value)),
                    numbers.interval(row.lower, row.upper, row.no_width),
                    with_error(row.worst_coverage, row.worst_mcse),
                    Cell(written(row.worst_tau2), row.worst_tau2),
                    with_error(row.mean_width, row.width_mcse),
                ]
                for row in own.itertuples()
            ]
            notes = _conclusion(verdicts[estimand, level])
            notes += [f"Widths are those of the {scale.analysed}."] * bool(scale.natural)
            yield Layout(title(dataset, estimand) + kind, [(h,) for h in headings], body, 2, notes)


def _conclusion(verdicts: Verdicts) -> list[str]:
    sentences = [plain(verdicts.view, [claim]) for claim in claims_on(verdicts.standings)]
    if closest := _closest(verdicts):
        row = verdicts.table.loc[closest]
        failures = f", and {row['failed']:,} failures" * bool(row["failed"])
        sentences.append(
            f"None of these can be recommended for such data. The closest is {closest}, with a "
            f"worst coverage of {with_error(row['worst'], row['worst_mcse']).text}{failures}."
        )
    return sentences


def write_study(workspace: Path, source: str, study: Mapping[str, Any]) -> Path:
    """Named for its contents, so that no other calibration, and no user's edit, is overwritten."""
    content = study_text(study).encode()
    stem = re.sub(r"[^\w-]+", "-", Path(source).stem, flags=re.ASCII).strip("-")[:40] or "data"
    name = f"{stem}-calibration-{hashlib.sha256(content).hexdigest()[:6]}"
    files = (workspace / "designs" / f"{name}{f'-{n}' * (n > 1)}.toml" for n in itertools.count(1))
    with writing(workspace):
        for file in sorted((workspace / "designs").glob(f"{stem}-calibration-*.toml")):
            with suppress(InputError):  # the same study in another layout has its work stored
                if read_toml(file) == tomllib.loads(content.decode()):
                    return file
        file = next(file for file in files if not file.exists())
        file.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(file, content)
    return file
