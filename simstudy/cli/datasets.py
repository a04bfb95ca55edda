"""The commands on a data set of one's own."""

import functools
import inspect
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from simstudy.cli import options as o


class Format(StrEnum):
    text = "text"
    csv = "csv"
    json = "json"


def _column(words: str) -> Any:
    return Option(metavar="COL", help=words)


def _shared(
    file: Annotated[
        Path, Argument(metavar="FILE", help="CSV, a spreadsheet, Parquet, .dta, .sav or .rds.")
    ],
    effect: Annotated[str | None, _column("The trials' estimates [yi].")] = None,
    variance: Annotated[str | None, _column("Their variances [vi].")] = None,
    se: Annotated[str | None, _column("Or their standard errors [sei].")] = None,
    lower: Annotated[str | None, _column("Or their lower confidence limits [ci.lb].")] = None,
    upper: Annotated[str | None, _column("And their upper ones [ci.ub].")] = None,
    limits_level: Annotated[
        float | None, Option(metavar="L", help="The level of those limits [0.95].")
    ] = None,
    ratio: Annotated[
        bool, Option("--ratio", help="Effects and limits are ratios. An SE is that of the log.")
    ] = False,
    size: Annotated[str | None, _column("The trials' sizes [ni].")] = None,
    moderator: Annotated[list[str] | None, _column("Numbers or text. Repeatable.")] = None,
    factor: Annotated[list[str] | None, _column("A moderator of numbered categories.")] = None,
    intercept: Annotated[
        bool, Option(show_default=False, help="Without it, regress through the origin.")
    ] = True,
    alternative: Annotated[
        str | None, Option(metavar="less|greater", help="One-sided tests of the coefficients.")
    ] = None,
    label: Annotated[str | None, _column("The trials' names [slab, study, author].")] = None,
    group: Annotated[str | None, _column("Each row's study, if some have several.")] = None,
    measure: Annotated[
        str | None,
        Option(
            metavar="M",
            help="From counts: rr, or, rd, peto. From means: md, smd, glass, rom. "
            "From correlations: zcor. From proportions: logit.",
        ),
    ] = None,
    correlation: Annotated[str | None, _column("The studies' correlations [ri].")] = None,
    events: Annotated[str | None, _column("The events of a proportion [xi].")] = None,
    events_t: Annotated[str | None, _column("Events among the treated [ai, tpos].")] = None,
    events_c: Annotated[str | None, _column("Events among the controls [ci, cpos].")] = None,
    size_t: Annotated[str | None, _column("The number treated [n1i].")] = None,
    size_c: Annotated[str | None, _column("The number of controls [n2i].")] = None,
    nonevents_t: Annotated[str | None, _column("Or those without event [bi, tneg].")] = None,
    nonevents_c: Annotated[str | None, _column("Likewise for the controls [di, cneg].")] = None,
    mean_t: Annotated[str | None, _column("The mean of the treated [m1i].")] = None,
    mean_c: Annotated[str | None, _column("The mean of the controls [m2i].")] = None,
    sd_t: Annotated[str | None, _column("The SD of the treated [sd1i].")] = None,
    sd_c: Annotated[str | None, _column("The SD of the controls [sd2i].")] = None,
    zero_cells: Annotated[
        str | None,
        Option(
            metavar="RULE", help="add [default], add-all, add-events, arm-ratio, drop, one or none."
        ),
    ] = None,
    drop_double_zeros: Annotated[
        bool, Option("--drop-double-zeros", help="Leave out trials with no event in either arm.")
    ] = False,
    where: Annotated[
        str | None,
        Option(metavar="FORMULA", help="Only these rows, as in '`time point` == 12'."),
    ] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The file's decimal mark.")] = None,
    encoding: Annotated[str | None, Option(metavar="E", help="Such as cp1250.")] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The worksheet.")] = None,
    method: o.Methods = None,
    option: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Of the methods or the effect size. Repeatable."),
    ] = None,
    plugin: o.Plugins = None,
    level: Annotated[list[float] | None, Option(metavar="L", help="Repeatable [0.95].")] = None,
    seed: Annotated[int, Option(metavar="N", help="For the methods that draw.")] = 0,
    form: Annotated[Format, Option("--format")] = Format.text,
    report: Annotated[Path | None, Option(metavar="FILE", help="Write an HTML report.")] = None,
) -> None:
    """The options of both commands."""


def _on_a_data_set(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the shared options, which reach it gathered in its first argument."""
    shared = list(inspect.signature(_shared).parameters.values())
    own = list(inspect.signature(command).parameters.values())[1:]

    @functools.wraps(command)
    def with_options(**given: Any) -> None:
        command({option.name: given.pop(option.name) for option in shared}, **given)

    with_options.__signature__ = inspect.Signature(shared + own)  # type: ignore[attr-defined]
    with_options.__annotations__ = {option.name: option.annotation for option in shared + own}
    return with_options


_Draws = Annotated[int, Option(metavar="N", help="Pivotal or bootstrap draws.")]


@_on_a_data_set
def fit(given: dict[str, Any], draws: _Draws = 10_000) -> None:
    """Apply the methods to a data set of your own.

    Names in square brackets are found without a flag. Text shows a short list of methods, and
    CSV and JSON all that apply, unless --method says otherwise.
    """
    from simstudy.cli.dataset_text import show_fit

    show_fit(given, draws)


@_on_a_data_set
def calibrate(
    given: dict[str, Any],
    draws: _Draws = 2000,
    replicates: Annotated[int, Option(metavar="N", help="Before open verdicts get more.")] = 1000,
    tolerance: Annotated[
        float, Option(metavar="T", help="The excess allowed in the error rate, as a share of it.")
    ] = 0.2,
    workers: o.Workers = None,
    workspace: o.Workspace = o.HERE,
) -> None:
    """Learn which intervals hold their level for data like yours.

    It writes a study of trials like yours into designs/, and runs it. Counts are simulated as
    counts, and means as means.
    """
    from simstudy.cli.dataset_text import show_calibration

    show_calibration(
        given,
        draws=draws,
        replicates=replicates,
        tolerance=tolerance,
        workers=workers,
        workspace=workspace,
    )


COMMANDS: dict[str, Callable[..., None]] = {"fit": fit, "calibrate": calibrate}
