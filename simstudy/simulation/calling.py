"""Calls one function on a batch, so that a failure costs only the replicates that it hits."""

from __future__ import annotations

import copy
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.core.catalogue import RAGGED, Part
from simstudy.core.data import Array, Data, Fit, seeds, take
from simstudy.core.errors import ContractError, IncompleteError, blamed_line
from simstudy.core.estimands import traits_of
from simstudy.core.outcome import Estimate, Estimates, Issue, Outcome
from simstudy.core.ragged import Ragged, as_ragged, batches_of, fit_of, replicates_of
from simstudy.core.streams import Reseeder, minding_global_generators, seed_global_generators
from simstudy.plugins import applied
from simstudy.plugins.contract import (
    Assembly,
    NoAnswerError,
    as_estimates,
    asked,
    checked_batch,
    has_own_bounds,
    named_causes,
)
from simstudy.plugins.identity.inputs import folder_of, own_surroundings
from simstudy.simulation.memory import Memory

MAX_MESSAGE = 300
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


class Call:
    """One part applied to a batch."""

    def __init__(
        self,
        part: Part,
        keywords: dict[str, Any],
        data: Data,
        fit: Fit | None,
        truth: Mapping[str, Array],
        levels: int,
        monitor: Monitor,
    ) -> None:
        self.part, self.keywords, self.truth = part, keywords, truth
        self.data = as_ragged(data) if part.batched == RAGGED else data
        self.fit = fit if self.data is data else fit and fit_of(data, fit, slice(None), self.data)
        self.n, self.levels, self.monitor = replicates_of(data), levels, monitor
        self.generator: Callable[[int], np.random.Generator] | None = None
        self._seed()
        self.log: list[warnings.WarningMessage] = []

    def _seed(self) -> None:
        if "rng" in self.part.arguments:
            self.generator = Reseeder(seeds(self.data, f"{self.part.kind} {self.part.stream}"))

    def outcome(self, memory: Memory | None) -> tuple[Outcome, float | None]:
        """With the seconds for each replicate that was not recalled, if there was any."""
        if self.part.builtin:
            return self._attempt(memory, False)
        return minding_global_generators(self.part.identifier, lambda s: self._attempt(memory, s))

    def _attempt(self, memory: Memory | None, seeds_globals: bool) -> tuple[Outcome, float | None]:
        self.result, self.seeds_globals = Outcome(), seeds_globals
        assembly, unknown = Assembly(self.n, self.levels), np.ones(self.n, dtype=bool)
        for rows, estimates, issues in memory.recall(self.part) if memory else ():
            assembly.put(rows, padded(estimates, self.data))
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
            if not self.part.batched:
                self._one_by_one(np.flatnonzero(unknown).tolist(), assembly)
            elif isinstance(self.data, Ragged) and self.part.batched != RAGGED:
                self._by_shape(self.data, assembly)
            else:
                self._whole_batch(assembly)
        return self.result, (time.perf_counter() - began) / count

    def _invoke(self, rows: int | slice | None) -> Mapping[str, Estimate]:
        return self._as_estimates(self._returned(rows), rows)

    def _returned(self, rows: int | slice | None) -> Any:
        keywords, fit = self.keywords, self.fit
        data = self.data if rows is None else take(self.data, rows)
        if fit is not None:
            fit = fit if rows is None else fit_of(self.data, fit, rows, data)
            keywords.update({n: v for n, v in (("fit", fit), ("tau2", fit.tau2)) if n in keywords})
        first = rows.start if isinstance(rows, slice) else rows or 0
        if self.generator is not None:
            keywords["rng"] = self.generator(first)
        if self.seeds_globals:
            purpose = f"global generators of {self.part.kind} {self.part.stream}"
            seed_global_generators(seeds(take(self.data, slice(first, first + 1)), purpose)[0])
        return self.part.function(data, **keywords)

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
                truth = truth[..., ~np.isnan(np.atleast_2d(truth)).all(axis=0)]  # the filling
                estimates = {**estimates, name: asked(name, estimate, truth, self.levels)}
        if isinstance(self.data, Ragged) and isinstance(rows, int):
            return padded(estimates, self.data, self.data.k[rows])
        return estimates

    def _count(self, rows: slice | None) -> int:
        return self.n if rows is None else rows.stop - rows.start

    def _collect_warnings(self, row: int) -> None:
        texts = (f"{w.category.__name__}: {w.message}" for w in self.log)
        if self.part.builtin:
            texts = (text.removeprefix("UserWarning: ") for text in texts)
        issues = [
            Issue("warning", text[:MAX_MESSAGE], self._place(w))
            for text, w in zip(texts, self.log, strict=True)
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

    def _by_shape(self, data: Ragged, assembly: Assembly) -> None:
        """Each shape's replicates are a batch, and their answers are put back in order."""
        for rows, batch in batches_of(data, not self.part.builtin or "vcov" in self.part.needs):
            one = copy.copy(self)
            one.data, one.n, one.result = batch, len(rows), Outcome()
            one.fit = self.fit and fit_of(data, self.fit, rows, batch)
            one.truth = {name: values[rows] for name, values in self.truth.items()}
            one._seed()
            one._whole_batch(Assembly(len(rows), self.levels))
            try:
                assembly.put(rows, padded(one.result.estimates, data, batch.k))
            except (ContractError, ValueError) as error:
                one.result.fail(np.ones(len(rows), dtype=bool), describe(error, self.part))
            self.result.errors |= {int(rows[i]): own for i, own in one.result.errors.items()}
            self.result.warnings |= {int(rows[i]): own for i, own in one.result.warnings.items()}
            self.log.clear()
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


def padded(estimates: Mapping[str, Any], data: Data, k: int | None = None) -> Estimates:
    """With each value that has an entry for each row as long as the data's longest replicate, so
    that the answers stack. Zeros fill it up. Where `k` is given, it must have that length."""
    found, longest = dict(estimates), int(np.max(data.k))
    for name, e in estimates.items():
        value = getattr(e, "value", None)
        if traits_of(name).shape != "per trial" or not np.ndim(value):  # type: ignore[arg-type]
            continue
        value = np.asarray(value, dtype=float)
        if k is not None and value.shape[-1] != k:
            raise ContractError(f'the value of "{name}" has {value.shape[-1]} entries, but k = {k}')
        axis, parts = value.ndim - 1, {}
        for part in ("value", "lower", "upper") if has_own_bounds(name, e, axis) else ("value",):
            given = np.moveaxis(np.asarray(getattr(e, part), dtype=float), axis, 0)[:longest]
            filling = np.zeros((longest - len(given), *given.shape[1:]))
            parts[part] = np.moveaxis(np.concatenate([given, filling]), 0, axis)
        found[name] = replace(e, **parts)
    return found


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
