"""Runs an R file, and registers its functions through the decorators that Python plugins use."""

from __future__ import annotations

import hashlib
import inspect
import itertools
import re
import warnings
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.core import decorators
from simstudy.core.catalogue import Part, collecting
from simstudy.core.errors import ContractError, ForeignError, InputError, ProcessEndedError, about
from simstudy.core.parameters import Parameter
from simstudy.io.files import read_text
from simstudy.io.messages import say
from simstudy.plugins.r.function import RFile, RFunction, check_names
from simstudy.plugins.r.process import INSTALL, is_installed

_SYNTAX_ERROR = re.compile(r"(/.+:\d+):\d+: (.*)")


def load_r_file(path: Path) -> list[Part]:
    file = RFile(bytes(path.resolve()), path.resolve().parent, read_text(path))
    if not is_installed():
        raise InputError(f"{path}: this plugin needs R, which was not found. {INSTALL}")
    try:
        with warnings.catch_warnings(record=True, action="always") as warned:
            registered = file.load()
    except (ForeignError, ProcessEndedError) as error:
        place, message = getattr(error, "place", "") or path, str(error)
        if isinstance(error, ContractError):
            raise ContractError(f"{place}: {message}") from None
        if syntax := _SYNTAX_ERROR.match(message):
            place, message = syntax.groups()
        raise InputError(f"{place}: the plugin does not load: {message}") from None
    finally:
        for warning in warned:
            say(f"{path}: R warned: {warning.message}")
    if not registered:
        raise InputError(
            f"{path}: registers nothing. Call simstudy_method, simstudy_heterogeneity, "
            "simstudy_interval or simstudy_model with a name and a function."
        )
    return [_part(file, number, entry) for number, entry in enumerate(registered, 1)]


def _part(file: RFile, number: int, entry: dict[str, Any]) -> Part:
    home, _, line = (entry["place"] or f"{file.path}:1").rpartition(":")
    kind, keywords = entry["kind"], entry["keywords"]
    with about(f"{home}:{line}"), collecting() as parts:
        defaults = {name: _default(found) for name, found in (entry["arguments"] or {}).items()}
        if "rng" in defaults:
            raise ContractError('drop the argument "rng": R\'s own generator is seeded for you')
        if kind != "model" and not defaults:
            raise ContractError("the function's first argument must be the data")
        if kind == "model":
            keywords["parameters"] = _parameters(keywords["parameters"], defaults)
        if isinstance(version := keywords["version"], float):
            keywords["version"] = int(version) if version.is_integer() else str(version)
        digest = hashlib.sha256(entry["identity"]).hexdigest()
        function = RFunction(file, number, kind, defaults, digest)
        function.__doc__ = _comment_above(Path(home), int(line))
        getattr(decorators, kind)(entry["name"], **keywords)(function)
    return replace(parts[0], file=home, line=int(line))


def _default(found: list[Any]) -> Any:
    if not found:
        return inspect.Parameter.empty
    (value,) = found
    if isinstance(value, np.ndarray | list):
        return tuple(np.ravel(value).tolist())
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _parameters(described: Any, defaults: dict[str, Any]) -> dict[str, Parameter]:
    """As R has it, a default of several words lists the choices, of which the first is taken."""
    given = check_names("parameters", described or {}, [*defaults, "k", "moderators"])
    for name, default in defaults.items():
        if isinstance(default, tuple) and default and isinstance(default[0], str):
            defaults[name] = default[0]
            given[name] = {"choices": default} | (given.get(name) or {})
    parameters = {}
    for name, entry in given.items():
        keys = check_names(f'the parameter "{name}"', entry, [f.name for f in fields(Parameter)])
        keys["choices"] = tuple(np.ravel(keys.get("choices", ())).tolist())
        parameters[name] = Parameter(**keys)
    return parameters


def _comment_above(file: Path, line: int) -> str:
    """The lines that start with #', as roxygen has them, which stand for a docstring."""
    try:
        above = [text.strip() for text in read_text(file).splitlines()[: line - 1]]
    except InputError:
        return ""
    comment = list(itertools.takewhile(lambda text: text.startswith("#'"), reversed(above)))
    return "\n".join(text[2:].strip() for text in reversed(comment))
