"""The commands that look at a study's results."""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from simstudy.cli import options as o
from simstudy.core.errors import InputError
from simstudy.io.messages import counted, say
from simstudy.io.workspace import locate

if TYPE_CHECKING:
    import pandas as pd

    from simstudy.results.stored import StoredResults


def _opened(study: str, workspace: Path) -> "StoredResults":
    from simstudy.results.stored import StoredResults, caveats
    from simstudy.runner.status import results_folder

    stored = StoredResults(results_folder(study, workspace.expanduser()))
    for caveat in caveats(stored):
        say(caveat)
    return stored


def table(
    study: o.Study,
    measure: Annotated[
        list[str], Option(metavar="M", help="coverage, width, bias, mse, ... Repeatable.")
    ],
    estimand: o.Estimand = None,
    level: o.Level = None,
    by: o.By = None,
    rows: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="As --by, but down the page, with the methods as columns."),
    ] = None,
    where: o.Where = None,
    statistic: Annotated[
        str, Option(metavar="S", help="Over configurations: mean, median, min, max or range.")
    ] = "mean",
    percent: Annotated[bool, Option("--percent", help="Shares and ratios in percent.")] = False,
    method: o.Methods = None,
    versus: Annotated[
        str | None, Option(metavar="METHOD", help="The difference from it, with the paired error.")
    ] = None,
    relative_to: Annotated[
        str | None, Option(metavar="METHOD", help="The ratio to it, with the paired error.")
    ] = None,
    form: Annotated[o.TableFormat, Option("--format")] = o.TableFormat.text,
    workspace: o.Workspace = o.HERE,
) -> None:
    """Print measures for each method, summarised over configurations."""
    from simstudy.report.tables.formats import formatted
    from simstudy.report.tables.measures import make_table
    from simstudy.report.view import View

    view = View(_opened(study, workspace))
    found = make_table(
        view,
        measure,
        estimand,
        level,
        by,
        method,
        rows=rows,
        where=where,
        statistic=statistic,
        percent=percent,
        versus=versus,
        relative_to=relative_to,
    )
    print(formatted(found, form.value), end="")
    for note in found.notes[1:] * (form == "csv"):
        say(note)


def report(
    study: o.Study, plain: o.Plain = False, width: o.Width = None, workspace: o.Workspace = o.HERE
) -> None:
    """Write report.html, figures/ and tables/ beside the results."""
    from simstudy.report.page.build import write_report

    print(write_report(_opened(study, workspace), plain=plain, width=width))


def _check_ending(out: Path, *endings: str) -> str:
    if out.suffix.lower() not in endings or out.is_dir():
        kinds = f"{', '.join(endings[:-1])} or {endings[-1]}"
        raise InputError(f"{out}: --out must name a file that ends in {kinds}")
    return out.suffix.lower()


def _write(out: Path, content: bytes) -> None:
    from simstudy.io.files import write_atomically, writing

    with writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(out, content)


def _write_table(out: Path, frame: "pd.DataFrame") -> None:
    from simstudy.report.tables.formats import as_csv

    _write(out, as_csv(frame).encode() if out.suffix.lower() == ".csv" else frame.to_parquet())
    say(f"Wrote {counted(len(frame), 'row')} to {out}")


def export(
    study: o.Study,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A .csv or .parquet file. By default, print CSV.")
    ] = None,
    workspace: o.Workspace = o.HERE,
) -> None:
    """Give all figures and their parameters as one flat table, for R or a spreadsheet."""
    from simstudy.report.tables.formats import as_csv
    from simstudy.results.flat import flat_table

    if out is None:
        print(as_csv(flat_table(_opened(study, workspace))), end="")
    else:
        _check_ending(out, ".csv", ".parquet")
        _write_table(out, flat_table(_opened(study, workspace)))


def plot(
    study: o.Study,
    kind: Annotated[
        str,
        Argument(
            metavar="KIND",
            help="answer, scorecard, box, lollipop, scatter, density, tradeoff, heat, nested-loop, "
            "zip, design or published.",
        ),
    ],
    out: Annotated[Path, Option(metavar="FILE", help="A .pdf, .png, .svg, .eps or .tiff file.")],
    measure: Annotated[str | None, Option(metavar="M", help="coverage, width, bias, ...")] = None,
    estimand: o.Estimand = None,
    level: o.Level = None,
    method: o.Methods = None,
    by: o.By = None,
    where: o.Where = None,
    x: Annotated[
        str | None, Option("--x", metavar="PARAMETER", help="The axis of scatter.")
    ] = None,
    scenario: Annotated[str | None, Option(metavar="S", help="For answer or design.")] = None,
    estimates: Annotated[
        Path | None, Option(metavar="FILE", help="For zip: a file that `estimates` wrote.")
    ] = None,
    plain: o.Plain = False,
    width: o.Width = None,
    workspace: o.Workspace = o.HERE,
) -> None:
    """Draw one figure."""
    ending = _check_ending(out, ".pdf", ".png", ".svg", ".eps", ".tiff")
    from simstudy.report.figures import draw, rendering
    from simstudy.report.view import View

    given = {"measure": measure, "estimand": estimand, "level": level, "methods": method or None}
    given |= {"by": by or None, "x": x, "scenario": scenario, "estimates": estimates}  # type: ignore[dict-item]
    options = {name: value for name, value in given.items() if value is not None}
    view = View(_opened(study, workspace), typeset=True)
    content, lacking = rendering.saved(
        draw(view, kind, where=where, plain=plain, width=width, **options), ending[1:]
    )
    if lacking:
        say(rendering.lacking_note(lacking))
    _write(out, content)
    say(f"Wrote {out}")


