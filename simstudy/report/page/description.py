"""The tables that describe a study, its failures and its agreement with a paper."""

from __future__ import annotations

import json
import math
import shlex
from typing import Any

import pandas as pd

from simstudy.core.estimands import traits_of
from simstudy.io.messages import counted
from simstudy.performance.measures import MEASURES
from simstudy.report.parameters import forms_of, per_trial
from simstudy.report.published import AGREEMENT
from simstudy.report.tables.cells import Cell, Layout, as_text, number, percent
from simstudy.report.tables.layout import with_error
from simstudy.report.view import View

MOST_ROWS = 2000


def meaning(view: View, estimand: str) -> str:
    words = "" if view.source else traits_of(estimand).meaning
    side = f"; its tests are one-sided, for a value {view.design.alternative} than zero"
    return words + side * view.design.is_one_sided(estimand)


def _text_table(title: str, headings: list[str], rows: list[list[str]]) -> Layout:
    cells = [[Cell(text) for text in row] for row in rows]
    return Layout(title, [(heading,) for heading in headings], cells, len(headings))


def _form(value: Any, is_per_trial: bool = False) -> str:
    if isinstance(value, dict) and "range" in value:
        return "from {} to {}".format(*value["range"]) + " on a log scale" * (
            value.get("scale") == "log"
        )
    if isinstance(value, dict) and "grid" in value:
        return "each of " + "; ".join(_form(one, is_per_trial) for one in value["grid"])
    if isinstance(value, dict) and "formula" in value:
        return str(value["formula"])
    if isinstance(value, dict):
        details = ", ".join(f"{key} {item}" for key, item in value.items() if key != "draw")
        each = "trial of each " * (is_per_trial or bool(value.get("per_study")))
        return f"drawn for each {each}replicate ({value.get('draw')}, {details})"
    text = value if isinstance(value, str) else json.dumps(value)
    return text if len(text) < 200 else text[:200] + "\u2026"


def scenarios(view: View) -> list[dict[str, Any]]:
    return [
        scenario
        | {
            "design": {
                key: _form(form, key in per_trial(scenario))
                for key, form in forms_of(scenario).items()
            }
        }
        for scenario in view.study["scenarios"]
    ]


def description(view: View) -> dict[str, Layout]:
    """The estimands, methods and measures, as Morris, White and Crowther (2019) ask."""
    used = {measure for measures in view.measures.values() for measure in measures}
    methods = []
    for method in view.study["methods"]:
        options = [
            f"{key} = {value}" for key, value in method["options"].items() if value is not None
        ]
        skips = [f'Skipped in "{where}": {reason}.' for where, reason in method["skipped"].items()]
        words = [method["summary"], f"Options: {', '.join(options)}." * bool(options), *skips[:3]]
        label = view.labels.method(method["name"])
        words.insert(0, f"Named {method['name']}." * (label != method["name"]))
        methods.append([label, " ".join(filter(None, words))])
    meanings = MEASURES | {name: added["meaning"] for name, added in view.added.items()}
    return {
        "estimands": _text_table(
            "",
            ["estimand", "name", "meaning"],
            [[view.labels.long(e), e, meaning(view, e)] for e in view.measures],
        ),
        "methods": _text_table(counted(len(methods), "method"), ["method", "description"], methods),
        "measures": _text_table(
            "What the measures mean",
            ["measure", "meaning"],
            [[m, text] for m, text in meanings.items() if m in used],
        ),
    }


def failures(view: View) -> Layout | None:
    table = view.stored.read("failures")
    if table.empty:
        return None
    firsts = dict.fromkeys(["location", "scenario", "config", "replicate"], "first")
    table = table.groupby(["method", "kind", "message"], sort=False).agg({"count": "sum"} | firsts)
    table = table.reset_index().sort_values(
        ["kind", "count"], ascending=[True, False], kind="stable"
    )
    rows = [
        [
            *map(Cell, (view.labels.method(row["method"]), row["kind"], row["message"])),
            Cell(f"{row['scenario']}, configuration {row['config']}, replicate {row['replicate']}"),
            Cell(f"{row['count']:,}", row["count"]),
        ]
        for row in table.head(MOST_ROWS // 10).to_dict("records")
    ]
    notes = ["An error loses its replicate for that method alone. A warning loses nothing."]
    notes += [f"These are the commonest of {len(table):,} messages."] * (len(rows) < len(table))
    headings: list[tuple[str, ...]] = [
        (h,) for h in ("method", "kind", "message", "for example", "replicates")
    ]
    return Layout("Errors and warnings", headings, rows, 4, notes)


def agreement(compared: pd.DataFrame) -> str:
    z = compared["z"].abs().dropna()
    if z.empty:
        return f"None of the {len(compared):,} published figures has a counterpart in this run."
    missing = len(compared) - len(z)
    return (
        f"{(z <= AGREEMENT).sum():,} of {len(z):,} published figures "
        f"({(z <= AGREEMENT).mean():.1%}) "
        f"are within {AGREEMENT} standard errors of ours. The largest difference is {z.max():.1f}."
    ) + f" {missing:,} more have no counterpart in this run." * bool(missing)


def published(view: View, compared: pd.DataFrame) -> Layout:
    places = view.parameters.table[["scenario", "config"]].reset_index(names="row")
    table = compared.merge(places, on=["scenario", "config"])
    notes = ["z is ours minus theirs, in standard errors of the difference."]
    if len(table) > MOST_ROWS:
        table = table.loc[table["z"].abs().nlargest(MOST_ROWS).index]
        notes.append(f"These are the {MOST_ROWS:,} largest differences.")
    names = {row: view.parameters.name(row) for row in table["row"].unique()}
    rows = [
        [
            Cell(view.labels.method(figure.method)),
            Cell(names[figure.row]),
            Cell(
                f"{figure.measure}, {figure.estimand}"
                + ("" if math.isnan(figure.level) else f", {percent(figure.level)}")
            ),
            number(figure.published, 10),
            with_error(figure.value, figure.mcse),
            Cell(as_text(figure.z) if math.isnan(figure.z) else f"{figure.z:+.1f}", abs(figure.z)),
        ]
        for figure in table.itertuples()
    ]
    headings: list[tuple[str, ...]] = [
        (h,) for h in ("method", "configuration", "measure", "published", "ours", "z")
    ]
    return Layout("Each published figure beside ours", headings, rows, 3, notes)


def command(view: View) -> str:
    study = view.study
    if view.source:
        return shlex.join(["simstudy", "report", study["name"]])
    plugins = [word for name in study["extra_plugins"] for word in ("--plugin", name)]
    name = study["name"] if study["bundled"] else study["file"]
    return shlex.join(
        [
            "simstudy",
            "run",
            name,
            *plugins,
            "--replicates",
            str(study["replicates"]),
            *["--settle"] * view.stored.has("settle"),
            "--report",
        ]
    )
