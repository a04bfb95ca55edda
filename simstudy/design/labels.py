"""Checks a study's own labels, which figures and tables show in place of names."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

from simstudy.core.errors import InputError, suggest

LONGEST = 80
_ESTIMANDS = re.compile(r"beta\d+|beta_f|zeta2|theta|theta_new|homogeneity|symmetry|tau2")


def check_labels(
    labels: Mapping[str, str], methods: Collection[str], others: Collection[str], notes: list[str]
) -> None:
    """An unknown name is only noted, for it may be that of a plugin which this run lacks."""
    for name, label in labels.items():
        if not label.strip() or not label.isprintable() or len(label) > LONGEST:
            raise InputError(f'the label of "{name}" must be one line of 1 to {LONGEST} characters')
        if name not in (*methods, *others) and not _ESTIMANDS.fullmatch(name):
            hint = suggest(name, [*methods, *others])
            notes.append(f'"{name}" has a label, but is no method or parameter here. {hint}')
    shown: dict[str, str] = {}
    for name in methods:
        if (other := shown.setdefault(labels.get(name, name), name)) != name:
            raise InputError(f'"{other}" and "{name}" would look alike. Give each its own label.')
