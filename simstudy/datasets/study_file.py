"""Writes the study of a calibration as an ordinary study file."""

from __future__ import annotations

import hashlib
import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simstudy.io.files import write_atomically, writing
from simstudy.io.toml_text import study_text


def write_study(workspace: Path, source: str, study: Mapping[str, Any]) -> Path:
    """Named for its contents, so that no other calibration, and no user's edit, is overwritten."""
    content = study_text(study).encode()
    stem = re.sub(r"[^\w-]+", "-", Path(source).stem, flags=re.ASCII).strip("-")[:40] or "data"
    name = f"{stem}-calibration-{hashlib.sha256(content).hexdigest()[:6]}"
    files = (workspace / "designs" / f"{name}{f'-{n}' * (n > 1)}.toml" for n in itertools.count(1))
    with writing(workspace):
        file = next(file for file in files if not file.exists() or file.read_bytes() == content)
        file.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(file, content)
    return file
