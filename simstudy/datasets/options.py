"""Options that a user sets for the chosen methods, or for the effect size."""

from __future__ import annotations

import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from simstudy.core.catalogue import Method
from simstudy.core.errors import InputError, suggest
from simstudy.io.messages import argument


def parsed_options(pairs: Iterable[str]) -> dict[str, Any]:
    """NAME=VALUE, with the value as in a study file. A word needs no quotation marks."""
    options = {}
    for pair in pairs:
        name, _, text = (part.strip() for part in pair.partition("="))
        if not name or not text:
            raise InputError(f'{argument("options")} takes NAME=VALUE, not "{pair}"')
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = {"True": True, "False": False}.get(text, text)
        options[name.replace("-", "_")] = value
    return options


def options_of(method: Method, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that the method has."""
    return {key: options[key] for part in method.parts for key in part.options if key in options}


def with_options(
    methods: Sequence[Method], options: Mapping[str, Any], of_effect_size: Iterable[str] = ()
) -> list[Method]:
    """Each option goes to all the methods that have it. One that has no taker is a mistake."""
    known = [key for method in methods for part in method.parts for key in part.options]
    known = sorted({*known, *of_effect_size})
    for name in options:
        if name not in known:
            raise InputError(
                f'neither the chosen methods nor the effect size have an option "{name}". '
                f"{suggest(name, known)}"
            )
    return [
        replace(
            method,
            parts=tuple(
                replace(part, options={k: options.get(k, old) for k, old in part.options.items()})
                for part in method.parts
            ),
        )
        for method in methods
    ]
