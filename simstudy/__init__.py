"""Simulation studies of methods for meta-analysis and meta-regression.

The names listed here are the whole public interface. Each is imported when it is first used,
which keeps the command quick to start.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from simstudy.core.errors import IncompleteError, InputError, SimstudyError
from simstudy.core.version import __version__

if TYPE_CHECKING:
    from simstudy.api.own_data import fit
    from simstudy.api.plugins import (
        Arms,
        Data,
        Estimate,
        Fit,
        Parameter,
        heterogeneity,
        interval,
        method,
        model,
        weighted_fit,
    )
    from simstudy.api.results import Results, load
    from simstudy.api.running import estimates, run

__all__ = [
    "Arms",
    "Data",
    "Estimate",
    "Fit",
    "IncompleteError",
    "InputError",
    "Parameter",
    "Results",
    "SimstudyError",
    "__version__",
    "estimates",
    "fit",
    "heterogeneity",
    "interval",
    "load",
    "method",
    "model",
    "run",
    "weighted_fit",
]

_HOMES = {
    "fit": "own_data",
    "Results": "results",
    "load": "results",
    "run": "running",
    "estimates": "running",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'simstudy' has no attribute {name!r}")
    home = importlib.import_module(f"simstudy.api.{_HOMES.get(name, 'plugins')}")
    globals()[name] = getattr(home, name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
