"""Reads a study file, and checks it before any work starts."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BeforeValidator, Field

from simstudy.core import limits
from simstudy.core.catalogue import Catalogue, Method, Part, hiding_notes
from simstudy.core.decorators import check_name
from simstudy.core.errors import ContractError, InputError, about, listing, suggest
from simstudy.core.estimands import TWO_SIDED, checked_alternative, traits_of
from simstudy.core.parameters import Configuration
from simstudy.design import published
from simstudy.design.hypercube import Hypercubes
from simstudy.design.hypotheses import matching_nulls, null_marks
from simstudy.design.scenario import (
    Scenario,
    assumed_meanings,
    expand_scenario,
    explaining_meanings,
    least_configurations,
    yielding_to_factors,
)
from simstudy.io.files import file_hash
from simstudy.io.schema import Strict, validated
from simstudy.io.sheet import Sheet, read_sheet
from simstudy.io.workspace import StudyPaths
from simstudy.performance.added import FELL_BACK, needs_null
from simstudy.performance.bounds import SETTLE_REPLICATES, TOLERANCE, Rule
from simstudy.performance.measures import MEASURES
from simstudy.plugins.loading import load_catalogue

Plugin: TypeAlias = str | os.PathLike[str] | Callable[..., object]

_OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
LONGEST = 80


class _StudyFile(Strict):
    name: str = ""
    description: str = ""
    seed: int = 0
    replicates: Any = 1000
    levels: Annotated[list[Any], _OneOrMore] = [0.95]
    draws: Any = 1000
    alternative: Any = TWO_SIDED
    intercept: bool = True  # for the scenarios that do not say
    time_limit: float = Field(300.0, gt=0)
    tolerance: float = Field(TOLERANCE, ge=0, le=10)
    verdicts: Literal["overall", "by-scenario"] = "overall"
    settle_replicates: Any = SETTLE_REPLICATES
    methods: Annotated[list[str], _OneOrMore] | None = None
    measures: Annotated[list[str], _OneOrMore] = []
    plugins: Annotated[list[str], _OneOrMore] = []
    published: str | None = None
    labels: dict[str, str] = {}
    scenario: Annotated[list[dict[str, Any]], _OneOrMore] = []
    variant: Annotated[list[dict[str, Any]], _OneOrMore] = []


class _Variant(Strict):
    name: str
    method: str
    options: dict[str, Any] = Field(default_factory=dict)
    fallback: str | None = None


@dataclass(frozen=True)
class Study:
    """A study with everything resolved."""

    paths: StudyPaths
    description: str
    seed: int
    replicates: int
    planned: int  # the file's replicates, which a run may replace
    levels: tuple[float, ...]
    draws: int
    alternative: str
    time_limit: float
    rule: Rule  # for its verdicts
    by_scenario: bool  # whether each scenario has verdicts of its own
    methods: list[Method]
    measures: list[Part]  # that it adds to the usual ones
    nulls: dict[str, str]  # see `null_marks`
    labels: dict[str, str]  # for figures and tables, by name
    matches: list[dict[str, int]]  # the `matching_nulls`, if a measure needs them
    named: set[str]  # the methods that were asked for by their exact names
    variants: set[str]
    extra_plugins: list[str]  # the names of the files that were added for this run
    scenarios: list[Scenario]
    published: list[published.PublishedFigure]
    inputs: dict[str, str]  # the files that it was read from, with their hashes
    notes: list[str]
    cubes: Hypercubes

    @property
    def configurations(self) -> list[Configuration]:
        return [c for scenario in self.scenarios for c in scenario.configurations]

    def configuration(self, scenario: str | None, index: int) -> Configuration:
        known = {s.name: s.configurations for s in self.scenarios}
        if scenario is None and len(known) > 1:
            raise InputError(f"say which scenario is meant: {listing(known)}")
        scenario = self.scenarios[0].name if scenario is None else scenario
        if scenario not in known:
            raise InputError(f'unknown scenario "{scenario}". {suggest(scenario, known)}')
        return known[scenario][limits.checked_count("config", index, 0, len(known[scenario]) - 1)]


def load_study(
    paths: StudyPaths, plugins: Iterable[Plugin] = (), replicates: int | None = None
) -> Study:
    """`plugins` always run, and `replicates` replaces the file's."""
    given, digest = paths.read()
    inputs, notes = {str(paths.file.resolve()): digest}, []
    if replicates is not None:
        replicates = limits.checked_count("replicates", replicates, 1, limits.MAX_REPLICATES)

    def beside(name: object) -> Path:
        if not isinstance(name, str) or "\0" in name:
            raise InputError(f"a file's name must be text, not {name!r}")
        path = paths.file.parent / Path(name.replace("\\", "/")).expanduser()
        inputs[str(path.resolve())] = file_hash(path)
        return path

    def read_table(name: str, expected: Iterable[str]) -> Sheet:
        sheet = read_sheet(beside(name), expected)
        notes.extend(sheet.notes)
        return sheet

    with about(paths.source):
        file = validated(_StudyFile, given)
        planned = limits.checked_count("replicates", file.replicates, 1, limits.MAX_REPLICATES)
        draws = limits.checked_count("draws", file.draws, 2, limits.MAX_DRAWS)
        alternative = checked_alternative(file.alternative)
        most = limits.checked_count(
            "settle_replicates", file.settle_replicates, 1, limits.MAX_REPLICATES
        )
        levels = tuple(sorted(limits.checked_levels(file.levels)))
        files = [beside(name) for name in file.plugins]
    forced = [plugin if callable(plugin) else Path(plugin).expanduser() for plugin in plugins]
    catalogue, always = load_catalogue(files, forced)
    for part in catalogue.parts:
        if not part.builtin and part.module != "__main__" and os.path.isfile(part.file):
            inputs[part.file] = file_hash(Path(part.file))
    cubes = Hypercubes(file.seed, paths.jobs / "designs")
    with about(paths.source):
        variants = _add_variants(catalogue, file.variant)
        methods = _chosen(catalogue, file.methods, always, variants, notes)
        scenarios = _scenarios(file, catalogue, cubes, read_table)
        listed = [*file.measures, *[FELL_BACK] * any(method.fallback for method in methods)]
        measures = added_measures(catalogue, listed, always, notes)
        running = [
            *(p for m in methods for p in m.all_parts),
            *(s.model for s in scenarios),
            *measures,
        ]
        notes += hiding_notes(running, sorted(variants))
        nulls = null_marks(methods, scenarios, notes)
        matches = []
        if any(map(needs_null, measures)):
            stated = {e: null for m in methods for p in m.parts for e, null in p.null.items()}
            matches = matching_nulls(scenarios, alternative, stated)
            _check_matches(matches)
        notes += dict.fromkeys(
            text for s in scenarios for text in assumed_meanings(s.model).values()
        )
        parameters = {name for s in scenarios for name in s.parameters}
        check_labels(file.labels, [m.name for m in methods], [*parameters, *nulls], notes)
        figures = []
        if file.published is not None:
            sheet = read_table(file.published, published.COLUMNS)
            figures = published.published_figures(
                sheet, scenarios, catalogue.methods(), planned, measures
            )
    return Study(
        paths=paths,
        description=file.description.strip(),
        seed=file.seed,
        replicates=replicates or planned,
        planned=planned,
        levels=levels,
        draws=draws,
        labels=file.labels,
        alternative=alternative,
        time_limit=file.time_limit,
        rule=Rule(replicates or planned, file.tolerance, most),
        by_scenario=file.verdicts == "by-scenario",
        methods=methods,
        measures=measures,
        nulls=nulls,
        matches=matches,
        named={*(file.methods or ()), *variants, *(m.name for m in methods if not m.builtin)},
        variants={m.name for m in methods if {m.name, m.parts[0].name} & variants},
        extra_plugins=[path.name for path in forced if isinstance(path, Path)],
        scenarios=scenarios,
        published=figures,
        inputs=inputs,
        notes=notes,
        cubes=cubes,
    )


