"""Runs methods on a batch, so that a failure costs only the replicates on which it happens."""

from __future__ import annotations

import copy
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.core.catalogue import Method, Part
from simstudy.core.data import Array, Data, Fit, freeze, seeds, shared, take, take_fit
from simstudy.core.errors import ContractError, IncompleteError, blamed_line
from simstudy.core.estimands import TWO_SIDED
from simstudy.core.needs import unmet, unsuited
from simstudy.core.outcome import Estimate, Issue, Outcome
from simstudy.core.streams import Reseeder, minding_global_generators, seed_global_generators
from simstudy.methods.fitting import ordinary_fit, weighted_fit
from simstudy.plugins import applied
from simstudy.plugins.contract import (
    Assembly,
    NoAnswerError,
    as_estimates,
    asked,
    checked_batch,
    defects,
    named_causes,
)
from simstudy.plugins.identity.inputs import folder_of, own_surroundings
from simstudy.simulation.fallback import with_fallback
from simstudy.simulation.memory import Memory
from simstudy.simulation.one_sided import STUDY_GAP, normal_scores, one_sided

MAX_MESSAGE = 300
_COLLINEAR = Issue("error", "a moderator is constant, or collinear with the others")
_REDRAWN = (
    "the batch raised, and its parts were tried with other random numbers, so that failures "
    "which depend on rng are undercounted. Return NaN for a replicate instead of raising"
)


class Monitor:
    """Told when a user's code runs. The sandbox overrides it, to name what hangs or crashes."""

    @contextmanager
    def running(self, part: Part) -> Iterator[None]:
        with nullcontext() if part.builtin else own_surroundings(folder_of(part), {}):
            yield

    def tick(self) -> None:
        """One call has returned."""


def describe(error: BaseException, part: Part) -> Issue:
    """An exception as an issue, with the line of the plugin that it came from."""
    if isinstance(error, IncompleteError):
        raise error  # the machine's fault, which must not be stored as a replicate's failure
    location = "" if part.builtin else blamed_line(error, part.file) or part.location
    if isinstance(error, ValueError) and "read-only" in str(error):
        cause, error = error, ContractError("writes to its data, which is read-only. Use a copy.")
        error.__cause__ = cause
    plain = isinstance(error, NoAnswerError | ContractError)
    message = str(error) if plain else f"{type(error).__name__}: {error}".removesuffix(": ")
    return Issue("error", message[:MAX_MESSAGE], location, error)


