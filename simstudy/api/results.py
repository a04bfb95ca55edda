"""The results of a study, in Python."""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from simstudy.core.errors import InputError
from simstudy.io.messages import as_list
from simstudy.report.advice.answers import answers_table
from simstudy.report.advice.scorecard import scorecard
from simstudy.report.published import comparison
from simstudy.report.tables.formats import formatted
from simstudy.report.tables.measures import make_table
from simstudy.report.view import View
from simstudy.results.flat import flat_table
from simstudy.results.folder import read_manifest
from simstudy.results.stored import StoredResults, caveats
from simstudy.results.tables import STRESS
from simstudy.results.verdicts import EXTRAS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """A results folder, as it was when it was opened. `run` and `load` return one.

    Examples:
        >>> results = simstudy.run("quickstart", workers=1, quiet=True)
        >>> results.verdicts[["method", "estimand", "verdict"]].head(2)
            method estimand      verdict
        0  dl+wald    beta0  falls short
        1    dl+kh    beta0  falls short
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._stored = StoredResults(Path(folder).expanduser())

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
    def flat(self) -> pd.DataFrame:
        """`performance` with the parameters of each configuration, and no list in any cell.

        A per-study parameter is its mean over the trials, and `beta` is `beta0`, `beta1`, ... The
        parameter `measure` is `effect_measure`. Another whose name is taken gets an underscore.
        """
        return flat_table(self._stored)

    @functools.cached_property
    def failures(self) -> pd.DataFrame:
        """Each distinct error or warning, with its count and a replicate that shows it."""
        return self._stored.read("failures")

    @functools.cached_property
    def published(self) -> pd.DataFrame:
        """Each published figure beside our `value`, with the difference `z` in standard errors."""
        return comparison(self._stored)

    @functools.cached_property
    def verdicts(self) -> pd.DataFrame:
        """A row for each method, estimand and level: "holds", "falls short" or "undecided".

        `worst` is the lowest coverage seen, or a test's largest size, at `scenario` and `config`.
        `worst_lower` and `worst_upper` are one-sided 95% bounds on its true value, and `limit` is
        what the tolerance allows. An undecided verdict has its `reason` and `more_replicates`.
        With `verdicts = "by-scenario"`, here and in `answers`, `scope` names the scenario.
        """
        return self._view.verdicts.drop(columns=EXTRAS)

    @functools.cached_property
    def answers(self) -> pd.DataFrame:
        """A row for each estimand and level, with the `sentence` of the report and the terminal.

        `method` is the best one that holds, or null. It is `confirmed` if it holds with an error
        rate of 5% although it was picked from many, and only then does the sentence say "use". An
        estimand without intervals or tests has one row, without a level, on the lowest MSE.
        """
        return self._typeset_view.over_scopes(answers_table)

    @functools.cached_property
    def scorecard(self) -> pd.DataFrame:
        """A row for each method and scenario, on the scenario's main `estimand` at the main level.

        `verdict` may also be "does not apply", or "ruled out": by `stress`, for a flaw, or for
        applying to only part of the scenario. `relative_width` is the mean width over that of the
        narrowest interval that holds there, `relative_rmse` the root of the mean MSE over the
        lowest, and `failed` a share.
        """
        return scorecard(self._view)

    @functools.cached_property
    def stress(self) -> pd.DataFrame:
        """A row for each search of `simstudy.stress`, with the parameters of its worst case."""
        stored = self._stored
        return stored.read("stress") if stored.has("stress") else STRESS.empty_table().to_pandas()

    @functools.cached_property
    def _view(self) -> View:
        return View(self._stored)

    @functools.cached_property
    def _typeset_view(self) -> View:
        return View(self._stored, typeset=True)

    def table(
        self,
        measure: str | Iterable[str],
        estimand: str | None = None,
        level: float | None = None,
        by: str | Iterable[str] | None = None,
        *,
        methods: str | Iterable[str] | None = None,
        format: str | None = None,
        rows: str | Iterable[str] | None = None,
        where: str | None = None,
        statistic: str = "mean",
        percent: bool = False,
        versus: str | None = None,
        relative_to: str | None = None,
    ) -> pd.DataFrame | str:
        """Measures for each method, summarised over configurations.

        Args:
            measure: Such as "coverage" or "mse", or a list of them.
            estimand: Such as "tau2" or "beta1". It may be left out if only one has the measure.
            level: By default, the study's nearest to 0.95.
            by: "scenario", "config", "level" or parameters. A range is cut into four bins;
                "tau2:6" gives six, and "tau2:0,0.1,1" sets their edges.
            methods: Names or globs. By default, all.
            format: "text", "csv", "markdown" or "latex", for text in place of a DataFrame.
            rows: As `by`, but the table has a row for each group and a column for each method.
            where: A formula that picks configurations, such as "k >= 5 and i2 < 0.9".
            statistic: "mean", "median", "min", "max" or "range", over a group's configurations.
            percent: Give shares and ratios in percent.
            versus: A method. Each value is then the difference from it, with the paired error.
            relative_to: Likewise, for the ratio to it.

        Returns:
            Without `rows`, a row for each method and group, with value, mcse, configurations, n and
            failed. A range has min, min_mcse, max and max_mcse in place of the first two.

        Examples:
            >>> results = simstudy.run("quickstart", workers=1, quiet=True)
            >>> results.table("mse", "tau2", versus="reml")[["method", "value", "mcse"]].round(4)
              method   value   mcse
            0     dl -0.0002  0.001
            1   reml  0.0000  0.000
        """
        table = make_table(
            self._view,
            measure,
            estimand,
            level,
            by,
            methods,
            rows=rows,
            where=where,
            statistic=statistic,
            percent=percent,
            versus=versus,
            relative_to=relative_to,
        )
        for note in table.notes[1:] * (format is None):
            warnings.warn(note, stacklevel=2)
        return table.frame if format is None else formatted(table, format)

    def plot(self, kind: str = "box", **options: Any) -> Figure:
        """A matplotlib figure.

        Args:
            kind: "answer", "scorecard", "box", "lollipop", "scatter", "density", "tradeoff",
                "heat", "nested-loop", "zip", "design" or "published".
            options: Most kinds take `measure`, `estimand`, `level`, `methods`, `by` and `where`,
                as `table` does. "scatter" also takes `x`, "zip" `estimates`, and "answer" and
                "design" `scenario`. All take `width`, in inches, and `plain=True` for no title,
                star, band or verdict.

        Examples:
            >>> results = simstudy.run("quickstart", workers=1, quiet=True)
            >>> results.plot("box", measure="coverage", estimand="beta0").savefig("coverage.pdf")
        """
        from simstudy.report.figures import draw, rendering

        figure = draw(self._typeset_view, kind, **options)
        if lacking := rendering.cover(figure):
            warnings.warn(rendering.lacking_note(lacking), stacklevel=2)
        return figure

    def report(self, *, plain: bool = False, width: float | None = None) -> Path:
        """Write report.html, figures/ and tables/ into the folder, and give the page's path.

        `plain` and `width` are for the figures, as in `plot`.
        """
        from simstudy.report.page.build import write_report

        return write_report(self._stored, plain=plain, width=width)


def load(folder: str | os.PathLike[str], *, workspace: str | os.PathLike[str] = ".") -> Results:
    """Open a study's results by its name, its file or their folder.

    Warns if they are unfinished or outdated.

    Examples:
        >>> results = simstudy.run("quickstart", workers=1, quiet=True)
        >>> simstudy.load("quickstart").manifest["study"]["replicates"]
        1000
    """
    given, root = Path(folder).expanduser(), Path(workspace).expanduser()
    if read_manifest(given) is None:
        from simstudy.runner.status import results_folder

        try:
            given = results_folder(str(given), root)
        except InputError:
            if len(given.parts) == 1 and not given.exists():  # a name, and no path
                raise
    results = Results(given)
    for caveat in caveats(results._stored):
        warnings.warn(caveat, stacklevel=2)
    return results


def summarise(
    frame: pd.DataFrame | str | os.PathLike[str],
    name: str,
    *,
    estimate: str | None = None,
    truth: str | float | None = None,
    se: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    df: str | None = None,
    method_column: str | None = None,
    replicate: str | None = None,
    by: str | Iterable[str] | None = None,
    estimand: str | None = None,
    level: float | None = None,
    report: bool = False,
    workspace: str | os.PathLike[str] = ".",
) -> Results:
    """Make results from estimates that were simulated elsewhere, a row a replicate and method.

    Args:
        frame: A DataFrame, or the path of a file. One from `estimates` needs no other argument.
        name: That of the folder in `results/`.
        estimate: The column of the estimates. It, `se`, `lower`, `upper`, `df`, `method_column`
            and `replicate` are found unasked under their usual names.
        truth: A column, or a number.
        by: The columns that make the configurations.
        estimand: Its name, by default "beta0".
        level: That of the intervals, by default 0.95. Without limits they come from `se` and `df`.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"estimate": [0.8, 1.1, 1.4, 1.1], "se": 0.2})
        >>> results = simstudy.summarise(table, name="mine", truth=1)
        >>> results.table("bias")[["value", "mcse"]].round(3)
           value   mcse
        0    0.1  0.122
    """
    from simstudy.datasets.summarise.folder import summarised

    named = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "df": df}
    given: dict[str, Any] = {
        **named,
        "truth": truth,
        "method_column": method_column,
        "replicate": replicate,
    }
    folder, _, notes = summarised(frame, name, given, as_list(by), estimand, level, Path(workspace))
    for note in notes:
        warnings.warn(note, stacklevel=2)
    results = Results(folder)
    if report:
        results.report()
    return results
