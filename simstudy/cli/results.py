"""The commands that look at a study's results."""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from simstudy.cli import options as o
from simstudy.core.errors import InputError
from simstudy.io.messages import counted, say
from simstudy.io.workspace import locate

if TYPE_CHECKING:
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
    estimand: Annotated[str | None, Option(metavar="E", help="tau2, beta0, beta1, ...")] = None,
    level: Annotated[
        float | None, Option(metavar="L", help="By default, the study's nearest to 0.95.")
    ] = None,
    by: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="scenario, config, level or a parameter. Repeatable. A range is cut into four "
            "bins; tau2:6 gives six, and tau2:0,0.1,1 sets their edges.",
        ),
    ] = None,
    rows: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="As --by, but down the page, with the methods as columns."),
    ] = None,
    where: Annotated[
        str | None,
        Option(metavar="FORMULA", help="Only these configurations, as in 'k >= 5 and i2 < 0.9'."),
    ] = None,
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


def report(study: o.Study, workspace: o.Workspace = o.HERE) -> None:
    """Write report.html, figures/ and tables/ beside the results."""
    from simstudy.report.page.build import write_report

    print(write_report(_opened(study, workspace)))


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
    paths, kind = locate(study, workspace), out.suffix.lower()
    if kind not in (".parquet", ".csv") or out.is_dir():
        raise InputError(f"{out}: --out must name a file that ends in .parquet or .csv")
    from simstudy.io.files import write_atomically, writing
    from simstudy.report.tables.formats import as_csv
    from simstudy.runner.plan import last_run_plan
    from simstudy.runner.replicates import estimates

    with redirect_stdout(sys.stderr):
        plan = last_run_plan(paths, plugin or (), replicates)
        frame = estimates(plan, plan.study.configuration(scenario, config), method or ())
    with writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(out, as_csv(frame).encode() if kind == ".csv" else frame.to_parquet())
    say(f"Wrote {counted(len(frame), 'row')} to {out}")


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
    "estimates": estimates,
    "replay": replay,
}
