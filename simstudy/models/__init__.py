"""The built-in models, one file a family. Importing the package registers them all."""

import importlib
import pkgutil

for _family in ("normal", *(module.name for module in pkgutil.iter_modules(__path__))):
    importlib.import_module(f"{__name__}.{_family}")
