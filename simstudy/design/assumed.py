"""Says so when a user's model is given a built-in meaning for the name of an argument."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from simstudy.core.catalogue import Part
from simstudy.core.errors import InputError
from simstudy.core.parameters import STANDARD

_AMBIGUOUS = {
    "delta": "per_study=True, above=0",
    "sigma2": "per_study=True, above=0",
    "size": "per_study=True, integer=True, at_least=2",
}


def assumed_meanings(model: Part | None) -> dict[str, str]:
    """A remark for each parameter that has its meaning from its name alone."""
    return {
        name: (
            f'{model.location}: {model.identifier} does not describe "{name}", so it is taken as '
            f"{STANDARD[name].meaning}, with a value for each trial. For a plain number, give the "
            f'decorator parameters={{"{name}": simstudy.Parameter()}}. To confirm the meaning, '
            f"write Parameter({keywords})."
        )
        for name, keywords in _AMBIGUOUS.items()
        if model and not model.builtin and model.parameters.get(name) is STANDARD[name]
    }


@contextmanager
def explaining_meanings(model: Part | None) -> Iterator[None]:
    """Add the remark to an error about such a parameter."""
    try:
        yield
    except InputError as error:
        remarks = [
            text for name, text in assumed_meanings(model).items() if f'"{name}"' in str(error)
        ]
        if not remarks:
            raise
        raise InputError("\n".join([str(error), *remarks])) from None