class Evaluator:
    """Evaluates methods on one batch. An estimate of tau2 and its fit serve all their rules."""

    def __init__(
        self,
        data: Data,
        levels: Sequence[float],
        draws: int,
        monitor: Monitor | None = None,
        truth: Mapping[str, Array] | None = None,
        *,
        alternative: str = TWO_SIDED,
        score_gap: float = STUDY_GAP,
    ) -> None:
        self.alternative, self.score_gap = alternative, score_gap
        self.data, self.n, self.truth = data, len(data.y), truth or {}
        self.levels = freeze(np.array(levels, dtype=float)).view()
        self.draws, self.monitor = draws, monitor or Monitor()
        self._token = object()  # another evaluator may have other draws, or other plugins

    def run(self, method: Method, memory: Memory | None = None) -> Outcome:
        """With a `memory`, slow steps are recalled from it and kept in it."""
        outcome = self._where_suited(method, memory)
        if (fallback := method.fallback) is None:
            return outcome
        if reason := unmet(fallback.needs, self.data):
            other = Outcome(errors=dict.fromkeys(range(self.n), Issue("error", reason)))
        else:
            other = self.run(fallback)
        return with_fallback(outcome, other, self.n)

    def _where_suited(self, method: Method, memory: Memory | None) -> Outcome:
        if not (causes := unsuited(method.needs, self.data)):
            return self._tested(method, memory)
        outcome, rows = Outcome(), np.arange(self.n)
        if len(causes) < self.n:  # the method sees a suitable replicate in the place of each other
            rows[list(causes)] = np.delete(rows, list(causes))[0]
            other = copy.copy(self)
            other.data = freeze(take(self.data, rows))
            other.truth = {name: freeze(values[rows]) for name, values in self.truth.items()}
            outcome = other._tested(method, memory)
        for row, cause in causes.items():
            outcome.errors[row] = Issue("error", cause)
            outcome.warnings.pop(row, None)
        return outcome

    def _tested(self, method: Method, memory: Memory | None) -> Outcome:
        outcome = self._steps(method, memory)
        if self.alternative == TWO_SIDED:
            return outcome
        draws = self.draws if "draws" in method.parts[-1].arguments else None
        scores = normal_scores(self.levels, self.score_gap, draws)

        def at_levels(levels: Array) -> Outcome:
            other = copy.copy(self)
            other.levels, other.truth = freeze(levels).view(), {}
            return other._steps(method, memory and replace(memory, purpose="one-sided "))

        found = one_sided(outcome, method, self.alternative, scores, at_levels)
        return _screened(found, method.parts[-1], self.data)

    def _steps(self, method: Method, memory: Memory | None) -> Outcome:
        first, last = method.parts[0], method.parts[-1]
        if first.kind == "method":
            return self._last_step(first, None, {}, memory)
        step, fit, seconds = self._first_step(first, memory)
        if memory is not None:
            memory.keep(first, step, seconds, self.truth)
        if len(method.parts) == 1:
            names = enumerate(self.data.coefficient_names)
            estimates = {name: Estimate(value=fit.beta[:, j]) for j, name in names}
            outcome = Outcome({"tau2": Estimate(value=fit.tau2)} | estimates, dict(step.errors))
            _screened(outcome, last, self.data)
        else:
            in_pieces = last.batched and method.resumable  # the same batch will not come again
            outcome = self._last_step(last, fit, step.errors, None if in_pieces else memory, first)
        for row, issues in step.warnings.items():
            outcome.warnings[row] = issues + outcome.warnings.get(row, [])
        return outcome

    def _first_step(self, part: Part, memory: Memory | None) -> tuple[Outcome, Fit, float | None]:
        def compute() -> tuple[Outcome, Fit, float | None]:
            step, tau2, seconds = self._tau2(part, memory)
            return step, weighted_fit(self.data, np.where(step.ok(self.n), tau2, 0.0)), seconds

        return shared(self.data, (self._token, part.name, repr(part.options)), compute)

    def _tau2(self, part: Part, memory: Memory | None) -> tuple[Outcome, Array, float | None]:
        step, seconds = _Call(self, part, None).outcome(memory)
        _screened(step, part, self.data)
        tau2: Any = step.estimates["tau2"].value if step.estimates else np.zeros(self.n)
        step.fail(tau2 < 0, Issue("error", "returned a negative tau2; truncate it at zero"))
        return step, tau2, seconds

    def _estimator(self, part: Part) -> Callable[[Data], Array]:
        """The estimator as a rule gets it, to apply to data of its own making."""

        @functools.wraps(part.function, assigned=(), updated=())
        def estimate_tau2(data: Data) -> Array:
            other = copy.copy(self)
            other.data, other.n, other.truth = freeze(data), len(data.y), {}
            step, tau2, _ = other._tau2(part, None)
            return np.where(step.ok(other.n), tau2, np.nan)

        return estimate_tau2

    def _last_step(
        self,
        part: Part,
        fit: Fit | None,
        errors: dict[int, Issue],
        memory: Memory | None,
        first: Part | None = None,
    ) -> Outcome:
        call = _Call(self, part, fit)
        if first is not None and "estimate_tau2" in part.arguments:
            call.keywords["estimate_tau2"] = self._estimator(first)
        outcome, seconds = call.outcome(memory)
        outcome.errors |= errors
        _screened(outcome, part, self.data)
        if memory is not None:
            memory.keep(part, outcome, seconds, self.truth)
        return outcome


