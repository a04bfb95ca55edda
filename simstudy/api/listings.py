"""Describes the methods, models and studies that there are."""

from __future__ import annotations

import inspect
from pathlib import Path
from typing import Any

from simstudy.core.catalogue import Catalogue, Part
from simstudy.core.errors import InputError
from simstudy.core.parameters import Parameter
from simstudy.io.files import read_toml
from simstudy.io.workspace import study_files


def _catalogue(plugins: list[Path]) -> Catalogue:
    from simstudy.plugins.loading import load_catalogue  # slow, and of no use for studies

    return load_catalogue(plugins)[0]


def methods(plugins: list[Path]) -> list[dict[str, Any]]:
    """Every name that a study may use. A composition refers to its parts."""
    catalogue = _catalogue(plugins)
    entries = [_method(part) for part in catalogue.parts if part.is_of_a_method]
    return entries + [
        {"name": name, "kind": "composition", "summary": " then ".join(p.label for p in m.parts)}
        for name, m in catalogue.methods().items()
        if len(m.parts) > 1
    ]


def _method(part: Part) -> dict[str, Any]:
    return {
        "name": part.label,
        "kind": part.kind,
        "summary": part.summary,
        "needs": list(part.needs),
        "options": [f"{name} = {_spelt(value)}" for name, value in part.options.items()],
    }


def _spelt(value: Any) -> str:
    if isinstance(value, str):
        return f'"{value}"'
    return (
        "unset" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    )


def models(plugins: list[Path]) -> list[dict[str, Any]]:
    from simstudy.models.inputs import parameters_of  # slow, and of no use for studies

    return [
        {
            "name": name,
            "summary": part.summary,
            "parameters": [_parameter(part, *item) for item in parameters_of(part).items()],
        }
        for name, part in _catalogue(plugins).models().items()
    ]


def _parameter(model: Part, name: str, parameter: Parameter) -> str:
    default = model.options.get(name)
    words = [
        parameter.meaning,
        "for each trial" * parameter.per_study,
        " | ".join(parameter.choices),
    ]
    if default is not None and default is not inspect.Parameter.empty:
        words.append(f"default {_spelt(default)}")
    return f"{name}: {'; '.join(filter(None, words))}".removesuffix(": ")


def studies(workspace: Path) -> list[dict[str, Any]]:
    entries = []
    for name, file in study_files(workspace).items():
        try:
            summary = " ".join(str(read_toml(file).get("description", "")).split())
        except InputError as error:
            summary = str(error)
        entries.append({"name": name, "summary": summary, "file": str(file)})
    return entries
