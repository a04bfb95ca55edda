"""Writes a study, given as a dict, as TOML."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import tomlkit

from simstudy.core.errors import InputError

_MAX_DEPTH = 20


def study_text(study: Mapping[str, Any]) -> str:
    """Tuples, ranges and NumPy's arrays become lists, and a key whose value is None is left out."""
    sections = {
        kind: study[kind] for kind in ("scenario", "variant") if _is_tables(study.get(kind))
    }
    document = tomlkit.document()
    document.update(_items({key: value for key, value in study.items() if key not in sections}, 0))
    for kind, tables in sections.items():
        entries = tomlkit.aot()
        for table in [tables] if isinstance(tables, Mapping) else tables:
            entries.append(_items(table, 0))
        document[kind] = entries
    return tomlkit.dumps(document)


def _is_tables(value: object) -> bool:
    tables = value if isinstance(value, list | tuple) else [value]
    return all(isinstance(table, Mapping) for table in tables)


def _items(table: Mapping[Any, Any], depth: int) -> dict[str, Any]:
    given = {key: value for key, value in table.items() if value is not None}
    return {_text(key): _item(key, value, depth + 1) for key, value in given.items()}


def _text(value: Any) -> str:
    text = os.fsdecode(value) if isinstance(value, os.PathLike) else str(value)
    return text.encode(errors="replace").decode()


def _item(key: object, value: Any, depth: int) -> Any:
    """Tables within a scenario are written on one line, as people write them."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if depth > _MAX_DEPTH:
        raise InputError(f'"{key}" is nested too deeply')
    if isinstance(value, bool | int | float):
        return value
    if isinstance(value, str | os.PathLike):
        return _text(value)
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update(_items(value, depth))
        return table
    if isinstance(value, list | tuple | range):
        array = tomlkit.array()
        array.extend(_item(key, item, depth + 1) for item in value)
        return array
    hint = " Give a function to the keyword plugins." * callable(value)
    raise InputError(f'"{key}" must hold numbers, text, lists or dicts, not {value!r:.80}.{hint}')