def _check_matches(matches: list[dict[str, int]]) -> None:
    if all(null == place for place, own in enumerate(matches) for null in own.values()):
        raise InputError(
            "power_adjusted needs configurations that differ only in having no effect. Add zero to "
            "the grid, as in beta = { grid = [0, 0.3] }."
        )


def _add_variants(catalogue: Catalogue, entries: list[dict[str, Any]]) -> set[str]:
    for number, entry in enumerate(entries, 1):
        with about(f'variant "{entry["name"]}"' if "name" in entry else f"variant {number}"):
            variant = validated(_Variant, entry)
            name = check_name(variant.name)
            catalogue.add_variant(name, variant.method, variant.options, variant.fallback)
    return {entry["name"] for entry in entries}


def _chosen(
    catalogue: Catalogue,
    patterns: list[str] | None,
    always: set[str],
    variants: set[str],
    notes: list[str],
) -> list[Method]:
    """The listed methods, then the variants and the methods of plugins that always run."""
    chosen = {m.name: m for m in catalogue.select(["*"] if patterns is None else patterns)}
    forced = catalogue.methods_of(always)
    for method in catalogue.methods().values():
        if method.name in variants or method in forced:
            chosen.setdefault(method.name, method)
    if patterns is None:
        return list(chosen.values())
    if not chosen:
        raise InputError('"methods" is empty. Leave the key out to run every method that applies.')
    running = {part.identifier for method in chosen.values() for part in method.all_parts}
    own = [part for part in catalogue.parts if not part.builtin and part.is_of_a_method]
    if idle := [part.label for part in own if part.identifier not in running]:
        notes.append(f'Registered but not run, because "methods" leaves them out: {listing(idle)}.')
    return list(chosen.values())


