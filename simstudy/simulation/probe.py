"""Small trials before a run: which methods apply where, and whether the plugins work at all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from simstudy.core.configuration import Configuration
from simstudy.core.errors import ContractError, InputError, listing
from simstudy.core.needs import unmet
from simstudy.core.outcome import Issue, Outcome
from simstudy.core.parameters import Draw
from simstudy.plugins.study_code import Toolkit
from simstudy.simulation.block import outcomes, sample_of, summary_of
from simstudy.simulation.evaluate import Watch
from simstudy.simulation.simulate import Sample

TRIAL_REPLICATES = 3
MOST_TRIAL_REPLICATES = 24


def obstacles(
    toolkit: Toolkit, configurations: Sequence[Configuration], watch: Watch
) -> list[tuple[str | None, ...]]:
    """For each configuration and method, why the method does not apply, or None."""
    needs = [method.needs for method in toolkit.methods]
    distinct = list(dict.fromkeys(needs))
    found, known = [], {}
    for configuration in configurations:
        sample = sample_of(toolkit, _at_smallest(configuration), 0, slice(0, 1), watch, 2)
        key = tuple(unmet(need, sample.data, sample.truth) for need in distinct)
        if key not in known:
            known[key] = tuple(key[distinct.index(need)] for need in needs)
        found.append(known[key])
    return found


def zero_truths(
    toolkit: Toolkit, configurations: Sequence[Configuration], watch: Watch
) -> list[dict[str, bool]]:
    """For each configuration, whether each true value is zero, judged by two replicates."""
    samples = (sample_of(toolkit, one, 0, slice(0, 2), watch, 2) for one in configurations)
    return [{name: not t.any() for name, t in sample.truth.items()} for sample in samples]


def _at_smallest(configuration: Configuration) -> Configuration:
    """A method that needs a least study size must be able to count on it in every replicate."""
    least = {
        name: value.first
        for name, value in configuration.values.items()
        if isinstance(value, Draw) and value.distribution == "integers" and name.startswith("size")
    }
    return replace(configuration, values=configuration.values | least) if least else configuration


def try_method(
    toolkit: Toolkit, place: int, configurations: Sequence[Configuration], watch: Watch
) -> str | None:
    """Refuse a plugin that breaks the contract, or that raises wherever it is tried. Gives a
    remark if it has an estimand that cannot be scored."""
    method = toolkit.methods[place]
    raised: list[Issue] = []
    for rows in (range(TRIAL_REPLICATES), range(TRIAL_REPLICATES, MOST_TRIAL_REPLICATES)):
        for configuration in configurations:
            sample = sample_of(toolkit, configuration, 0, slice(rows.start, rows.stop), watch)
            (outcome,) = outcomes(toolkit, sample, [method], watch)
            summary_of(toolkit, method, outcome, sample, rows)
            for issue in outcome.errors.values():
                if isinstance(issue.exception, ContractError):
                    source = f"{issue.location}: " if issue.location else ""
                    raise ContractError(f'{source}method "{method.name}": {issue.message}')
            if len(outcome.errors) < len(rows):
                return None if method.builtin else unscored(outcome, sample)
            raised += [issue for issue in outcome.errors.values() if _is_slip(issue)]
    if len(raised) == MOST_TRIAL_REPLICATES * len(configurations):
        first = configurations[0]
        raise InputError(
            f'{raised[0].location}: method "{method.name}" raised on all {len(raised)} replicates '
            f"that it was tried on: {raised[0].message}. To see the traceback: simstudy replay "
            f'STUDY --scenario "{first.scenario}" --config {first.index} --replicate 0 '
            f'--method "{method.name}"'
        )
    return None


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


def _is_slip(issue: Issue) -> bool:
    """An error of programming. Hard data raise others, and those are findings however common."""
    slips = (NameError, AttributeError, TypeError, ImportError, LookupError, OSError)
    return isinstance(issue.exception, slips)
