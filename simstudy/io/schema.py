"""Checks TOML files against pydantic models, and words what is wrong."""

from __future__ import annotations

from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from simstudy.core.errors import InputError, suggest


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


S = TypeVar("S", bound=Strict)


def validated(schema: type[S], given: dict[str, Any]) -> S:
    try:
        return schema.model_validate(given)
    except ValidationError as error:
        # A misspelt key explains the missing one, so it comes first.
        first = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
    key = str(first["loc"][0])
    if first["type"] == "extra_forbidden":
        raise InputError(f'unknown key "{key}". {suggest(key, schema.model_fields)}')
    if first["type"] == "missing":
        raise InputError(f'the key "{key}" is missing')
    wanted = first["msg"].replace("Input should", "must").replace("a valid ", "of type ")
    raise InputError(f'"{key}" {wanted.removeprefix("Value error, ")}, not {first["input"]!r:.80}')
