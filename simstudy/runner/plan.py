"""What a study asks for, under the keys by which the registry knows it."""

from __future__ import annotations

import functools
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from simstudy.core import limits, streams
from simstudy.core.catalogue import Method, Part, StudyCode
from simstudy.core.data import Array
from simstudy.core.errors import IncompleteError, InputError, about
from simstudy.core.estimands import TWO_SIDED
from simstudy.core.parameters import Configuration
from simstudy.core.version import ENGINE_REVISION
from simstudy.design.scenario import Scenario, full_values
from simstudy.design.study import Plugin, Study, load_study
from simstudy.execution.sandbox import Crash, Sandbox
from simstudy.io.messages import say
from simstudy.io.workspace import StudyPaths
from simstudy.plugins.identity.inputs import relative_name
from simstudy.plugins.shipping.shipment import pack
from simstudy.results import tables
from simstudy.runner.stored.identities import Identities
from simstudy.runner.stored.state import read_status
from simstudy.simulation.calling import Monitor
from simstudy.simulation.survey import survey


@dataclass
class Plan:
    """Configurations that are equal, in whatever scenarios, share one job."""

    study: Study
    code: StudyCode
    jobs: list[Configuration]
    keys: Array  # of the jobs
    job_of: Array  # for each configuration of the study
    identities: Identities
    applies: Array = field(init=False)  # (jobs, methods)
    partly: Array = field(init=False)  # likewise: only some replicates meet the method's needs
    dependent: Array = field(init=False)  # (jobs,): whether some rows belong together
    skipped: dict[str, dict[str, str]] = field(init=False)  # method, scenario: reason
    zeros: list[dict[str, str]] = field(default_factory=list)  # by job, if a model is a user's

    @functools.cached_property
    def wanted(self) -> Array:
        """The replicates in each block."""
        starts = np.arange(0, self.study.replicates, streams.BLOCK)
        return np.minimum(streams.BLOCK, self.study.replicates - starts).astype(np.uint16)

    def wanted_in(self, block: int) -> int:
        """Further blocks, as `--settle` adds them, are whole."""
        return int(self.wanted[block]) if block < len(self.wanted) else streams.BLOCK

    @property
    def runs(self) -> Array:
        """For each method, whether it applies anywhere."""
        return np.asarray(self.applies.any(axis=0))

    @property
    def plugin_hashes(self) -> dict[str, str]:
        return {part.identifier: self.identities.code(part) for part in self.code.plugins}

    @property
    def shipment(self) -> bytes:
        return pack(self.code, self.identities.known_files(), self.identities.settings())

    def sandbox(self) -> Sandbox:
        return Sandbox(self.shipment, self.study.time_limit, self.identities.observe)

    def call(self, function: Callable[..., Any], *arguments: Any, parts: Iterable[Part]) -> Any:
        """As a sandbox calls it, but in this process if the parts that it runs are built in."""
        if all(part.builtin for part in parts):
            return function(self.code, *arguments, Monitor())
        with self.sandbox() as sandbox:
            reply = sandbox.call(function, *arguments)
        if isinstance(reply, Crash):
            raise IncompleteError(f"{reply.culprit or 'a trial'} {reply.reason}")
        return reply


def make_plan(study: Study) -> Plan:
    models = {scenario.model.name: scenario.model for scenario in study.scenarios}
    parts = {id(part): part for method in study.methods for part in method.all_parts}
    parts |= {id(model): model for model in models.values()}
    parts |= {id(measure): measure for measure in study.measures}
    identities = Identities(parts.values(), study.paths.jobs)
    method_keys = tuple(_method_key(method, study, identities) for method in study.methods)
    code = StudyCode(
        models,
        tuple(study.methods),
        method_keys,
        study.levels,
        study.draws,
        study.alternative,
        measures=tuple(study.measures),
        measure_keys=tuple(
            streams.key(m.name, identities.key(m), m.per_level) for m in study.measures
        ),
    )
    model_keys = {name: _model_key(model, identities) for name, model in models.items()}
    configurations = study.configurations
    keys = [streams.key(c.stream, model_keys[c.model]) for c in configurations]
    firsts: dict[int, Configuration] = {}
    for key, configuration in zip(keys, configurations, strict=True):
        firsts.setdefault(key, configuration)
    places = {key: place for place, key in enumerate(firsts)}
    job_of = np.array([places[key] for key in keys])
    plan = Plan(study, code, list(firsts.values()), np.array(list(firsts)), job_of, identities)
    with about(study.paths.source):
        if len(plan.jobs) * len(study.methods) * len(plan.wanted) > limits.MAX_WORK_CELLS:
            raise InputError(
                f"{len(plan.jobs):,} configurations, {len(study.methods)} methods and "
                f"{study.replicates:,} replicates are beyond the limit of "
                f"{limits.MAX_WORK_CELLS * streams.BLOCK:.0e} fits. Split the study."
            )
        _find_what_applies(plan)
    return plan


