"""Searches a cell's ranges for a method's lowest coverage, or a test's largest size."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from simstudy.core import streams
from simstudy.core.catalogue import StudyCode
from simstudy.core.data import Array
from simstudy.core.errors import InputError
from simstudy.core.estimands import TRUE, is_one_sided, tested_truths
from simstudy.core.needs import unmet
from simstudy.core.outcome import Outcome
from simstudy.core.parameters import Configuration
from simstudy.core.streams import BLOCK
from simstudy.design.hypotheses import is_true
from simstudy.design.search_space import SearchSpace
from simstudy.models.random_effects import is_normal
from simstudy.performance import betting, sums
from simstudy.simulation.block import outcomes, sample_of, summary_of
from simstudy.simulation.calling import Monitor
from simstudy.simulation.integration import Oracle, place_of
from simstudy.simulation.sample import Sample
from simstudy.simulation.survey import MOST_REPLICATES, zero_truths

REVISION = 1  # raise it when a change here alters what a search finds
POPULATION = 12
MARGIN = 0.3  # by which the optimiser may leave the cube, so that faces and corners have room
# The shares of the budget for the starts, the optimiser, the choice among its best, and the figure.
SCREENING, SEARCHING, CHOOSING, MEASURING = 0.35, 0.5, 0.12, 0.03
_UNCUT = 1000  # from this block on no batches are kept, which saves their time


@dataclass(frozen=True)
class Search:
    """`method` and `level` are places in the study. `budget` counts replicates, of which the search
    takes the share `thrift` if it can integrate the chances."""

    space: SearchSpace
    method: int
    estimand: str
    measure: str  # "coverage" or "rejection"
    level: int
    budget: int
    thrift: float = 1.0

    @property
    def configuration(self) -> Configuration:
        return self.space.example


class WorstCase(NamedTuple):
    """The ranges' values, and the counts there from replicates that the search never saw."""

    point: dict[str, Any]
    hits: int
    n: int
    failed: int
    seconds: float


def possible_searches(
    code: StudyCode, trials: Sequence[Search], by_coverage: Collection[str], monitor: Monitor
) -> list[list[Search]]:
    """For each search without an estimand, one for each that can be judged. The study judges some
    estimands `by_coverage`, though their tests are one-sided."""
    return [list(_possible(code, trial, by_coverage, monitor)) for trial in trials]


def _possible(
    code: StudyCode, trial: Search, by_coverage: Collection[str], monitor: Monitor
) -> Iterator[Search]:
    model = code.models[trial.configuration.model]
    places = [np.full(len(trial.space.axes), place) for place in (0.03, 0.47, 0.97)]

    def somewhere(space: SearchSpace) -> Iterator[Configuration]:
        for unit in places:
            with suppress(InputError):
                yield space.configuration(model, space.point(unit), space.example.stream)

    tried = (trial.configuration, *somewhere(trial.space))
    found = (_outcome(code, trial.method, c, _UNCUT, MOST_REPLICATES, monitor) for c in tried)
    layouts = (_sums(code, trial.method, _UNCUT, *pair)[0] for pair in found if pair)
    for estimand, flags in next(filter(None, layouts), ()):
        is_tested = is_one_sided(estimand, code.alternative) and estimand not in by_coverage
        for measure, space in itertools.product(
            sums.judged_by(flags, is_tested), trial.space.with_zeros()
        ):
            task = replace(trial, space=space, estimand=estimand, measure=measure)
            if any(_is_judged(code, task, one, monitor) for one in somewhere(space)):
                yield task
                break


def _is_judged(code: StudyCode, task: Search, where: Configuration, monitor: Monitor) -> bool:
    """A test has a size only where its hypothesis is just true."""
    if task.measure == "coverage":
        return True
    for part in (part for method in code.methods for part in method.parts):
        if task.estimand in part.null:
            return is_true(part.null[task.estimand], where, code.models[where.model])
    (zeros,) = zero_truths(code, [where], monitor)
    marks = [zeros[name] == TRUE for name in tested_truths(task.estimand) if name in zeros]
    return bool(marks) and all(marks)