def estimates(
    study: o.Study,
    config: o.Config,
    out: Annotated[Path, Option(metavar="FILE", help="A .parquet or .csv file.")],
    scenario: o.Scenario = None,
    method: o.Methods = None,
    plugin: o.Plugins = None,
    replicates: o.Replicates = None,
    workspace: o.Workspace = o.HERE,
) -> None:
    """Regenerate one configuration's estimates, replicate by replicate."""
    paths = locate(study, workspace)
    _check_ending(out, ".parquet", ".csv")
    from simstudy.runner.plan import last_run_plan
    from simstudy.runner.replicates import estimates

    with redirect_stdout(sys.stderr):
        plan = last_run_plan(paths, plugin or (), replicates)
        frame = estimates(plan, plan.study.configuration(scenario, config), method or ())
    _write_table(out, frame)


def _column(words: str) -> Any:
    return Option(metavar="COLUMN", help=words)


def summarise(
    file: Annotated[Path, Argument(metavar="FILE", help="A row for each replicate and method.")],
    name: Annotated[str, Option("--name", metavar="NAME", help="That of the results.")],
    estimate: Annotated[str | None, _column("The estimates [estimate, value, est, b].")] = None,
    truth: Annotated[
        str | None, Option(metavar="COLUMN|NUMBER", help="The true value [truth, true].")
    ] = None,
    se: Annotated[str | None, _column("The standard errors [se].")] = None,
    lower: Annotated[
        str | None, _column("The lower limits, if not those of a t test [lower].")
    ] = None,
    upper: Annotated[str | None, _column("The upper limits [upper].")] = None,
    df: Annotated[str | None, _column("The degrees of freedom, if not infinite [df].")] = None,
    method_column: Annotated[str | None, _column("The methods' names [method].")] = None,
    replicate: Annotated[str | None, _column("What pairs the methods [replicate, rep].")] = None,
    by: Annotated[list[str] | None, _column("A factor of the design. Repeatable.")] = None,
    estimand: Annotated[str | None, Option(metavar="E", help="Its name [beta0].")] = None,
    level: Annotated[float | None, Option(metavar="L", help="Of the intervals [0.95].")] = None,
    report: o.Report = False,
    workspace: o.Workspace = o.HERE,
) -> None:
    """Make results, with their verdicts, from estimates that were simulated elsewhere.

    Names in square brackets are found without a flag.
    """
    from simstudy.cli.run_text import show_answers
    from simstudy.datasets.summarise.folder import summarised
    from simstudy.report.page.build import write_report
    from simstudy.report.view import View
    from simstudy.results.stored import StoredResults

    named = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "df": df}
    named |= {"truth": truth, "method_column": method_column, "replicate": replicate}
    folder, lines, notes = summarised(file, name, named, by or [], estimand, level, workspace)
    for line in (*lines, *notes):
        say(line)
    print(f"Results: {folder}")
    show_answers(View(stored := StoredResults(folder), typeset=True))
    if report:
        print(f"Report: {write_report(stored)}")


def replay(
    study: o.Study,
    config: o.Config,
    replicate: Annotated[int, Option(metavar="R", help="The replicate, counted from 0.")],
    method: Annotated[str, Option(metavar="M", help="The method's name.")],
    scenario: o.Scenario = None,
    plugin: o.Plugins = None,
    replicates: o.Replicates = None,
    workspace: o.Workspace = o.HERE,
) -> None:
    """Run one fit in this process, with its data and a full traceback."""
    paths = locate(study, workspace)
    from simstudy.cli.replay_text import show_replay
    from simstudy.runner.plan import last_run_plan

    plan = last_run_plan(paths, plugin or (), replicates)
    show_replay(plan, plan.study.configuration(scenario, config), replicate, method)


COMMANDS: dict[str, Callable[..., None]] = {
    "table": table,
    "report": report,
    "plot": plot,
    "export": export,
    "summarise": summarise,
    "estimates": estimates,
    "replay": replay,
}