def _screened(outcome: Outcome, part: Part, data: Data) -> Outcome:
    for mask, reason in defects(outcome.estimates):
        if reason == "returned NaN" and data.moderator_count and mask.any():
            outcome.fail(mask & np.isnan(ordinary_fit(data).beta).any(axis=-1), _COLLINEAR)
        if part.builtin and reason == "returned NaN":
            reason = "did not converge, or has no answer for these data"
        outcome.fail(mask, Issue("error", reason))
    return outcome


class _Call:
    """One part applied to a batch."""

    def __init__(self, evaluator: Evaluator, part: Part, fit: Fit | None) -> None:
        self.data, self.truth, self.part, self.fit = evaluator.data, evaluator.truth, part, fit
        self.n, self.levels, self.monitor = evaluator.n, len(evaluator.levels), evaluator.monitor
        constant = {"levels": evaluator.levels, "draws": evaluator.draws}
        self.keywords = {name: constant.get(name) for name in part.arguments} | dict(part.options)
        if "alternative" in part.options and evaluator.alternative != TWO_SIDED:
            self.keywords["alternative"] = evaluator.alternative
        self.generator: Callable[[int], np.random.Generator] | None = None
        if "rng" in part.arguments:
            self.generator = Reseeder(seeds(self.data, f"{part.kind} {part.stream}"))
        self.log: list[warnings.WarningMessage] = []

    def outcome(self, memory: Memory | None) -> tuple[Outcome, float | None]:
        """With the seconds for each replicate that was not recalled, if there was any."""
        if self.part.builtin:
            return self._attempt(memory, False)
        return minding_global_generators(self.part.identifier, lambda s: self._attempt(memory, s))

    def _attempt(self, memory: Memory | None, seeds_globals: bool) -> tuple[Outcome, float | None]:
        self.result, self.seeds_globals = Outcome(), seeds_globals
        assembly, unknown = Assembly(self.n, self.levels), np.ones(self.n, dtype=bool)
        for rows, estimates, issues in memory.recall(self.part) if memory else ():
            assembly.put(rows, estimates)
            unknown[rows] = False
            for row, issue in issues:
                if issue.kind == "error":
                    self.result.errors[row] = issue
                else:
                    self.result.warnings.setdefault(row, []).append(issue)
        if not (count := np.count_nonzero(unknown)):
            self.result.estimates = assembly.estimates()
            return self.result, None
        began = time.perf_counter()
        with (
            warnings.catch_warnings(record=True) as self.log,
            self.monitor.running(self.part),
            applied.calling(self.part),
        ):
            warnings.simplefilter("always")
            if self.part.batched:
                self._whole_batch(assembly)
            else:
                self._one_by_one(np.flatnonzero(unknown).tolist(), assembly)
        return self.result, (time.perf_counter() - began) / count

    def _invoke(self, rows: int | slice | None) -> Mapping[str, Estimate]:
        return self._as_estimates(self._returned(rows), rows)

    def _returned(self, rows: int | slice | None) -> Any:
        keywords, fit = self.keywords, self.fit
        if fit is not None:
            fit = fit if rows is None else take_fit(fit, rows)
            keywords.update({n: v for n, v in (("fit", fit), ("tau2", fit.tau2)) if n in keywords})
        first = rows.start if isinstance(rows, slice) else rows or 0
        if self.generator is not None:
            keywords["rng"] = self.generator(first)
        if self.seeds_globals:
            purpose = f"global generators of {self.part.kind} {self.part.stream}"
            seed_global_generators(seeds(take(self.data, slice(first, first + 1)), purpose)[0])
        return self.part.function(self.data if rows is None else take(self.data, rows), **keywords)

    def _as_estimates(self, result: Any, rows: int | slice | None) -> Mapping[str, Estimate]:
        estimates = as_estimates(result, self.part.kind == "heterogeneity")
        if not self.data.intercept and "beta0" in estimates:
            raise ContractError(
                'returned "beta0", but there is no intercept. Use data.coefficient_names.'
            )
        if causes := named_causes(estimates, None if isinstance(rows, int) else self._count(rows)):
            if isinstance(rows, int):
                raise NoAnswerError(causes[0])
            first = rows.start if rows else 0
            for row, cause in causes.items():
                self.result.errors[first + row] = Issue("error", cause[:MAX_MESSAGE])
        for name, estimate in estimates.items():
            if getattr(estimate, "contains", None) and name in self.truth:
                truth = self.truth[name] if rows is None else self.truth[name][rows]
                estimates = {**estimates, name: asked(name, estimate, truth, self.levels)}
        return estimates

    def _count(self, rows: slice | None) -> int:
        return self.n if rows is None else rows.stop - rows.start

    def _collect_warnings(self, row: int) -> None:
        issues = [
            Issue("warning", f"{w.category.__name__}: {w.message}"[:MAX_MESSAGE], self._place(w))
            for w in self.log
        ]
        self.result.warnings[row] = list(dict.fromkeys(issues))
        self.log.clear()

    def _place(self, warning: warnings.WarningMessage) -> str:
        if self.part.builtin:
            return ""
        own = warning.filename == self.part.file
        return f"{warning.filename}:{warning.lineno}" if own else self.part.location

    def _one_by_one(self, rows: list[int], assembly: Assembly) -> None:
        tau2 = None  # an estimator's column, once there is one: a plain number needs no check
        for row in rows:
            try:
                result = self._returned(row)
                if tau2 is not None and isinstance(result, float):
                    tau2[row] = result
                else:
                    assembly.put(row, self._as_estimates(result, row))
                    if self.part.kind == "heterogeneity":
                        tau2 = assembly.values("tau2")
            except (Exception, SystemExit) as error:
                self.result.errors[row] = describe(error, self.part)
            if self.log:
                self._collect_warnings(row)
            self.monitor.tick()
        self.result.estimates = assembly.estimates()

    def _whole_batch(self, assembly: Assembly) -> None:
        try:
            self.result.estimates = checked_batch(self._invoke(None), self.n, self.levels)
        except (Exception, SystemExit) as error:
            issue = describe(error, self.part)
            if isinstance(issue.exception, ContractError):
                self.result.fail(np.ones(self.n, dtype=bool), issue)
                return
            isolate(self.n, lambda rows: self._is_troubled(rows, assembly))
            self.result.estimates = assembly.estimates()
            if self.generator is not None or not self.result.errors:
                remark = _REDRAWN if self.generator else "the batch raised, but no part of it did"
                warning = Issue("warning", f"{remark}: {issue.message}")
                self.result.warnings.setdefault(0, []).append(warning)
        else:
            if self.log:
                # The estimates stand. The batch is split only to count the warnings.
                whole = list(self.log)
                isolate(self.n, lambda rows: self._is_troubled(rows, None))
                if not self.result.warnings:
                    self.log.extend(whole)
                    self._collect_warnings(0)

    def _is_troubled(self, rows: slice, assembly: Assembly | None) -> bool:
        """Whether a piece raises or warns. A single row is blamed, and estimates are kept."""
        alone = rows.stop - rows.start == 1
        self.log.clear()
        try:
            result = self._invoke(rows)
            if assembly is not None:
                assembly.put(rows, result)
            troubled = bool(self.log)
        except (Exception, SystemExit) as error:
            troubled = True
            if alone and assembly is not None:
                self.result.errors[rows.start] = describe(error, self.part)
        self.monitor.tick()
        if alone and self.log:
            self._collect_warnings(rows.start)
        return troubled


def isolate(n: int, is_troubled: Callable[[slice], bool]) -> None:
    """Try pieces of a troubled batch, until each row has been in a clean piece or was alone.

    A piece is as long as has an even chance to be clean, at the rate seen so far, and a troubled
    one is halved down to its first troubled row. So rare trouble costs few calls, and trouble
    everywhere little more than one call a row.
    """
    done, found = 0, 0
    suspects = n  # the rows from `done` up to here hold trouble
    while done < n:
        size = (suspects - done) / 2 if suspects > done else math.log(2) * done / max(1, found)
        stop = min(n, done + max(1, int(size)))
        troubled = is_troubled(slice(done, stop))
        if troubled and stop - done > 1:
            suspects = stop
        else:
            done, found, suspects = stop, found + troubled, stop if troubled else suspects
