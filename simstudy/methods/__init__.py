"""The built-in methods, one file a family. Importing the package registers them all."""

import importlib
import pkgutil

_FIRST = (
    "heterogeneity",
    "rules",
    "q_profile",
    "generalised",
)  # the order in which they are listed

for _family in (*_FIRST, *(module.name for module in pkgutil.iter_modules(__path__))):
    importlib.import_module(f"{__name__}.{_family}")
