"""Writes the study of a calibration as an ordinary study file."""

from __future__ import annotations

import hashlib
import itertools
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.io.files import write_atomically, writing

_TABLES = ("scenario", "variant")


def write_study(workspace: Path, source: str, study: Mapping[str, Any]) -> Path:
    """Named for its contents, so that no other calibration, and no user's edit, is overwritten."""
    content = _as_toml(study).encode(errors="replace")
    stem = re.sub(r"[^\w-]+", "-", Path(source).stem, flags=re.ASCII).strip("-")[:40] or "data"
    name = f"{stem}-calibration-{hashlib.sha256(content).hexdigest()[:6]}"
    files = (workspace / "designs" / f"{name}{f'-{n}' * (n > 1)}.toml" for n in itertools.count(1))
    with writing(workspace):
        file = next(file for file in files if not file.exists() or file.read_bytes() == content)
        file.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(file, content)
    return file


def _as_toml(study: Mapping[str, Any]) -> str:
    lines = _pairs({key: value for key, value in study.items() if key not in _TABLES})
    for kind in _TABLES:
        for table in study.get(kind, ()):
            lines += ["", f"[[{kind}]]", *_pairs(table)]
    return "\n".join([*lines, ""])


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{key} = {_value(value)}" for key, value in table.items()]


def _value(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    # Python's floats are TOML's, inf among them, and so are JSON's strings and truth values.
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
