"""The results of a study, in Python."""

from __future__ import annotations

import functools
import os
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.report.comparison import comparison
from simstudy.results.stored import Stored, caveats


class Results:
    """A results folder, as it was when it was opened. `run` and `load` return one."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._stored = Stored(Path(folder).expanduser())

    def __repr__(self) -> str:
        jobs = f"{self.manifest['done']} of {self.manifest['jobs']} jobs"
        return f'<Results of "{self.manifest["study"]["name"]}": {jobs}, in {self.folder}>'

    @property
    def folder(self) -> Path:
        """Where the files are."""
        return self._stored.folder

    @property
    def manifest(self) -> dict[str, Any]:
        """The resolved study, versions, plugin hashes and run time."""
        return self._stored.manifest

    @functools.cached_property
    def performance(self) -> pd.DataFrame:
        """A row for each configuration, method, estimand, level and measure."""
        return self._stored.read("performance")

    @functools.cached_property
    def configurations(self) -> pd.DataFrame:
        """A row for each configuration, and a column for each parameter."""
        return self._stored.read("configurations")

    @functools.cached_property
    def failures(self) -> pd.DataFrame:
        """Each distinct error or warning, with its count and a replicate that shows it."""
        return self._stored.read("failures")

    @functools.cached_property
    def published(self) -> pd.DataFrame:
        """Each published figure beside our `value`, with the difference `z` in standard errors."""
        return comparison(self._stored)


def load(folder: str | os.PathLike[str]) -> Results:
    """Open a results folder, such as "results/example". Warns if it is unfinished or outdated."""
    results = Results(folder)
    for caveat in caveats(results._stored):
        warnings.warn(caveat, stacklevel=2)
    return results
