"""Runs methods on a batch: their steps, their needs, and what stands in for them."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.core.catalogue import Method, Part
from simstudy.core.data import Array, Data, Fit, freeze, shared, take
from simstudy.core.estimands import TWO_SIDED
from simstudy.core.needs import unmet, unsuited
from simstudy.core.outcome import Estimate, Issue, Outcome
from simstudy.core.ragged import replicates_of
from simstudy.methods.fitting import ordinary_fit, weighted_fit
from simstudy.plugins.contract import (
    defects,
)
from simstudy.simulation.calling import Call, Monitor, padded
from simstudy.simulation.fallback import with_fallback
from simstudy.simulation.memory import Memory
from simstudy.simulation.one_sided import STUDY_GAP, normal_scores, one_sided

_COLLINEAR = Issue("error", "a moderator is constant, or collinear with the others")
_ENOUGH_ROWS = "k-p>=1"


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
        self.data, self.n, self.truth = data, replicates_of(data), truth or {}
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
        if not (causes := unsuited((_ENOUGH_ROWS, *method.needs), self.data)):
            return self._tested(method, memory)
        outcome, rows = Outcome(), np.arange(self.n)
        if len(causes) < self.n:  # the method sees a suitable replicate in the place of each other
            rows[list(causes)] = np.delete(rows, list(causes))[0]
            other = copy.copy(self)
            other.data = freeze(take(self.data, rows))
            other.truth = {name: freeze(values[rows]) for name, values in self.truth.items()}
            outcome = other._tested(method, memory)
            outcome.estimates = padded(outcome.estimates, self.data)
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
        step, seconds = self._call(part, None).outcome(memory)
        _screened(step, part, self.data)
        tau2: Any = step.estimates["tau2"].value if step.estimates else np.zeros(self.n)
        step.fail(tau2 < 0, Issue("error", "returned a negative tau2; truncate it at zero"))
        return step, tau2, seconds

    def _call(self, part: Part, fit: Fit | None) -> Call:
        constant = {"levels": self.levels, "draws": self.draws}
        keywords = {name: constant.get(name) for name in part.arguments} | dict(part.options)
        if "alternative" in part.options and self.alternative != TWO_SIDED:
            keywords["alternative"] = self.alternative
        return Call(part, keywords, self.data, fit, self.truth, len(self.levels), self.monitor)

    def _estimator(self, part: Part) -> Callable[[Data], Array]:
        """The estimator as a rule gets it, to apply to data of its own making."""

        @functools.wraps(part.function, assigned=(), updated=())
        def estimate_tau2(data: Data) -> Array:
            other = copy.copy(self)
            other.data, other.n, other.truth = freeze(data), replicates_of(data), {}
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
        call = self._call(part, fit)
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
