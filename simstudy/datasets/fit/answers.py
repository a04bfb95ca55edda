"""Applies registered methods to one data set."""

from __future__ import annotations

import itertools
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from simstudy.core import limits, streams
from simstudy.core.catalogue import Catalogue, Method, hiding_notes
from simstudy.core.data import Data, freeze, map_arrays, with_keys
from simstudy.core.errors import ContractError, InputError, listing
from simstudy.core.estimands import TWO_SIDED, traits_of
from simstudy.core.needs import unmet
from simstudy.core.outcome import Estimate, Estimates, p_values
from simstudy.core.ragged import is_dependent
from simstudy.datasets.fit.options import assumed_sides, prior_notes
from simstudy.io.messages import counted, say
from simstudy.methods.fitting import weighted_fit
from simstudy.simulation.evaluate import Evaluator
from simstudy.simulation.one_sided import FIT_GAP, t_test

if TYPE_CHECKING:
    import pandas as pd

_GLMM_FALLS_SHORT = {
    "rd": "risk differences. With rare events, its 95% intervals covered 62% to 85%",
    "rr": "risk ratios. With heterogeneity, its 95% intervals covered 75% to 83%",
}
COLUMNS = ["method", "estimand", "level", "value", "se", "lower", "upper", "p_value"]
Row: TypeAlias = dict[str, Any]  # by column. Plain rows spare text output the import of pandas.
MANY_TRIALS = 1000
LOG_SECONDS = 5.0


@dataclass(frozen=True)
class Answers:
    """One row for each method, estimand and level, and what a reader must be told about them."""

    rows: list[Row]
    notes: list[str]
    remarks: list[str] = field(default_factory=list)  # which are no cause for concern

    @property
    def table(self) -> pd.DataFrame:
        return as_table(self.rows)


def as_table(rows: list[Row]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[2:], float))


def grouped(rows: Iterable[Row], key: Callable[[Row], str]) -> dict[str, list[Row]]:
    """In the order in which the keys first come."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def applicable(catalogue: Catalogue, patterns: Iterable[str] | None, data: Data) -> list[Method]:
    """A glob passes over the methods that do not apply. Naming one is a mistake."""
    chosen: dict[str, Method] = {}
    for pattern in patterns or ["*"]:
        matches = catalogue.select([pattern])
        usable = [method for method in matches if unmet(method.needs, data) is None]
        if not usable:
            reason = unmet(matches[0].needs, data)
            raise InputError(f'"{matches[0].name}" does not apply to these data: it {reason}')
        chosen |= {method.name: method for method in usable}
    return list(chosen.values())


def suited_to_groups(methods: list[Method], data: Data) -> list[Method]:
    """Where rows have groups, a method that ignores them must be asked for."""
    return [method for method in methods if method.grouped or data.group is None]


def as_batch(data: Data, seed: int) -> Data:
    """The data set as a batch of one replicate, with its random stream."""
    seed = limits.checked_count("seed", seed, -(2**63), 2**63)
    batch = map_arrays(data, lambda _, array: freeze(np.array([array])).view())
    return with_keys(batch, streams.replicate_keys(1, "fit", seed))


def answers(
    data: Data,
    methods: Sequence[Method],
    levels: Sequence[float],
    draws: int,
    seed: int,
    quiet: bool = False,
    alternative: str = TWO_SIDED,
) -> Answers:
    draws = limits.checked_count("draws", draws, 2, limits.MAX_DRAWS)
    if data.k == 1:
        return _single_trial(data, methods, levels, alternative)
    evaluator = Evaluator(
        as_batch(data, seed), levels, draws, alternative=alternative, score_gap=FIT_GAP
    )

    def again(method: Method, batch: Data) -> Estimates:
        return Evaluator(batch, levels, draws).run(method).estimates

    rows: list[Row] = []
    warned: dict[str, list[str]] = {}
    notes = hiding_notes(part for method in methods for part in method.parts)
    if is_dependent(evaluator.data) and (naive := [m.name for m in methods if not m.grouped]):
        notes.append(
            "These take all rows for independent trials, so that their intervals are too narrow: "
            f"{listing(naive, most=8)}."
        )
    for method in methods if quiet else with_progress(methods, data.k):
        outcome = evaluator.run(method)
        for warning in outcome.warnings.get(0, ()):
            warned.setdefault(warning.message, []).append(f'"{method.name}"')
        if issue := outcome.errors.get(0):
            place = f"{issue.location}: " if issue.location else ""
            if isinstance(issue.exception, ContractError):
                raise ContractError(f'{place}method "{method.name}": {issue.message}')
            notes.append(f'{place}"{method.name}" failed on these data: {issue.message}')
            continue
        rows += _method_rows(method.name, outcome.estimates, levels)
        if method.builtin and method.name == "glmm" and data.measure in _GLMM_FALLS_SHORT:
            notes.append(
                f'"glmm" is biased for {_GLMM_FALLS_SHORT[data.measure]} of the time in '
                "simulations. It does better with odds ratios."
            )
        notes += prior_notes(method, evaluator.data, outcome.estimates, again)
        notes += [
            f'"{method.name}" gives an empty {level * 100:g}% confidence set for {estimand}'
            for estimand, estimate in outcome.estimates.items()
            for level, empty in zip(levels, _first(estimate.empty, ()), strict=False)
            if empty
        ]
    notes += [f"{listing(names, most=6)} warned: {message}" for message, names in warned.items()]
    points = itertools.compress(rows, has_no_width(rows, data))
    for estimand, own in grouped(points, itemgetter("estimand")).items():
        names = listing(grouped(own, itemgetter("method")), most=6)
        notes.append(
            f"The interval for {estimand} has width 0 under {names}. That is no certainty: the "
            "estimates agree more closely than their variances lead one to expect, and the method "
            "breaks down. Use another."
        )
    remarks, doubts = assumed_sides(methods, evaluator.data)  # a wrong side can be why one failed
    return Answers(rows, notes + doubts, remarks)


def _method_rows(method: str, estimates: Estimates, levels: Sequence[float]) -> list[Row]:
    return [
        dict(zip(COLUMNS, (method, estimand, *map(float, figures)), strict=True))
        for name, estimate in estimates.items()
        for estimand, *figures in _rows(name, estimate, levels)
    ]


def _single_trial(
    data: Data, methods: Sequence[Method], levels: Sequence[float], alternative: str
) -> Answers:
    """With no heterogeneity to estimate, every Wald interval is the trial's own."""
    own = {"beta0": Estimate.symmetric(data.y, np.sqrt(data.v), levels)}
    if alternative != TWO_SIDED:
        own["beta0"].p_value = t_test(own["beta0"], alternative)
    names = [m.name for m in methods if m.builtin and m.name.endswith("+wald")] or ["fe+wald"]
    note = (
        "There is only one trial, so this is its own interval. It says nothing of heterogeneity, "
        "and the methods other than +wald need more trials."
    )
    return Answers([row for name in names for row in _method_rows(name, own, levels)], [note])