def _model_key(model: Part, identities: Identities) -> int:
    engine = streams.numpy_signature(), ENGINE_REVISION
    identities.describe(model.identifier, [model], {"NumPy's samplers or the engine": engine})
    return streams.key(identities.key(model), engine)


def _method_key(method: Method, study: Study, identities: Identities) -> int:
    settings = method_settings(method, study)
    identities.describe(method.name, method.all_parts, settings)
    return streams.key(method.name, [identities.key(part) for part in method.all_parts], settings)


def method_settings(method: Method, study: Study) -> dict[str, Any]:
    """A setting counts only for the methods whose sums it can change. One that is added later
    must be None at its default, so that the keys of stored work stay as they are."""
    has_levels = any(part.kind != "heterogeneity" for part in method.parts)
    has_draws = any("draws" in part.arguments for part in method.all_parts)
    settings = {
        "levels": study.levels if has_levels else None,
        "draws": study.draws if has_draws else None,
        "fallback": method.fallback and method.fallback.name,
        "alternative": study.alternative if has_levels and study.alternative != TWO_SIDED else None,
    }
    return {name: value for name, value in settings.items() if value is not None}


def _find_what_applies(plan: Plan) -> None:
    code = plan.code
    reasons, partly, plan.zeros, dependent = plan.call(
        survey, plan.jobs, parts=code.models.values()
    )
    plan.dependent = np.array(dependent, dtype=bool)
    plan.partly = np.array(partly, dtype=bool)
    patterns = {row: [reason is None for reason in row] for row in set(reasons)}
    plan.applies = np.array([patterns[row] for row in reasons])
    plan.skipped = defaultdict(dict)
    scenarios = (configuration.scenario for configuration in plan.study.configurations)
    for scenario, row in dict.fromkeys(
        zip(scenarios, (reasons[j] for j in plan.job_of), strict=True)
    ):
        for method, reason in zip(code.methods, row, strict=True):
            if reason is not None:
                plan.skipped[method.name].setdefault(scenario, reason)
    if not plan.applies.any():
        name, where = next(iter(plan.skipped.items()))
        raise InputError(f'no method applies: "{name}" {next(iter(where.values()))}')


def last_run_plan(
    paths: StudyPaths, plugins: Sequence[Plugin] = (), replicates: int | None = None
) -> Plan:
    """The plan with the last run's --plugin and --replicates, unless others are given."""
    saved = read_status(paths)
    if not plugins:
        files = [_after_move(file, saved.get("file"), paths) for file in saved.get("plugins", ())]
        plugins = [file for file in files if os.path.isfile(file)]
        for file in set(files) - set(plugins):
            say(f"{file}, a plugin of the last run, is gone and is left out.")
        for name in saved.get("functions", ()):
            say(f"{name}, which a script gave to the last run, is left out. Pass it as a plugin.")
    count = saved.get("replicates") if replicates is None else replicates
    return make_plan(load_study(paths, plugins, count))


def _after_move(plugin: str, study_file: str | None, paths: StudyPaths) -> str:
    """A plugin that is gone may have moved along with the study file."""
    if study_file is None or os.path.isfile(plugin):
        return plugin
    was, study_file = (path.replace("\\", "/") for path in (plugin, study_file))  # from Windows
    moved = paths.file.resolve().parent / relative_name(was, os.path.dirname(study_file))
    return os.path.normpath(moved) if moved.is_file() else plugin


def configurations_table(
    study: Study, places: Iterable[tuple[Scenario, Configuration]]
) -> pa.Table:
    rows = [
        {"scenario": c.scenario, "config": c.index, "model": c.model} | full_values(c, s.model)
        for s, c in places
    ]
    described = [item for s in study.scenarios for item in s.parameters.items()]
    lists = ["beta", *(name for name, parameter in described if parameter.per_study)]
    reals = {name for name, parameter in described if not parameter.integer}
    integers = ["config", *(name for name, _ in described if name not in reals)]
    return tables.configurations_table(rows, lists, integers)
