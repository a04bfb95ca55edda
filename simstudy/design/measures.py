"""Chooses the measures that a study adds to the usual ones."""

from __future__ import annotations

from simstudy.core.catalogue import Catalogue, Part
from simstudy.core.errors import ContractError, InputError, listing, suggest
from simstudy.performance import optional_measures  # noqa: F401  # registers the built-in ones
from simstudy.performance.names import MEASURES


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
