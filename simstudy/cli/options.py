"""Arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Study = Annotated[str, Argument(metavar="STUDY", help="A study file, or the name of a study.")]
Workspace = Annotated[
    Path,
    Option(metavar="DIR", help="The folder that holds jobs/ and results/.", show_default=False),
]
Workers = Annotated[
    int | None, Option(metavar="N", help="Worker processes. By default, one for each core.")
]
Plugins = Annotated[
    list[Path] | None,
    Option("--plugin", metavar="FILE", help="A plugin whose methods always run. Repeatable."),
]
Replicates = Annotated[int | None, Option(metavar="N", help="In place of the study's own number.")]
Report = Annotated[bool, Option("--report", help="Also write the report.")]
Settle = Annotated[bool, Option("--settle", help="Add replicates where a verdict is undecided.")]
SettleLevel = Annotated[float | None, Option(metavar="L", help="Settle this level alone.")]
SettleEstimand = Annotated[str | None, Option(metavar="E", help="Settle this estimand alone.")]
Recompute = Annotated[
    list[str] | None,
    Option(metavar="GLOB", help="Compute these methods again, on the same data. Repeatable."),
]
RetryFailed = Annotated[
    bool, Option("--retry-failed", help="Try the failed replicates again, on the same data.")
]
Methods = Annotated[
    list[str] | None, Option("--method", metavar="GLOB", help="Only these methods. Repeatable.")
]
Scenario = Annotated[
    str | None, Option(metavar="S", help="The scenario's name, if the study has several.")
]
Config = Annotated[int, Option(metavar="N", help="The configuration, counted from 0.")]
Estimand = Annotated[str | None, Option(metavar="E", help="tau2, beta0, beta1, ...")]
Level = Annotated[
    float | None, Option(metavar="L", help="By default, the study's nearest to 0.95.")
]
By = Annotated[
    list[str] | None,
    Option(
        metavar="COLUMN",
        help="scenario, config, level or a parameter. Repeatable. A range is cut into four "
        "bins; tau2:6 gives six, and tau2:0,0.1,1 sets their edges.",
    ),
]
Where = Annotated[
    str | None,
    Option(metavar="FORMULA", help="Only these configurations, as in 'k >= 5 and i2 < 0.9'."),
]
Plain = Annotated[bool, Option("--plain", help="Figures without title, star, band or verdict.")]
Width = Annotated[
    float | None, Option(metavar="INCHES", help="Of figures: 3.3 is one column [7.2].")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]

HERE = Path()


class TableFormat(StrEnum):
    text = "text"
    csv = "csv"
    markdown = "markdown"
    latex = "latex"
