"""Writes a study, given as a dict, as TOML."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

from simstudy.core.errors import InputError

_MAX_DEPTH = 20


def study_text(study: Mapping[str, Any]) -> str:
    """Tuples, ranges and NumPy's arrays become lists, and a key whose value is None is left out."""
    sections = {
        kind: study[kind] for kind in ("scenario", "variant") if _is_tables(study.get(kind))
    }
    lines = list(_pairs({key: value for key, value in study.items() if key not in sections}, 0))
    for kind, tables in sections.items():
        for table in [tables] if isinstance(tables, Mapping) else tables:
            lines += ["", f"[[{kind}]]", *_pairs(table, 0)]
    return "\n".join([*lines, ""])


def _is_tables(value: object) -> bool:
    tables = value if isinstance(value, list | tuple) else [value]
    return all(isinstance(table, Mapping) for table in tables)


def _pairs(table: Mapping[Any, Any], depth: int) -> Iterator[str]:
    for key, value in table.items():
        if value is not None:
            name = key if re.fullmatch(r"[A-Za-z0-9_-]+", str(key)) else _string(str(key))
            yield f"{name} = {_value(key, value, depth + 1)}"


def _string(text: str) -> str:
    # JSON's strings are TOML's too, but for this one character.
    text = text.encode(errors="replace").decode()
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _value(key: object, value: Any, depth: int) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if depth > _MAX_DEPTH:
        raise InputError(f'"{key}" is nested too deeply')
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, str | os.PathLike):
        return _string(os.fsdecode(value))
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value, depth))} }}"
    if isinstance(value, list | tuple | range):
        return f"[{', '.join(_value(key, item, depth + 1) for item in value)}]"
    hint = " Give a function to the keyword plugins." * callable(value)
    raise InputError(f'"{key}" must hold numbers, text, lists or dicts, not {value!r:.80}.{hint}')
