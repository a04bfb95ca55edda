"""Small trials before a run: which methods apply where, and whether the plugins work at all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from simstudy.core.alternatives import is_null
from simstudy.core.catalogue import Method
from simstudy.core.configuration import Configuration
from simstudy.core.data import Array
from simstudy.core.draws import Draw
from simstudy.core.errors import ContractError, InputError, listing
from simstudy.core.formula import Formula
from simstudy.core.needs import unmet
from simstudy.core.outcome import Issue, Outcome
from simstudy.plugins.contract import NoAnswerError
from simstudy.plugins.study_code import StudyCode
from simstudy.simulation.block import outcomes, sample_of, summary_of
from simstudy.simulation.evaluate import Monitor
from simstudy.simulation.simulate import Sample

FIRST_REPLICATES = 3
MOST_REPLICATES = 48  # in all the configurations that are tried
MOST_CONFIGURATIONS = 8


class Hopeless(NamedTuple):
    """A plugin has raised on every replicate that it was tried on."""

    culprit: str | None  # as in a `Crash`
    reason: str


def unmet_needs(
    code: StudyCode, configurations: Sequence[Configuration], monitor: Monitor
) -> list[tuple[str | None, ...]]:
    """For each configuration and method, why the method does not apply, or None."""
    needs = [method.needs for method in code.methods]
    distinct = list(dict.fromkeys(needs))
    found, known = [], {}
    for configuration in configurations:
        sample = _trial_sample(code, configuration, monitor)
        key = tuple(unmet(need, sample.data, sample.truth) for need in distinct)
        if key not in known:
            known[key] = tuple(key[distinct.index(need)] for need in needs)
        found.append(known[key])
    return found


def zero_truths(
    code: StudyCode, configurations: Sequence[Configuration], monitor: Monitor
) -> list[dict[str, bool]]:
    """For each configuration, whether each true value is fixed within the null hypothesis of its
    test, judged by two replicates."""

    def holds(name: str, truth: Array) -> bool:
        return bool(((truth == truth[0]) & is_null(truth, name, code.alternative)).all())

    samples = (sample_of(code, one, 0, slice(0, 2), monitor, 2) for one in configurations)
    return [{name: holds(name, t) for name, t in sample.truth.items()} for sample in samples]


def _trial_sample(code: StudyCode, configuration: Configuration, monitor: Monitor) -> Sample:
    """What a formula makes of drawn values has no known bounds, and variances that are drawn from
    a few values may be equal by chance. Those are tried on many replicates."""
    delta = configuration.values.get("delta")
    has_formula = any(isinstance(value, Formula) for value in configuration.values.values())
    if has_formula or (isinstance(delta, Draw) and delta.discrete):
        rows = slice(None if code.models[configuration.model].batched else 1)
        return sample_of(code, configuration, 0, rows, monitor)
    return sample_of(code, _at_smallest(configuration), 0, slice(0, 1), monitor, 2)


def _at_smallest(configuration: Configuration) -> Configuration:
    """A method that needs a least study size must be able to count on it in every replicate."""
    least = {
        name: value.support[0]
        for name, value in configuration.values.items()
        if isinstance(value, Draw) and value.discrete and name.startswith("size")
    }
    return replace(configuration, values=configuration.values | least) if least else configuration


def try_method(
    code: StudyCode, place: int, configurations: Sequence[Configuration], monitor: Monitor
) -> str | Hopeless | None:
    """Refuse a plugin that breaks the contract, or that cannot run as it is written. Gives a
    remark if it has an estimand that cannot be scored, or its error if it raises everywhere."""
    method, each = code.methods[place], -(-MOST_REPLICATES // len(configurations))
    raised: list[Issue] = []
    for rows in (range(FIRST_REPLICATES), range(FIRST_REPLICATES, each)):
        for configuration in configurations:
            sample = sample_of(code, configuration, 0, slice(rows.start, rows.stop), monitor)
            (outcome,) = outcomes(code, sample, [method], monitor)
            summary_of(code, method, outcome, sample, rows)
            for issue in outcome.errors.values():
                if isinstance(issue.exception, ContractError):
                    source = f"{issue.location}: " if issue.location else ""
                    raise ContractError(f'{source}method "{method.name}": {issue.message}')
            if len(outcome.errors) < len(rows):
                return None if method.builtin else unscored(outcome, sample)
            raised += filter(_was_raised, outcome.errors.values())
    if len(raised) < each * len(configurations):
        return None
    first = configurations[0]
    reason = (
        f"raised on all {len(raised)} replicates that it was tried on: "
        f"{raised[0].message.rstrip('.')}. To see the traceback: simstudy replay STUDY "
        f'--scenario "{first.scenario}" --config {first.index} --replicate 0 '
        f'--method "{method.name}"'
    )
    if all(map(_is_programming_error, raised)):
        raise InputError(f'{raised[0].location}: method "{method.name}" {reason}')
    own = [part for part in method.parts if not part.builtin]
    if len(own) > 1:  # an estimator and a rule, and either may be at fault
        (alone,) = outcomes(code, sample, [Method(method.name, method.parts[:1])], monitor)
        own = own if len(alone.errors) == len(rows) else own[1:]
    advice = "To have such failures counted instead, return NaN for them"
    return Hopeless(own[0].identifier if own else None, f"{reason}. {advice}")


def _was_raised(issue: Issue) -> bool:
    return issue.exception is not None and not isinstance(issue.exception, NoAnswerError)


def unscored(outcome: Outcome, sample: Sample) -> str | None:
    """A remark on estimates that have no true value, most often because of their name."""
    names = [
        f'"{name}"'
        for name, e in outcome.estimates.items()
        if name not in sample.truth and any(x is not None for x in (e.value, e.lower, e.volume))
    ]
    if not names:
        return None
    return (
        f"estimates {listing(names)}, for which the model has no true value, and so no bias or "
        f'coverage. It has: {listing(sample.truth)}. The mean effect is "beta0".'
    )


def _is_programming_error(issue: Issue) -> bool:
    """An error of programming. Hard data raise others."""
    kinds = (NameError, AttributeError, TypeError, ImportError, LookupError, OSError)
    return isinstance(issue.exception, kinds)