def has_no_width(rows: list[Row], data: Data) -> list[bool]:
    """For each row, whether its interval is a point, but for rounding."""
    se = weighted_fit(data).se if data.k > 1 else np.sqrt(data.v)
    units = dict(zip(data.coefficient_names, se, strict=True))

    def unit(estimand: str) -> float:
        return float(units.get(estimand, se[0] ** max(1, traits_of(estimand).power)))

    return [row["upper"] - row["lower"] <= 1e-7 * unit(row["estimand"]) for row in rows]


def _first(batch: Any, otherwise: Any = math.nan) -> Any:
    return otherwise if batch is None else batch[0]


def _rows(name: str, e: Estimate, levels: Sequence[float]) -> Iterator[tuple[Any, ...]]:
    """A vector gets a row for each entry, `theta[1]` and so on, and a region one for its volume."""
    nan, value, se, p = math.nan, _first(e.value), _first(e.se), _first(p_values(e))
    empty = _first(e.empty, [False] * len(levels))
    if np.ndim(e.lower) == 3:  # type: ignore[arg-type]
        for i, entry in enumerate(zip(value, _first(e.lower), _first(e.upper), strict=True), 1):
            for level, lower, upper in zip(levels, *entry[1:], strict=True):
                yield f"{name}[{i}]", level, entry[0], nan, lower, upper, nan
    elif np.ndim(value):
        yield from ((f"{name}[{i}]", nan, x, nan, nan, nan, nan) for i, x in enumerate(value, 1))
    elif e.lower is not None:
        bounds = np.where(empty, nan, [_first(e.lower), _first(e.upper)]).T
        for level, (lower, upper) in zip(levels, bounds, strict=True):
            yield name, level, value, se, lower, upper, p
    elif e.value is not None or e.p_value is not None:
        yield name, nan, value, se, nan, nan, p
    if e.volume is not None:
        for level, volume in zip(levels, np.where(empty, 0.0, _first(e.volume)), strict=True):
            yield f"volume({name})", level, volume, nan, nan, nan, p


def with_progress(methods: Sequence[Method], k: int) -> Iterator[Method]:
    """A line that is kept up to date on a terminal, and a new one now and then in a log."""
    if k >= MANY_TRIALS and sys.stderr.isatty():
        from rich.console import Console  # slow to import
        from rich.progress import MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

        console = Console(stderr=True)
        columns = (
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
        )
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("", total=len(methods))
            for done, method in enumerate(methods):
                bar.update(task, completed=done, description=method.name, refresh=True)
                yield method
        return
    due = time.monotonic() + LOG_SECONDS * (k < MANY_TRIALS)
    for number, method in enumerate(methods, 1):
        if time.monotonic() >= due:
            say(f"Fitting {counted(k, 'trial')}: method {number} of {len(methods)}, {method.name}")
            due = time.monotonic() + LOG_SECONDS
        yield method
