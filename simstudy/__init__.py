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
    from simstudy.api.datasets import calibrate, fit
    from simstudy.api.plugins import (
        Arms,
        Data,
        Estimate,
        Fit,
        Parameter,
        Ragged,
        apply,
        heterogeneity,
        interval,
        measure,
        method,
        model,
        pivots,
        seeds,
        shared,
        weighted_fit,
    )
    from simstudy.api.results import Results, load, summarise
    from simstudy.api.running import estimates, run, stress
    from simstudy.methods.fixed_effects.shrinkage import fused_path

__all__ = [
    "Arms",
    "Data",
    "Estimate",
    "Fit",
    "IncompleteError",
    "InputError",
    "Parameter",
    "Ragged",
    "Results",
    "SimstudyError",
    "__version__",
    "apply",
    "calibrate",
    "estimates",
    "fit",
    "fused_path",
    "heterogeneity",
    "interval",
    "load",
    "measure",
    "method",
    "model",
    "pivots",
    "run",
    "seeds",
    "shared",
    "stress",
    "summarise",
    "weighted_fit",
]

_HOMES = {
    "api.datasets": ("fit", "calibrate"),
    "api.results": ("Results", "load", "summarise"),
    "api.running": ("run", "estimates", "stress"),
    "methods.fixed_effects.shrinkage": ("fused_path",),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'simstudy' has no attribute {name!r}")
    home = next((home for home, names in _HOMES.items() if name in names), "api.plugins")
    globals()[name] = getattr(importlib.import_module(f"simstudy.{home}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