def _scenarios(
    file: _StudyFile,
    catalogue: Catalogue,
    cubes: Hypercubes,
    read_table: Callable[[str, list[str]], Sheet],
) -> list[Scenario]:
    if not file.scenario:
        raise InputError("there is no [[scenario]]. `simstudy init` writes an example.")
    scenarios: dict[str, Scenario] = {}
    counts = list(map(least_configurations, file.scenario))
    if len(counts) > 1 and sum(counts) > limits.MAX_CONFIGURATIONS:  # before any is expanded
        raise InputError(
            f"{sum(counts):,} configurations in all are beyond the limit of "
            f"{limits.MAX_CONFIGURATIONS:,}"
        )
    models = yielding_to_factors(catalogue.models(), file.scenario)
    for number, given in enumerate(file.scenario, 1):
        with about(f'scenario "{given["name"]}"' if "name" in given else f"scenario {number}"):
            given = given if file.intercept else {"intercept": False} | given
            with explaining_meanings(catalogue.models().get(str(given.get("model")))):
                scenario = expand_scenario(given, models, file.seed, cubes, read_table)
            if scenario.name in scenarios:
                raise InputError(f'the name "{scenario.name}" is used twice. Give each its own.')
        scenarios[scenario.name] = scenario
        if sum(len(s.configurations) for s in scenarios.values()) > limits.MAX_CONFIGURATIONS:
            raise InputError(f"more configurations than the limit of {limits.MAX_CONFIGURATIONS:,}")
    return list(scenarios.values())


def check_labels(
    labels: Mapping[str, str], methods: Collection[str], others: Collection[str], notes: list[str]
) -> None:
    """An unknown name is only noted, for it may be that of a plugin which this run lacks."""
    for name, label in labels.items():
        if not label.strip() or not label.isprintable() or len(label) > LONGEST:
            raise InputError(f'the label of "{name}" must be one line of 1 to {LONGEST} characters')
        if name not in (*methods, *others) and not traits_of(name).label:
            hint = suggest(name, [*methods, *others])
            notes.append(f'"{name}" has a label, but is no method or parameter here. {hint}')
    shown: dict[str, str] = {}
    for name in methods:
        if (other := shown.setdefault(labels.get(name, name), name)) != name:
            raise InputError(f'"{other}" and "{name}" would look alike. Give each its own label.')


def added_measures(
    catalogue: Catalogue, listed: list[str], always: set[str], notes: list[str]
) -> list[Part]:
    """Those that are listed, and then those of the plugins that always run."""
    known, usual = catalogue.measures(), [*MEASURES, "shortfall"]
    for name in known.keys() & usual:
        raise ContractError(
            f'{known[name].location}: the name "{name}" is taken by a built-in. Choose another.'
        )
    for name in listed:
        if name not in known and name not in usual:
            raise InputError(f'unknown measure "{name}". {suggest(name, known, list_all=True)}')
    names = [*listed, *(name for name, part in known.items() if part.identifier in always)]
    if idle := [name for name, part in known.items() if not part.builtin and name not in names]:
        notes.append(
            f'Registered but not run, because "measures" leaves them out: {listing(idle)}.'
        )
    return [known[name] for name in dict.fromkeys(names) if name in known]