def search(code: StudyCode, searches: Sequence[Search], monitor: Monitor) -> list[WorstCase]:
    return [_search(code, one, monitor) for one in searches]


def _search(code: StudyCode, task: Search, monitor: Monitor) -> WorstCase:
    began, space = time.perf_counter(), task.space
    code = replace(code, levels=(code.levels[task.level],))
    model, level = code.models[space.example.model], code.levels[0]

    budget = task.budget * (task.thrift if _is_smooth(code, task) else 1)

    def counts(unit: Array, purpose: str, replicates: int) -> tuple[float, int, int]:
        """All points share the random numbers of one purpose, so that they compare well."""
        stream = streams.key(space.example.stream, "stress", purpose)
        try:
            configuration = space.configuration(model, space.point(unit), stream)
            if not _is_judged(code, task, configuration, monitor):
                return 0, 0, 0
            return _counts(code, task, configuration, replicates, monitor, purpose != "figure")
        except InputError:  # the ranges hold a point that the model refuses
            return 0, 0, 0

    def coverage(unit: Array, purpose: str, replicates: int) -> float:
        """Failures count as misses, as they do for a verdict."""
        hits, n, failed = counts(unit, purpose, replicates)
        # Drawn a little towards the level, so that few replicates cannot make a point look worst.
        return (hits + 10 * level) / (n + failed + 10) if n + failed else 2.0

    def narrowed(points: list[Array], keep: int, share: float, purpose: str) -> list[Array]:
        """Successive halving: the better half goes on to twice as many new replicates."""
        rounds = max(1, math.ceil(math.log2(len(points) / keep)))
        totals = np.zeros(len(points))
        for number in range(rounds):
            each = max(25, int(share * budget / rounds / len(points)))
            totals += each * np.array([coverage(u, f"{purpose} {number}", each) for u in points])
            best = np.argsort(totals, kind="stable")[: max(keep, -(-len(points) // 2))]
            points, totals = [points[i] for i in best], totals[best]
        return points

    rng = streams.generator(space.example.stream, "stress")
    starts = narrowed(
        _starts(space, int(math.sqrt(task.budget) / 6), rng), POPULATION, SCREENING, "start"
    )
    each = int(2 * budget / math.sqrt(task.budget))
    found = _evolve(lambda u: coverage(u, "search", each), starts, SEARCHING * budget / each, rng)
    # The optimiser has fitted the noise of its replicates too, so others choose among its best.
    candidates = narrowed(_distinct([*found[:POPULATION], *starts[:4]]), 1, CHOOSING, "choice")
    fresh = max(int(MEASURING * task.budget), 2 * BLOCK)
    hits, n, failed = counts(candidates[0], "figure", fresh)
    return WorstCase(space.point(candidates[0]), int(hits), n, failed, time.perf_counter() - began)


def _is_smooth(code: StudyCode, task: Search) -> bool:
    where = task.configuration
    is_known = is_normal(code.models[where.model], where.values) and task.measure == "coverage"
    return is_known and place_of(task.estimand, code.methods[task.method]) is not None


def _starts(space: SearchSpace, count: int, rng: np.random.Generator) -> list[Array]:
    """Methods fail where trials are all alike, or where a few stand apart from the rest. So in most
    starts each list has two values, of which few trials, or half, have the second."""
    widths = [space.widths.get(key, 1) for key in space.ranges]
    corners = itertools.islice(itertools.product((0.0, 1.0), repeat=len(widths)), count // 4 + 1)
    starts = [np.repeat(corner, widths) for corner in corners]
    starts += list(rng.uniform(size=(count // 8 + 1, len(space.axes))))
    for _ in range(count):
        parts = []
        for width in widths:
            values = np.clip(rng.uniform(-MARGIN, 1 + MARGIN, 2), 0, 1)
            if width > 1 and rng.uniform() < 0.75:
                values = rng.permutation([0.0, 1.0])
            # The first and last trials have most leverage where moderators are in order.
            weights = 0.1 + np.linspace(-1, 1, width) ** 4
            apart = min(width - 1, rng.choice([0, 1, 2, 2, 3, width // 2]))
            chosen = rng.choice(width, apart, replace=False, p=weights / weights.sum())
            parts.append(values[1 * np.isin(np.arange(width), chosen)])
        starts.append(np.concatenate(parts))
    return _distinct(starts)


def _distinct(points: list[Array]) -> list[Array]:
    return [np.array(point) for point in dict.fromkeys(tuple(unit.round(2)) for unit in points)]


def _evolve(
    objective: Callable[[Array], float],
    starts: list[Array],
    evaluations: float,
    rng: np.random.Generator,
) -> list[Array]:
    """The distinct points that differential evolution has tried, the lowest first."""
    from scipy.optimize import differential_evolution  # slow to import

    seen: dict[tuple[float, ...], float] = {}

    def remembered(unit: Array) -> float:
        if (key := tuple(np.clip(unit, 0, 1).round(2))) not in seen:
            seen[key] = objective(np.array(key))
        return seen[key]

    init = np.resize(starts, (POPULATION, len(starts[0])))
    init += rng.uniform(0, MARGIN, init.shape) * ((init == 1) * 1 - (init == 0))
    differential_evolution(
        remembered,
        [(-MARGIN, 1 + MARGIN)] * len(starts[0]),
        strategy="randtobest1bin",
        init=init,
        maxiter=max(1, int(evaluations / POPULATION)),
        tol=0,
        polish=False,
        rng=rng,
    )
    return [np.array(key) for key in sorted(seen, key=seen.__getitem__)]


def _counts(
    code: StudyCode,
    task: Search,
    configuration: Configuration,
    replicates: int,
    monitor: Monitor,
    may_integrate: bool,
) -> tuple[float, int, int]:
    """The hits, or scores with their mean; and the replicates with an answer and without. All are
    0 if the method is skipped."""
    method, hits, n, tried = code.methods[task.method], 0.0, 0, 0
    is_builtin = method.builtin and code.models[configuration.model].builtin
    size = max(BLOCK, 2**15 // configuration.k) if is_builtin else BLOCK  # as plugins are promised
    is_smooth = may_integrate and _is_smooth(code, task)
    for block, start in enumerate(range(0, replicates, size), _UNCUT):
        count = min(size, replicates - start)
        if not (found := _outcome(code, task.method, configuration, block, count, monitor)):
            continue
        sample, outcome = found
        oracle = (
            Oracle.of(code, configuration, sample, block, slice(None), count) if is_smooth else None
        )
        tried += count
        if oracle and (chances := oracle.chances(task.estimand, method, outcome)):
            chance, _, failed, control = chances
            before = np.zeros((1, betting.LENGTH))
            hits += float(betting.scores(chance, control, oracle.levels, before)[0].sum())
            n += count - int(failed.sum())
            continue
        (layout, values), at = _sums(code, task.method, block, sample, outcome), 0
        for estimand, flags in layout:
            slots = sums.judged_by(flags, is_one_sided(estimand, code.alternative))
            if estimand == task.estimand and task.measure in slots:
                events = int(values[at + sums.POINT + slots[task.measure]])
                n += int(values[at + sums.N])
                hits += events if task.measure == "coverage" else int(values[at + sums.N]) - events
            at += sums.length(flags, len(code.levels))
    return hits, n, tried - n


def _outcome(
    code: StudyCode, place: int, configuration: Configuration, block: int, n: int, monitor: Monitor
) -> tuple[Sample, Outcome] | None:
    sample = sample_of(code, configuration, block, slice(0, n), monitor, n)
    if unmet(code.methods[place].needs, sample.data, sample.truth):
        return None
    return sample, next(outcomes(code, sample, [code.methods[place]], monitor))


def _sums(
    code: StudyCode, place: int, block: int, sample: Sample, outcome: Outcome
) -> tuple[tuple[tuple[str, int], ...], Array]:
    rows = range(block * BLOCK, block * BLOCK + len(sample.unusable))
    layout, values, *_ = summary_of(code, code.methods[place], outcome, sample, rows)
    return sums.parse_layout(layout), np.frombuffer(values)
