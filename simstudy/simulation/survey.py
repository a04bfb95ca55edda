"""Finds from a few replicates which methods apply where, and which hypotheses are true."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simstudy.core.catalogue import StudyCode
from simstudy.core.data import Array
from simstudy.core.estimands import (
    FALSE,
    SLOPES,
    UNSELECTED,
    coefficient_index,
    mark_of,
)
from simstudy.core.formula import Formula
from simstudy.core.needs import of_counts, of_values, unmet, unsuited
from simstudy.core.parameters import Configuration, is_drawn
from simstudy.core.ragged import Ragged, is_dependent
from simstudy.core.streams import BLOCK
from simstudy.models.selection import selection_mark_of
from simstudy.simulation.block import sample_of
from simstudy.simulation.calling import Monitor
from simstudy.simulation.sample import Sample

FIRST_REPLICATES = 3
MOST_REPLICATES = 48  # in all the configurations that are tried


class Survey(NamedTuple):
    """What a few replicates of each configuration show.

    Attributes:
        reasons: For each method, why it does not apply, or None.
        partly: For each method, whether only some replicates meet its needs.
        zeros: The `zero_truths`, unless the models' parameters tell them.
        dependent: Whether some rows belong together.
    """

    reasons: list[tuple[str | None, ...]]
    partly: list[tuple[bool, ...]]
    zeros: list[dict[str, str]]
    dependent: list[bool]


def survey(code: StudyCode, configurations: Sequence[Configuration], monitor: Monitor) -> Survey:
    needs = [method.needs for method in code.methods]
    distinct = list(dict.fromkeys(needs))
    on_values = tuple({need for own in distinct for need in of_values(own)})
    on_counts = tuple({need for own in distinct for need in of_counts(own)})
    found, known = Survey([], [], [], []), {}
    for configuration in configurations:
        sample = _trial_sample(code, configuration, on_values, monitor)
        model, data = code.models[configuration.model], sample.data
        # Another replicate may have more rows, or several in one study.
        may_differ = isinstance(data, Ragged) or not model.builtin
        if may_differ and (unmet(on_counts, data) or data.group is not None):
            many = slice(BLOCK if model.batched else MOST_REPLICATES)
            sample = sample_of(code, configuration, 0, many, monitor)
        found.dependent.append(is_dependent(sample.data))
        key = tuple(
            (unmet(own, sample.data, sample.truth), bool(unsuited(own, sample.data)))
            for own in distinct
        )
        if key not in known:
            reasons, some = zip(*(key[distinct.index(own)] for own in needs), strict=True)
            known[key] = reasons, tuple(a and not b for a, b in zip(some, reasons, strict=True))
        found.reasons.append(known[key][0])
        found.partly.append(known[key][1])
    if not all(model.builtin for model in code.models.values()):
        found.zeros.extend(zero_truths(code, configurations, monitor))
    return found


def zero_truths(
    code: StudyCode, configurations: Sequence[Configuration], monitor: Monitor
) -> list[dict[str, str]]:
    """For each configuration, the `mark_of` each true value, judged by two replicates."""

    def marks(where: Configuration) -> dict[str, str]:
        truths = dict(sample_of(code, where, 0, slice(0, 2), monitor, 2).truth)
        if slopes := [own for name, own in truths.items() if coefficient_index(name)]:
            truths[SLOPES] = np.hstack(slopes)
        found = {
            name: mark_of(truth, name, code.alternative) if (truth == truth[0]).all() else FALSE
            for name, truth in truths.items()
        }
        if (model := code.models[where.model]).builtin and model.random_effects:
            found[UNSELECTED] = selection_mark_of(where.values)
        return found

    return list(map(marks, configurations))


def _trial_sample(
    code: StudyCode, configuration: Configuration, needs: tuple[str, ...], monitor: Monitor
) -> Sample:
    """A few replicates show the data's structure. It takes many to try a formula of drawn values,
    and to tell whether none or only some meet a need."""
    values, is_batched = configuration.values.values(), code.models[configuration.model].batched
    many = slice(BLOCK if is_batched else MOST_REPLICATES if needs else 1)
    if not any(isinstance(value, Formula) for value in values):
        count = FIRST_REPLICATES if needs else 1
        few = sample_of(code, configuration, 0, slice(count), monitor, max(2, count))
        may_vary = any(map(is_drawn, values)) or varies(few.data.v)
        has_unsuited = bool(unsuited(needs, few.data)) and may_vary
        of_sizes = set(needs) - {"unequal-variances"}
        if not (has_unsuited or (of_sizes and (varies(few.data.size) or varies(few.data.df)))):
            return few
    return sample_of(code, configuration, 0, many, monitor)


def varies(replicates: Array | None) -> bool:
    return replicates is not None and bool((replicates != replicates[0]).any())
