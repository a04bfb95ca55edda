"""What `fit` and `calibrate` print."""

from __future__ import annotations

import json
import math
import sys
import textwrap
from collections.abc import Iterable
from contextlib import redirect_stdout
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from simstudy.core.errors import InputError
from simstudy.core.limits import checked_levels
from simstudy.datasets.fit.answers import MANY_TRIALS
from simstudy.datasets.fit.fitted import (
    Fitted,
    chosen_methods,
    fit_dataset,
    layouts,
    overview,
    short_list,
)
from simstudy.datasets.fit.options import parsed_options
from simstudy.datasets.read.columns import Request
from simstudy.datasets.read.dataset import DataSet, read_dataset
from simstudy.io.messages import say
from simstudy.report.tables.cells import Layout, as_plain

if TYPE_CHECKING:
    import pandas as pd

    from simstudy.datasets.calibrate.calibration import Calibration


def _read(given: dict[str, Any]) -> tuple[DataSet, tuple[float, ...]]:
    report = given["report"]
    if report and (report.is_dir() or report.suffix.lower() not in (".html", ".htm")):
        raise InputError(f"{report}: --report must name a file that ends in .html")
    levels = checked_levels(given["level"] or [0.95])
    lists = {"moderators": given["moderator"], "factors": given["factor"]}
    request = Request.of(given | lists | {"options": parsed_options(given["option"] or ())})
    return read_dataset(given["file"], request), levels


def show_fit(given: dict[str, Any], draws: int) -> None:
    dataset, levels = _read(given)
    default = short_list(dataset) if given["form"] == "text" else ["*"]
    with redirect_stdout(sys.stderr):
        methods = chosen_methods(dataset, given["method"], default, given["plugin"] or ())
        fitted = fit_dataset(dataset, methods, levels, draws, given["seed"])
    _print(given["form"], fitted, fitted, layouts(fitted))
    _report(given, fitted)


def show_calibration(given: dict[str, Any], **options: Any) -> None:
    from simstudy.datasets.calibrate import calibration

    dataset, levels = _read(given)
    plugins = given["plugin"] or ()
    with redirect_stdout(sys.stderr):
        methods = chosen_methods(
            dataset, given["method"], calibration.usual_methods(dataset), plugins
        )
        options |= {"levels": levels, "seed": given["seed"], "plugins": plugins}
        found = calibration.calibrate(dataset, methods, **options)
        if not given["method"]:
            found = calibration.with_slow_methods(found, **options)
    tables = list(calibration.layouts(found))
    _print(given["form"], found.fitted, found, tables)
    closing = f"{_filled(found.assumptions)}\nThe study is {found.file}"
    if given["form"] == "text":
        print(f"\n{closing}")
    else:
        say("\n".join([*(f"{t.title}: {' '.join(t.notes)}" for t in tables), closing]))
    _report(given, found.fitted, tables, found.assumptions)


def _filled(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False)


def _print(
    form: str, fitted: Fitted, found: Fitted | Calibration, tables: Iterable[Layout]
) -> None:
    if form == "text":
        print("\n".join(overview(fitted.dataset)))
        for layout in tables:
            print("\n" + as_plain(replace(layout, notes=list(map(_filled, layout.notes)))), end="")
    else:
        from simstudy.report.tables.formats import as_csv  # brings pandas

        say("\n".join(overview(fitted.dataset)))
        print((as_csv if form == "csv" else _as_json)(found.table), end="")
    sys.stdout.flush()
    for note in (*fitted.remarks, *fitted.notes):
        say(note)


def _as_json(table: pd.DataFrame) -> str:
    """JSON has no word for NaN or infinity: they become null and "Infinity"."""

    def plain(value: Any) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else json.dumps(value)
        return value

    rows = [{key: plain(value) for key, value in row.items()} for row in table.to_dict("records")]
    return json.dumps(rows, indent=1) + "\n"


def _report(given: dict[str, Any], fitted: Fitted, *calibration: Any) -> None:
    if given["report"]:
        from simstudy.datasets.fit.page import write_data_report

        if fitted.dataset.data.k >= MANY_TRIALS:
            say("Drawing the report")
        write_data_report(fitted, given["report"], *calibration)
        say(f"Report: {given['report']}")
